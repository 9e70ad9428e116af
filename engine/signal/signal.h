// Transforms and filters along the last dimension. All are differentiable but noise.
#pragma once

#include "ops/ops.h"

// fft.c. `size` cuts or pads the signal first; 0 keeps its own. Only the inverses scale, by 1 / size.
OndaTensor *onda_fft(OndaTensor *x, int64_t size, bool inverse);
OndaTensor *onda_rfft(OndaTensor *x, int64_t size);
OndaTensor *onda_irfft(OndaTensor *bins, int64_t size);
int64_t onda_fast_size(int64_t least); // for real transforms

// window.c
typedef enum { ONDA_HANN, ONDA_HAMMING, ONDA_BLACKMAN, ONDA_BARTLETT, ONDA_RECTANGULAR } OndaWindow;
OndaTensor *onda_kaiser_window(int64_t size, double beta, bool periodic, OndaType type);
OndaTensor *onda_window(OndaWindow kind, int64_t size, bool periodic, OndaType type);

// stft.c
typedef struct {
  int64_t size, hop;     // a hop of 0 means size / 4
  int64_t window_length; // 0 means that of `window`, or else `size`
  OndaTensor *window;    // NULL means periodic Hann
  bool center;
  OndaPadMode pad_mode;
} OndaFraming;
OndaTensor *onda_stft(OndaTensor *x, OndaFraming framing);                        // [..., bins, frames]
OndaTensor *onda_istft(OndaTensor *spectra, OndaFraming framing, int64_t length); // a length of 0 is inferred

// Checks a framing, fills in its defaults, and widens its window to `size` elements of `type`.
bool onda_settle_framing(OndaFraming *framing, OndaType type);
// x, padded as a settled framing asks.
OndaTensor *onda_pad_for_frames(OndaTensor *x, const OndaFraming *framing);

// convolve.c
OndaTensor *onda_fftconvolve(OndaTensor *x, OndaTensor *h, int64_t length); // a length of 0 means all

// partitioned.c: one block [inputs, block] or [block] of a stream's convolution, as [outputs, block]. It has no
// gradient, and updates the stream's tensors. `step` counts the blocks before this one.
typedef struct {
  OndaTensor *heard;   // a ring [inputs, length], for three of the longest partitions
  OndaTensor *pending; // [outputs, length]: for each stage in turn, a ring of two partitions
  // For each stage in the order of its taps, with partitions of n samples: the complex tensors of OndaProducts.
  OndaList filters, histories, sums;
} OndaStream;
OndaTensor *onda_partitioned_step(OndaTensor *block, OndaStream stream, int64_t step);

// filter.c
OndaTensor *onda_hilbert(OndaTensor *x);
OndaTensor *onda_minimum_phase_log(OndaTensor *log_magnitude, int64_t size);
OndaTensor *onda_minimum_phase(OndaTensor *h, int64_t size);
OndaTensor *onda_pink_noise(OndaShape shape, double lowest); // in cycles a sample

// recursive.c: SciPy's coefficients, whose leading dimensions broadcast with those of x.
OndaTensor *onda_lfilter(OndaTensor *x, OndaTensor *b, OndaTensor *a);
OndaTensor *onda_sosfilt(OndaTensor *x, OndaTensor *sos);

// delay.c. Delays are whole samples, and whatever falls outside the result is dropped.
OndaTensor *onda_overlap_add(OndaTensor *frames, OndaTensor *delays, int64_t length);
OndaTensor *onda_delayed_sum(OndaTensor *log_spectra, OndaTensor *delays, int64_t length, OndaTensor *window,
                             OndaTensor *weights);

// distance.c: for each signal, the mean over bins and frames of linear |A - B| + log |log A - log B|, where
// A and B are STFT magnitudes with `eps` added under the root or, with `clamp`, as the least power.
typedef struct {
  double linear, log, eps;
  bool clamp;
  double convergence; // the weight of a further term, |A - B| / |B| in norms over the whole spectrogram
} OndaDistance;
// It is summed over 1 to ONDA_MOST_SCALES framings, which must agree in `center` and `pad_mode`.
enum { ONDA_MOST_SCALES = ONDA_MAX_RANK };
OndaTensor *onda_spectral_distance(OndaTensor *a, OndaTensor *b, const OndaFraming *framings, int count,
                                   OndaDistance distance);

// warp.c: out[t] = x(t - delays[t / hold]), read between samples by a sinc, and 0 outside x.
OndaTensor *onda_warp(OndaTensor *x, OndaTensor *delays, int64_t hold);
bool onda_warped_shape(const OndaTensor *x, const OndaTensor *delays, int64_t hold, OndaShape *shape);

// warp_linear.c: the same along straight lines, with the end samples held outside x.
OndaTensor *onda_warp_linear(OndaTensor *x, OndaTensor *delays, int64_t hold);

// shifts.c: [..., segments], the least over shifts of error * (1 + penalty) + penalty. The error is the mean of
// |a[t] - b[t + shift]|, or of its square, over a segment.
OndaTensor *onda_shifted_distance(OndaTensor *a, OndaTensor *b, int64_t size, OndaTensor *penalty, bool squared);

// resample.c
OndaTensor *onda_resample(OndaTensor *x, double from_rate, double to_rate);

// operands.c. x as real samples with at least one dimension and one sample.
OndaTensor *onda_as_signal(OndaTensor *x, const char *what);
// The shape that two signals broadcast to, with a last size of 1.
bool onda_broadcast_batches(const OndaTensor *a, const OndaTensor *b, OndaShape *batch);
// Dense [rows, samples], with a row for each of those in `shape`, whose last size does not matter.
OndaTensor *onda_as_rows(OndaTensor *x, OndaShape shape, OndaType type);
