// Inner loops on raw pointers.
//
// The sources in vector/ are built four times: for float32 with AVX-512, AVX2 and the portable baseline,
// and for float64. Each build fills one OndaKernels table, and `void *` means that table's precision.
#pragma once

#include "core/types.h"

// clang-format off
typedef enum {
  // one input
  ONDA_NEG, ONDA_ABS, ONDA_SIGN, ONDA_SQUARE, ONDA_SQRT, ONDA_EXP, ONDA_EXPM1, ONDA_LOG, ONDA_LOG1P, ONDA_SIN,
  ONDA_COS, ONDA_TAN, ONDA_ASIN, ONDA_ACOS, ONDA_ATAN, ONDA_SINH, ONDA_COSH, ONDA_TANH, ONDA_SIGMOID, ONDA_ERF,
  ONDA_FLOOR, ONDA_CEIL, ONDA_ROUND, ONDA_CONJ, ONDA_ANGLE,
  // two inputs; MUL_SIGN is a * sign(b), and comparisons give 1 or 0
  ONDA_ADD, ONDA_SUB, ONDA_MUL, ONDA_MUL_CONJ, ONDA_DIV, ONDA_POW, ONDA_REMAINDER, ONDA_ATAN2, ONDA_MAXIMUM,
  ONDA_MINIMUM, ONDA_MUL_SIGN, ONDA_EQ, ONDA_NE, ONDA_LT, ONDA_LE,
  // three inputs
  ONDA_WHERE,
  ONDA_MAP_COUNT
} OndaMapKind;
// clang-format on

// out[i] = f(in[0][i], ...) on dense arrays. `out` may be one of the inputs.
typedef void (*OndaMap)(void *out, const void *const *in, int64_t count);

enum { ONDA_MAX_RADIX = 127, ONDA_MAX_STAGES = 32, ONDA_MOST_LANES = 16 };

// KissFFT's unscaled transform of one float32 line, whose points are `step` apart, into a dense one elsewhere.
typedef struct {
  void (*transform)(void *tables, void *out, const void *in, int step);
  void *tables[2]; // forward and inverse
} OndaKiss;

// A complex transform of `size` points, by decimation in time.
typedef struct {
  int64_t size;
  int stages;
  struct OndaFftStage {
    int radix;
    int64_t span;         // points / radix
    const void *roots;    // [radix] of unity
    const void *twiddles; // [points / radix, radix - 1]
  } stage[ONDA_MAX_STAGES];
  // Where input t goes before the butterflies. Placing the input reversed gives the inverse transform.
  const int32_t *place, *place_reversed;
  const void *half_turns; // exp(-i pi k / size) up to size / 2, for real transforms of 2 * size points
  OndaKiss kiss;          // if it has a transform, that takes the place of the stages
} OndaFftPlan;

// Up to `lanes` complex lines. Either each line is dense (step 1), or the lines are adjacent (gap 1).
typedef struct {
  void *data;
  int64_t step, gap;
} OndaLines;

// Frames of two padded signals, `hop` apart, and the weights of their distance.
typedef struct {
  const OndaFftPlan *plan; // of half the frame size
  const void *window;
  int64_t hop, skip;  // the window is 0 for an even number `skip` of samples at each end
  double linear, log; // weights of |a - b| and |log a - log b|
  bool squares;       // whether the sums of squares are wanted
  double eps;         // added to the power, or its lower limit when `clamp`
  bool clamp;
} OndaSpectralJob;

// Up to `lanes` filters window * irfft(exp(log spectrum)), each added to a signal at its own offset.
typedef struct {
  const OndaFftPlan *plan; // of half the transform size
  const void *window;
  int64_t taps;
} OndaFilterJob;

// Filters whose log spectra are weighted sums of the rows of a basis.
enum { ONDA_LEAST_MIXED_BINS = 4 };
typedef struct {
  OndaFilterJob filter;
  const void *basis; // complex [rows, bins]
  int64_t rows;
} OndaMixedFilters;

// Windowed frames of 2 * size samples, `hop` apart, and their complex spectra [size + 1, frames], in which one bin is
// `gap` frames after the last. `edge` scales bins 0 and size, and `inner` the others.
typedef struct {
  const OndaFftPlan *plan;
  const void *window;
  int64_t hop, gap;
  double edge, inner;
} OndaFrames;

// The spectra of a partitioned convolution. Bins are complex, and lie in runs of ONDA_MOST_LANES so that the filters
// are read straight through. Each output sums over the inputs and parts: part p of a filter, times the frame p before.
typedef struct {
  const void *filters; // [runs, outputs, inputs, parts, ONDA_MOST_LANES]
  const void *history; // [runs, inputs, parts, ONDA_MOST_LANES], a ring of frames
  void *sums;          // [outputs, bins]
  int64_t outputs, inputs, parts, bins;
  int64_t newest; // the latest frame's place in the ring
} OndaProducts;

// Segments of `size` samples, each compared with another signal at `shifts` places.
typedef struct {
  int64_t size, shifts;
  const void *penalty; // [shifts]
  const void *floors;  // the least of it in each vector
  bool squared;
} OndaShiftSearch;

// Rows of `count` samples at any addresses.
typedef struct {
  const void *at[ONDA_MOST_LANES];
  int64_t count;
} OndaRows;

// The sliding windows over dense planes [channels, height, width], as a matrix that is never stored. Row
// channel * taps + tap, at position y * columns + x, is the element at (y, x) * step + offsets[tap], or 0 outside.
typedef struct {
  const void *data;
  int64_t channels, height, width;
  int64_t columns, step[2];
  int64_t taps;
  const int64_t (*offsets)[2];
} OndaWindows;

// A gated layer has twice the weights, and gives tanh(first half) * sigmoid(second half).
typedef enum { ONDA_LINEAR, ONDA_RELU, ONDA_GATED } OndaActivation;

// out = activation(weights x windows + bias + condition).
typedef struct {
  OndaWindows in;
  const void *weights;          // [outputs, channels * taps]
  const void *bias, *condition; // [outputs] and [outputs, frames]; either may be NULL
  int64_t frames, hold;         // each frame lasts `hold` positions
  OndaActivation activation;
  int64_t outputs;            // after gating
  void *out, *gates;          // `gates`, if given, gets the sigmoids
  int64_t plane, out_step[2]; // position (y, x) of output o is at o * plane + (y, x) . out_step
} OndaConvolution;

// Convolution kernels take positions in tiles that divide ONDA_TILE, and weight gradients in runs of ONDA_RUN.
// The direct way gathers the windows in panels of so many positions and rows.
enum { ONDA_TILE = 48, ONDA_RUN = 96, ONDA_PANEL_WIDTH = 192, ONDA_PANEL_DEPTH = 192 };

// The same convolution, where the taps are three lines of `taps` each. A signal is cut into lines one dilation long.
enum { ONDA_WINOGRAD_INPUTS = 6, ONDA_WINOGRAD_OUTPUTS = 4, ONDA_WINOGRAD_CHUNK = 32 };
typedef struct {
  OndaConvolution finish; // its weights are transformed, [INPUTS, outputs, channels * taps], and its windows unused
  const void *in;         // [channels, in_plane]
  int64_t channels, in_plane, in_width;
  int64_t origin; // of the first line that the first result reads
  bool wraps;     // whether the end of a line leads on to the next, and not to padding
  int64_t taps;
  const int64_t *across; // each tap's offset along its line
  int64_t width;         // of the result's lines; if they wrap, a vector or more, or else a divisor of that
  int64_t vectors;       // that cover every fourth line of one item's result
} OndaWinograd;

// The same convolution over a batch, with a stride of 1 or 2 each way, in patches of SIDE x SIDE inputs. Each phase of
// the stride counts as further channels, with a square of up to TAPS x TAPS weights. Channels and outputs are taken in
// blocks, and patches in tiles of ROWS.
enum { ONDA_PATCH_MOST_TAPS = 64 }; // four phases of the largest square
enum { ONDA_PATCH_SIDE = 6, ONDA_PATCH_TAPS = 4, ONDA_PATCH_BLOCK = 128, ONDA_PATCH_ROWS = 6 };
typedef struct {
  OndaConvolution plain;
  int64_t rows, down, across;                     // the lines of each result, and its patches
  int64_t corner[2];                              // the least offsets
  int side;                                       // of each phase's square of taps
  int taps[4][ONDA_PATCH_TAPS * ONDA_PATCH_TAPS]; // which tap is at each place of those squares, or -1
  void *kept;               // if given, room for the weights as a block for every block of channels and of outputs
  const double *rectifiers; // if given, [items, channels, 2]: each input is first taken to max(x * scale + shift, 0)
  int64_t turned; // if not 0, the stride is 1 and the weights lie as [channels, outputs, turned], and `taps` picks some
  int64_t depth;  // the channels in a block; with the phases, no more than BLOCK
  int64_t span;   // how many patches are taken at once; for the weights' gradient, up to a block
} OndaPatches;

// The values in one block of some rows.
static inline int64_t onda_patch_block(int64_t rows) {
  int64_t tiles = (rows + ONDA_PATCH_ROWS - 1) / ONDA_PATCH_ROWS;
  return (ONDA_PATCH_SIDE * ONDA_PATCH_SIDE + 1) * tiles * ONDA_PATCH_ROWS * ONDA_PATCH_BLOCK;
}

// One item of an LSTM. Every array is [rows, steps, columns], and each column is a sequence of its own.
typedef struct {
  int64_t inputs, hidden, steps, columns;
  const void *weights; // [4 * hidden, inputs + hidden], or its transpose going backward
  const void *bias;    // [4 * hidden]
  const void *state;   // [hidden, 2, columns]: h and c before the first step
  void *x;             // [inputs], or its gradient
  void *out;           // [hidden], with one more step that holds the last c; or its gradient
  void *trace;         // [5 * hidden]: the gates i, f, g and o, and c. It may be NULL going forward.
  void *by_sums;       // [4 * hidden]: the gradient before the gates' activations
  void *by_state;
} OndaRecurrence;

// The spectrum of one spherical-wave source at one listener: the sum over orders n and their channels c of
// gains[c] * coefficients[c] * T_n * exp(-i k lag). T_(n+1) = T_(n-1) + steps[n] * (ratio * T_n - T_(n-1)), from 1
// and 1.
typedef struct {
  int64_t order, bins;
  const void *k, *steps;    // [bins]; and [order, 2, bins], with real and imaginary parts apart
  const void *coefficients; // complex [channels, bins]
  int64_t gap;              // complex elements from one channel to the next
  const void *way;          // [2 + channels]: ratio, lag, and the gains
} OndaRadiation;

// A cascade of recursive filters in direct form I, over one row in each lane. Every build computes it in double
// precision. Each stage gives y[t] = sum of b[k] x[t - k], less the sum from k = 1 of a[k] y[t - k].
typedef struct {
  int64_t samples, stages;
  int64_t b_count, a_count; // coefficients in each stage, with a[0], which is never read
  int64_t order, block;     // the larger count less 1; and samples taken at once, no fewer than that
  bool wide;                // whether signals are float64, and not float32
} OndaCascade;

// The rows of one call. Coefficients are doubles [stages, b_count + a_count].
typedef struct {
  int count;
  const void *x[ONDA_MOST_LANES], *grad[ONDA_MOST_LANES];
  const double *coefficients[ONDA_MOST_LANES];
  void *out[ONDA_MOST_LANES];               // the result or, going backward, the gradient by x; that may be NULL
  double *by_coefficients[ONDA_MOST_LANES]; // may be NULL
  void *states; // if given, the last `order` samples of every stage before each block, from which backward recomputes
} OndaCascadeRows;

// How many vectors of `cascade_lanes` doubles the states take, and the work space.
static inline int64_t onda_cascade_states(const OndaCascade *job) {
  return (job->samples + job->block - 1) / job->block * (job->stages + 1) * job->order;
}
static inline int64_t onda_cascade_work(const OndaCascade *job) {
  return (job->stages + 3) * (job->block + job->order) + job->stages * (2 * (job->b_count + job->a_count) + job->order);
}

typedef struct {
  const char *name;
  int lanes;         // lines that a transform handles at once
  int cascade_lanes; // rows that a cascade does

  const OndaMap *real_maps, *complex_maps; // by OndaMapKind; NULL where undefined
  double (*sum)(const void *x, int64_t count);
  // Running sums in double precision along `lanes` lines, which `to` and `from` lay out alike.
  void (*running_sums)(OndaLines to, const void *from, int64_t length, bool reversed);
  void (*normal)(void *uniform, int64_t pairs, double deviation); // in place

  // `work` holds onda_fft_work() bytes. `twiddles`, when given, multiply the output and are laid out like it.
  void (*fft)(const OndaFftPlan *plan, OndaLines out, OndaLines in, int lines, bool inverse, const void *twiddles,
              void *work);
  // Dense rows of 2 * size samples and size + 1 bins. `edge` scales bins 0 and size, and `inner` the others.
  void (*rfft)(const OndaFftPlan *plan, void *bins, const void *samples, int rows, double edge, double inner,
               void *work);
  void (*irfft)(const OndaFftPlan *plan, void *samples, const void *bins, int rows, double edge, double inner,
                void *work);
  // For one long row: between the transform of its sample pairs and its bins, for k from `first` to `end`
  // (at most size / 2 + 1) and their mirror images. `out` may be `in`.
  void (*split_row)(const OndaFftPlan *plan, void *out, const void *in, int64_t first, int64_t end, bool inverse,
                    double edge, double inner);

  // The short-time Fourier transform of some frames.
  void (*analyze_frames)(const OndaFrames *job, void *spectra, const void *signal, int64_t frames, void *work);
  // The windowed inverse transforms, unscaled, are added to the signal.
  void (*synthesize_frames)(const OndaFrames *job, void *signal, const void *spectra, int64_t frames, void *work);

  // Sums over frames and bins: the distance, (A - B)^2 and B^2. Adds the gradients with respect to `a` of the first,
  // and of half the second, into those of `gradients` that are given.
  void (*spectral_distance)(const OndaSpectralJob *job, double sums[3], const void *a, const void *b, int64_t frames,
                            void *const gradients[2], void *work);
  // The least of error * (1 + penalty) + penalty, and its place. b may be read a vector past the last shift.
  double (*best_shift)(const OndaShiftSearch *job, const void *a, const void *b, int64_t *best);
  // The gradient of the error at one shift: it sets `by_a`, and adds to `by_b`.
  void (*shift_backward)(const OndaShiftSearch *job, void *by_a, void *by_b, const void *a, const void *b, double grad);
  // Rows of size + 1 bins to rows of `taps`, and the gradient of that.
  void (*filters)(const OndaFilterJob *job, void *taps, const void *log_spectra, int rows, void *work);
  void (*filters_backward)(const OndaFilterJob *job, void *gradient, const void *log_spectra,
                           const void *const *tap_gradients, int rows, void *work);
  // As `filters` does, from `weights` [count, rows]. `work` holds a vector more for each row of the basis.
  void (*mixed_filters)(const OndaMixedFilters *job, void *taps, const void *weights, int count, void *work);
  // Sets the gradient by the weights and, if it is given, that by the log spectra.
  void (*mixed_filters_backward)(const OndaMixedFilters *job, void *by_weights, void *by_spectra, const void *weights,
                                 const void *const *tap_gradients, int count, void *work);

  // The first `count` samples of the circular convolutions, or correlations, of rows padded to 2 * size samples.
  void (*cyclic)(const OndaFftPlan *plan, void *out, int64_t count, const OndaRows *a, const OndaRows *b, int rows,
                 bool correlate, void *work);
  // The first half of the inverse real transforms of dense rows of size + 1 bins, as rows that are `gap` apart.
  void (*first_halves)(const OndaFftPlan *plan, void *out, int64_t gap, const void *bins, int rows, void *work);
  // Sets the sums in some runs of bins.
  void (*sum_products)(const OndaProducts *job, int64_t first, int64_t end);
  // Going backward needs `states` only for the gradient by the coefficients.
  void (*cascade)(const OndaCascade *job, const OndaCascadeRows *rows, void *work);
  void (*cascade_backward)(const OndaCascade *job, const OndaCascadeRows *rows, void *work);

  // Outputs and positions are ranges {first, end}. `work` holds a panel, and as wide a row for each sum at a
  // position, with the outputs rounded up to ONDA_MOST_LANES.
  void (*convolve)(const OndaConvolution *job, const int64_t outputs[2], const int64_t positions[2], void *work);
  // `work` holds INPUTS * ONDA_TILE values for each of CHUNK + channels * taps rows.
  void (*winograd)(const OndaWinograd *job, const int64_t outputs[2], const int64_t vectors[2], void *work);
  // sums[row - rows[0], o] += windows[row, p] * grad[o * plane + p], over the positions. The rows of `sums`, and its
  // `width`, are rounded up to ONDA_MOST_LANES. `work` holds ONDA_RUN values for each of the rows.
  void (*correlate)(const OndaWindows *in, const int64_t rows[2], const int64_t positions[2], const void *grad,
                    int64_t outputs, int64_t plane, void *sums, int64_t width, void *work);
  // Sets the weights' gradient from a range of all items' vectors, where `finish.out` is the result's gradient. `work`
  // holds INPUTS * (channels * taps + ONDA_TILE) * (ONDA_RUN + outputs + ONDA_TILE) values.
  void (*correlate_lines)(const OndaWinograd *job, const int64_t vectors[2], void *weights, void *work);
  // Fills the block of `kept` that starts at a channel and an output.
  void (*keep_patch_weights)(const OndaPatches *job, int64_t channel, int64_t output);
  // `work` holds a square block, then blocks as tall as the span: one, and one more for each block of outputs.
  void (*convolve_patches)(const OndaPatches *job, const int64_t outputs[2], const int64_t patches[2], void *work);
  // Sets the weights' gradient for a block of channels, where `plain.out` is the result's gradient. `work` holds two
  // square blocks, and one more for each block of outputs.
  void (*correlate_patches)(const OndaPatches *job, int64_t channel, const int64_t outputs[2], const int64_t patches[2],
                            void *weights, void *work);
  // The gradient before an activation, from that after it, its result and its gates. Only gating sets `by_gate`.
  void (*activation_backward)(void *by_value, void *by_gate, const void *grad, const void *out, const void *gates,
                              int64_t count);

  // Moves both running averages towards the gradient and its square, then x by -rate * mean / (sqrt(square) + eps).
  // `settings` holds the two shares by which the averages move, eps and the rate.
  void (*adaptive_step)(void *x, void *mean, void *square, const void *grad, const double settings[4], int64_t count);

  // The sum of (x - centre)^2.
  double (*spread)(const void *x, double centre, int64_t count);
  // out = x * scale + shift, or the larger of that and 0.
  void (*affine)(void *out, const void *x, double scale, double shift, bool rectify, int64_t count);
  // Its gradients: by x, and in `sums` by scale and shift.
  void (*affine_backward)(void *by_x, double sums[2], const void *grad, const void *x, double scale, double shift,
                          bool rectify, int64_t count);

  // Up to ONDA_RUN columns from the first. `work` holds ONDA_RUN values for each of inputs + 6 * hidden rows.
  void (*lstm)(const OndaRecurrence *job, int64_t first, int64_t count, void *work);
  void (*lstm_backward)(const OndaRecurrence *job, int64_t first, int64_t count, void *work);

  // Adds the spectrum to `out`.
  void (*radiate)(const OndaRadiation *job, void *out);
  // Adds to `by_coefficients` and sets `by_way`. `work` holds 64 bytes for each channel.
  void (*radiate_backward)(const OndaRadiation *job, const void *grad, void *by_coefficients, void *by_way, void *work);

  const struct OndaRoomKernels *room; // see room.h. The float64 table has none.
} OndaKernels;

// The table for a floating or complex type.
const OndaKernels *onda_kernels(OndaType type);

// Chooses "avx512", "avx2" or "portable". The default is the best that the CPU has.
bool onda_set_isa(const char *name);
const char *onda_isa_name(int index); // of those that the CPU has, best first; NULL past the end

OndaMap onda_map_kernel(OndaMapKind kind, OndaType type);
OndaType onda_map_result(OndaMapKind kind, OndaType type);
extern const OndaMap onda_integer_maps[ONDA_MAP_COUNT];

// Bytes of work space, aligned to 64, that any kernel needs for a plan: three arrays of complex vectors.
// For KissFFT, each is followed by room for one line.
static inline int64_t onda_fft_array(const OndaFftPlan *plan) {
  return plan->size + 9 + (plan->kiss.transform ? plan->size / 4 + 1 : 0);
}
static inline size_t onda_fft_work(const OndaFftPlan *plan) { return 3 * (size_t)onda_fft_array(plan) * 128; }
