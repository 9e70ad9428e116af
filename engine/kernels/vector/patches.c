// Convolution of planes by Winograd's F(m x m, r x r), with m + r = 7: a patch of 6 x 6 inputs gives m x m results from
// 36 products. The input, the weights and the result are each taken to or from the points 0, ±A, ±B and infinity, in
// blocks whose lanes are channels. Blocks are made as they are needed, so nothing large is stored.
#include "kernels/vector/functions.h"
#include "kernels/vector/prefetch.h"
#include "kernels/vector/tiles.h"
#include "kernels/vector/variant.h"

enum { SIDE = ONDA_PATCH_SIDE, POINTS = SIDE * SIDE, BLOCK = ONDA_PATCH_BLOCK, HEIGHT = ONDA_PATCH_ROWS };
enum { STRIP = 64, WIDE = LANES == 16 ? 4 : 2 }; // columns along a run of patches, and vectors across a tile of sums

// A product prefetches into the outer caches. The transforms then fetch this many planes ahead into the innermost.
enum { NEAR = 2 };

// They round about four times less than 1 and 2 would.
static const real A = 0.625F, B = 1.5F;

// A matrix at each point, as [rows / height, vectors, POINTS + 1, height, LANES]. A transform then stays within one
// small chunk, and the products, which have time to prefetch, do the jumping. The spare point keeps the chunks out of
// each other's cache sets. The height is HEIGHT, but LANES for weights.
typedef struct {
  real *data;
  int64_t vectors;
} Block;

INLINE int64_t chunk_of(int64_t height) { return (POINTS + 1) * height * LANES; }

// One vector of one row, at the first point.
INLINE real *cell_of(Block block, int64_t height, int64_t row, int64_t vector) {
  return block.data + (row / height * block.vectors + vector) * chunk_of(height) + row % height * LANES;
}

INLINE int64_t vectors_in(int64_t count) { return (count + LANES - 1) / LANES; }

// The polynomial with `count` coefficients, at the points.
INLINE void evaluate(vec to[SIDE], const vec *c, int64_t count) {
  vec even_a = c[(count - 1) / 2 * 2], even_b = even_a, odd_a = c[count / 2 * 2 - 1], odd_b = odd_a;
#pragma GCC unroll 3
  for (int64_t i = count - 3; i >= 0; i--) {
    vec *a = i % 2 ? &odd_a : &even_a, *b = i % 2 ? &odd_b : &even_b;
    *a = *a * (A * A) + c[i];
    *b = *b * (B * B) + c[i];
  }
  to[0] = c[0];
  to[1] = even_a + A * odd_a;
  to[2] = even_a - A * odd_a;
  to[3] = even_b + B * odd_b;
  to[4] = even_b - B * odd_b;
  to[5] = c[count - 1];
}

// Its adjoint.
INLINE void join(vec *to, const vec m[SIDE], int count) {
  vec a[2] = {m[1] + m[2], m[1] - m[2]}, b[2] = {m[3] + m[4], m[3] - m[4]};
  real power_a = 1, power_b = 1;
#pragma GCC unroll 5
  for (int i = 0; i < count; i++, power_a *= A, power_b *= B) {
    vec sum = i == 0 ? m[0] + a[0] : i == count - 1 ? m[5] + power_a * a[i % 2] : power_a * a[i % 2];
    to[i] = sum + power_b * b[i % 2];
  }
}

// The inputs' side: each point gets their sum, weighted by the coefficients of its Lagrange polynomial.
INLINE void spread(vec to[SIDE], const vec d[SIDE]) {
  const real a = A * A, b = B * B, by_a = 1 / (2 * a * (a - b)), by_b = 1 / (2 * b * (b - a));
  vec even_a = d[4] - b * d[2], odd_a = (d[3] - b * d[1]) * (A * by_a);
  vec even_b = d[4] - a * d[2], odd_b = (d[3] - a * d[1]) * (B * by_b);
  to[0] = d[0] - (a + b) / (a * b) * d[2] + 1 / (a * b) * d[4];
  to[1] = by_a * even_a + odd_a;
  to[2] = by_a * even_a - odd_a;
  to[3] = by_b * even_b + odd_b;
  to[4] = by_b * even_b - odd_b;
  to[5] = d[5] - (a + b) * d[3] + a * b * d[1];
}

// From a square of `side` x `side` vectors, at some places, to one cell at each point.
INLINE void evaluate_square(real *to, int64_t height, const vec *from, const int64_t *places, int side) {
  vec rows[SIDE][SIDE];
#pragma GCC unroll 5
  for (int i = 0; i < side; i++) {
    vec row[SIDE];
#pragma GCC unroll 5
    for (int j = 0; j < side; j++) row[j] = from[places ? places[i * side + j] : i * STRIP + j];
    evaluate(rows[i], row, side);
  }
#pragma GCC unroll 6
  for (int j = 0; j < SIDE; j++) {
    vec column[SIDE], values[SIDE];
#pragma GCC unroll 5
    for (int i = 0; i < side; i++) column[i] = rows[i][j];
    evaluate(values, column, side);
#pragma GCC unroll 6
    for (int i = 0; i < SIDE; i++) store(to + (i * SIDE + j) * height * LANES, values[i]);
  }
}

INLINE void join_square(vec *to, const int64_t *places, const real *from, int side) {
  vec columns[SIDE][SIDE];
#pragma GCC unroll 6
  for (int j = 0; j < SIDE; j++) {
    vec values[SIDE];
#pragma GCC unroll 6
    for (int64_t i = 0; i < SIDE; i++) values[i] = load(from + (i * SIDE + j) * HEIGHT * LANES);
    join(columns[j], values, side);
  }
#pragma GCC unroll 5
  for (int i = 0; i < side; i++) {
    vec row[SIDE], values[SIDE];
#pragma GCC unroll 6
    for (int j = 0; j < SIDE; j++) row[j] = columns[j][i];
    join(values, row, side);
#pragma GCC unroll 5
    for (int j = 0; j < side; j++) to[places ? places[i * side + j] : i * STRIP + j] = values[j];
  }
}

// A square of weights lies at some places among their taps. A square of results lies in a strip [side, STRIP].
typedef struct {
  void (*evaluate_weights)(real *to, const vec *taps, const int64_t *places);
  void (*join_weights)(vec *taps, const int64_t *places, const real *from);
  void (*evaluate_results)(real *to, const vec *strip);
  void (*join_results)(vec *strip, const real *from);
} Squares;

#define SQUARES(side) \
  [[gnu::nonnull]] static void evaluate_weights_##side(real *to, const vec *taps, const int64_t *places) { \
    evaluate_square(to, LANES, taps, places, side); \
  } \
  [[gnu::nonnull]] static void join_weights_##side(vec *taps, const int64_t *places, const real *from) { \
    join_square(taps, places, from, side); \
  } \
  static void evaluate_results_##side(real *to, const vec *strip) { \
    evaluate_square(to, HEIGHT, strip, NULL, SIDE + 1 - (side)); \
  } \
  static void join_results_##side(vec *strip, const real *from) { join_square(strip, NULL, from, SIDE + 1 - (side)); }
SQUARES(2)
SQUARES(3)
SQUARES(4)

// By the side of the weights.
static const Squares squares[] = {[2] = {evaluate_weights_2, join_weights_2, evaluate_results_2, join_results_2},
                                  [3] = {evaluate_weights_3, join_weights_3, evaluate_results_3, join_results_3},
                                  [4] = {evaluate_weights_4, join_weights_4, evaluate_results_4, join_results_4}};

static void turn_square(vec *square) {
  vec held[LANES];
#pragma GCC unroll 16
  for (int i = 0; i < LANES; i++) held[i] = square[i];
  transpose(held);
#pragma GCC unroll 16
  for (int i = 0; i < LANES; i++) square[i] = held[i];
}

// to[i][lane] = from[lane * plane + i] for i below `count`, and 0 from there up to `padded` and from `planes` on.
static void turn_in(vec *to, const real *from, int64_t plane, int64_t planes, int64_t count, int64_t padded) {
  for (int64_t i = 0; i < padded; i += LANES) {
    vec square[LANES];
    int64_t some = least(most(count - i, 0), LANES);
    const real *at = from + i;
    if (planes >= LANES && some == LANES) {
#pragma GCC unroll 16
      for (int lane = 0; lane < LANES; lane++, at += plane) square[lane] = load(at);
    } else {
#pragma GCC unroll 16
      for (int lane = 0; lane < LANES; lane++, at += plane)
        square[lane] = lane < planes ? load_between(at, 0, some) : (vec){0};
    }
    transpose(square);
#pragma GCC unroll 16
    for (int j = 0; j < LANES; j++) to[i + j] = square[j];
  }
}

// Patches that lie side by side, from the result's row y and column x.
typedef struct {
  int64_t item, y, x, count;
} Run;

// No more than `widest` columns of results.
INLINE Run find_run(const OndaPatches *job, int64_t patch, int64_t end, int64_t widest) {
  int64_t side = SIDE + 1 - job->side, line = patch / job->across, column = patch % job->across;
  return (Run){line / job->down, line % job->down * side, column * side,
               least(least(job->across - column, end - patch), widest / side)};
}

// strip[i][x + lane], down some columns of one plane from row y and column `start`. Outside the plane there are zeros.
// A `rectifier` is the plane's scale and shift.
INLINE void spread_columns(vec strip[SIDE][STRIP + LANES], int64_t lane, const OndaWindows *in, const real *plane,
                           int64_t y, int64_t start, int64_t columns, const double *rectifier) {
  static const real zeros[STRIP + LANES];
  int64_t width = in->width;
  const real *lines[SIDE];
  vec scale = splat(rectifier ? rectifier[0] : 1), shift = splat(rectifier ? rectifier[1] : 0);
#pragma GCC unroll 6
  for (int i = 0; i < SIDE; i++, y += in->step[0])
    lines[i] = plane && y >= 0 && y < in->height ? plane + y * width + start : zeros;
  for (int64_t x = 0; x < columns; x += LANES) {
    vec d[SIDE], values[SIDE], inside = shift; // the shift, but 0 in the padding
    if (start + x >= 0 && start + x + LANES <= width) {
#pragma GCC unroll 6
      for (int i = 0; i < SIDE; i++) d[i] = load(lines[i] + x);
    } else {
      int64_t low = least(most(-start - x, 0), LANES), high = most(least(width - start - x, LANES), low);
#pragma GCC unroll 6
      for (int i = 0; i < SIDE; i++) d[i] = load_between(lines[i] + x, low, high);
      if (rectifier) inside = load_between((const real *)&shift, low, high);
    }
    if (rectifier) {
#pragma GCC unroll 6
      for (int i = 0; i < SIDE; i++)
        if (lines[i] != zeros) d[i] = larger_of(splat(0), d[i] * scale + inside);
    }
    spread(values, d);
#pragma GCC unroll 6
    for (int i = 0; i < SIDE; i++) {
      strip[i][x + lane] = values[i];
      __builtin_prefetch(lines[i] + x + NEAR * in->height * width);
    }
  }
}

// Along row i of the patches of a run, which start at row `first` of the block.
INLINE void spread_rows(Block to, int64_t first, int64_t vector, const vec *line, int64_t i, int64_t count,
                        int64_t side, int64_t step) {
  real *cell = cell_of(to, HEIGHT, first, vector) + i * SIDE * HEIGHT * LANES;
  for (int64_t row = first % HEIGHT; count > 0; count--, line += side * step, cell += LANES) {
    vec d[SIDE], values[SIDE];
#pragma GCC unroll 6
    for (int64_t j = 0; j < SIDE; j++) d[j] = line[j * step];
    spread(values, d);
#pragma GCC unroll 6
    for (int64_t j = 0; j < SIDE; j++) store(cell + j * HEIGHT * LANES, values[j]);
    if (++row < HEIGHT) continue;
    cell += to.vectors * chunk_of(HEIGHT) - row * LANES;
    row = 0;
  }
}

// How many vectors `count` channels take. With a stride of 2, a channel has a lane for its even rows and one for its
// odd rows, and each vector of those is followed by the same for the odd columns.
INLINE int64_t depth_of(const OndaPatches *job, int64_t count) {
  return job->plain.in.step[0] * vectors_in(job->plain.in.step[0] * count);
}

// Rows are patches, and columns are `count` channels from the first.
static void spread_inputs(Block to, const OndaPatches *job, const int64_t patches[2], int64_t first, int64_t count) {
  const OndaWindows in = job->plain.in;
  int64_t side = SIDE + 1 - job->side, step = in.step[0], odd = step - 1;
  vec strip[SIDE][STRIP + LANES];
  Run run;
  for (int64_t patch = patches[0]; patch < patches[1]; patch += run.count) {
    run = find_run(job, patch, patches[1], STRIP / step);
    int64_t columns = ((run.count - 1) * side + SIDE) * step, row = patch - patches[0];
    const real *planes = (const real *)in.data + (run.item * in.channels + first) * in.height * in.width;
    for (int64_t vector = 0, channel = 0; vector < to.vectors; vector += step, channel += LANES >> odd) {
      for (int64_t lane = 0; lane < LANES; lane++) {
        int64_t own = channel + (lane >> odd);
        const real *plane = own < count ? planes + own * in.height * in.width : NULL;
        int64_t y = run.y * step + job->corner[0] + (lane & odd), x = run.x * step + job->corner[1];
        if (job->rectifiers && own < count)
          spread_columns(strip, lane, &in, plane, y, x, columns,
                         job->rectifiers + 2 * (run.item * in.channels + first + own));
        else
          spread_columns(strip, lane, &in, plane, y, x, columns, NULL);
      }
      for (int i = 0; i < SIDE; i++) {
        for (int64_t x = 0; x < columns; x += LANES) turn_square(strip[i] + x);
        if (step == 1) spread_rows(to, row, vector, strip[i], i, run.count, side, 1);
        for (int phase = 0; step == 2 && phase < 2; phase++)
          spread_rows(to, row, vector + phase, strip[i] + phase, i, run.count, side, 2);
      }
    }
  }
}

// Where the square of each row of the weights lies among the taps of the channels that fill a vector's lanes. A place
// without a tap gets SPARE.
enum { SPARE = LANES * ONDA_PATCH_MOST_TAPS };
typedef struct {
  int64_t of[2 * LANES][ONDA_PATCH_TAPS * ONDA_PATCH_TAPS];
} Places;

static void find_places(Places *places, const OndaPatches *job) {
  int64_t step = job->plain.in.step[0], apart = job->turned ? vectors_in(job->turned) * LANES : job->plain.in.taps;
  for (int64_t row = 0; row < step * LANES; row++) {
    const int *taps = job->taps[row % step * step + row / LANES];
    for (int i = 0; i < job->side * job->side; i++)
      places->of[row][i] = taps[i] < 0 ? SPARE : row % LANES / step * apart + taps[i];
  }
}

// The taps of `count` channels from the first, with outputs across the lanes, and zeros for the rest of `together`.
INLINE void read_taps(vec *taps, const OndaPatches *job, int64_t first, int64_t count, int64_t together,
                      int64_t output) {
  const real *weights = job->plain.weights;
  int64_t area = job->plain.in.taps, depth = job->plain.in.channels * area, outputs = job->plain.outputs;
  if (!job->turned)
    turn_in(taps, weights + output * depth + first * area, depth, outputs - output, count * area, together * area);
  for (int64_t i = 0; job->turned && i < together; i++, taps += vectors_in(job->turned) * LANES)
    turn_in(taps, weights + ((first + i) * outputs + output) * job->turned, job->turned, outputs - output,
            i < count ? job->turned : 0, job->turned);
}

// Rows are as the inputs' columns, and columns are outputs from `output`.
static void spread_weights(Block to, const OndaPatches *job, const Places *places, int64_t first, int64_t count,
                           int64_t output) {
  int64_t step = job->plain.in.step[0], together = LANES / step;
  vec taps[SPARE + 1];
  taps[SPARE] = (vec){0};
  for (int64_t channel = 0; channel < count; channel += together) {
    for (int64_t vector = 0; vector < to.vectors; vector++) {
      read_taps(taps, job, first + channel, least(count - channel, together), together, output + vector * LANES);
      for (int64_t row = 0; row < step * LANES; row++)
        squares[job->side].evaluate_weights(cell_of(to, LANES, channel * step * step + row, vector), taps,
                                            places->of[row]);
    }
  }
}

static void join_weights(real *weights, Block from, const OndaPatches *job, const Places *places, int64_t first,
                         int64_t count, int64_t output) {
  const OndaWindows *in = &job->plain.in;
  int64_t depth = in->channels * in->taps, step = in->step[0], together = LANES / step;
  vec taps[SPARE + 1];
  for (int64_t vector = 0; vector < from.vectors; vector++, output += LANES) {
    for (int64_t channel = 0; channel < count; channel += together) {
      for (int64_t row = 0; row < step * LANES; row++)
        squares[job->side].join_weights(taps, places->of[row],
                                        cell_of(from, HEIGHT, channel * step * step + row, vector));
      real *to = weights + output * depth + (first + channel) * in->taps;
      for (int64_t i = 0, end = least(count - channel, together) * in->taps; i < end; i += LANES) {
        turn_square(taps + i);
        for (int64_t lane = 0; lane < least(job->plain.outputs - output, LANES); lane++)
          store_first(to + lane * depth + i, taps[i + lane], end - i);
      }
    }
  }
}

// Rows are patches of the result's gradient, and columns are outputs from `output`.
static void spread_results(Block to, const OndaPatches *job, const int64_t patches[2], int64_t output) {
  const OndaConvolution *plain = &job->plain;
  int64_t side = SIDE + 1 - job->side, width = plain->in.columns;
  vec strip[SIDE - 1][STRIP];
  Run run;
  for (int64_t patch = patches[0]; patch < patches[1]; patch += run.count) {
    run = find_run(job, patch, patches[1], STRIP);
    for (int64_t vector = 0, own = output; vector < to.vectors; vector++, own += LANES) {
      const real *planes = (const real *)plain->out + (run.item * plain->outputs + own) * plain->plane;
      for (int64_t i = 0; i < side; i++)
        turn_in(strip[i], planes + (run.y + i) * width + run.x, plain->plane, plain->outputs - own,
                run.y + i < job->rows ? least(width - run.x, run.count * side) : 0, run.count * side);
      for (int64_t p = 0; p < run.count; p++)
        squares[job->side].evaluate_results(cell_of(to, HEIGHT, patch - patches[0] + p, vector), strip[0] + p * side);
    }
  }
}

// Finishes and stores `count` results along one line of a plane, from every LANES-th vector.
INLINE void finish_line(real *to, int64_t step, const vec *from, int64_t count, real bias, const real *condition,
                        vec floor, int64_t plane) {
  for (int64_t x = 0; x < count * step + LINE - 1; x += LINE) {
    __builtin_prefetch(to + x + NEAR * plane, 1);
    if (condition) __builtin_prefetch(condition + x + NEAR * plane);
  }
  int64_t x = 0;
  for (; step == 1 && x + LANES <= count; x += LANES)
    store(to + x, larger_of(floor, condition ? from[x] + bias + load(condition + x) : from[x] + bias));
  for (; x < count; x += LANES) {
    vec value = condition ? from[x] + bias + load_some(condition + x, count - x) : from[x] + bias;
    store_apart(to + x * step, step, larger_of(floor, value), count - x);
  }
}

// Where a run's results start in the first output.
INLINE int64_t corner_of(const OndaConvolution *plain, Run run) {
  return run.item * plain->outputs * plain->plane + run.y * plain->out_step[0] + run.x * plain->out_step[1];
}

[[gnu::noinline]] static void join_results(Block from, const OndaPatches *job, const int64_t patches[2],
                                           int64_t output) {
  const OndaConvolution plain = job->plain;
  int64_t side = SIDE + 1 - job->side;
  vec strip[SIDE - 1][STRIP], floor = splat(plain.activation == ONDA_RELU ? 0 : -INFINITY);
  Run run;
  for (int64_t patch = patches[0]; patch < patches[1]; patch += run.count) {
    run = find_run(job, patch, patches[1], STRIP);
    int64_t rows = least(job->rows - run.y, side), count = least(plain.in.columns - run.x, run.count * side);
    int64_t corner = corner_of(&plain, run);
    for (int64_t vector = 0, own = output; vector < from.vectors; vector++) {
      for (int64_t p = 0; p < run.count; p++)
        squares[job->side].join_results(strip[0] + p * side, cell_of(from, HEIGHT, patch - patches[0] + p, vector));
      for (int64_t i = 0; i < rows; i++)
        for (int64_t x = 0; x < count; x += LANES) turn_square(strip[i] + x);
      for (int64_t lane = 0; lane < LANES && own < plain.outputs; lane++, own++) {
        real bias = plain.bias ? ((const real *)plain.bias)[own] : 0;
        for (int64_t i = 0, at = corner + own * plain.plane; i < rows; i++, at += plain.out_step[0])
          finish_line((real *)plain.out + at, plain.out_step[1], strip[i] + lane, count, bias,
                      plain.condition ? (const real *)plain.condition + at : NULL, floor, plain.plane);
      }
    }
  }
}

// One tile of sums at one point, and what the cache is asked for meanwhile.
typedef struct {
  real *sums;
  const real *a, *b, *next_a, *next_b;
} Tile;

// sums[r] (+)= a[rows[r] + k] * b[k], over some chunks of b. With `turned`, k runs down the rows of a.
INLINE void multiply_tile(Tile tile, const int64_t rows[HEIGHT], int64_t a_gap, int64_t chunks, bool turned, bool adds,
                          int vectors) {
  int64_t height = turned ? HEIGHT : LANES, b_gap = vectors * chunk_of(height);
  vec sums[HEIGHT][WIDE];
#pragma GCC unroll 24
  for (int64_t i = 0; i < (int64_t)HEIGHT * vectors; i++) {
    sums[i / vectors][i % vectors] = (vec){0};
    if (i / vectors * LANES % LINE == 0)
      __builtin_prefetch(tile.sums + i % vectors * chunk_of(HEIGHT) + i / vectors * LANES);
  }
  for (; chunks > 0; chunks--, tile.a += a_gap, tile.next_a += a_gap, tile.b += b_gap, tile.next_b += b_gap) {
#pragma GCC unroll 16
    for (int64_t k = 0; k < height; k++) {
      vec row[WIDE];
#pragma GCC unroll 4
      for (int64_t v = 0; v < vectors; v++) row[v] = load(tile.b + v * chunk_of(height) + k * LANES);
      if (k * LINE < (int64_t)HEIGHT * LANES) __builtin_prefetch(tile.next_a + k * LINE);
      if (k >= height - vectors) __builtin_prefetch(tile.next_b + (height - 1 - k) * chunk_of(height));
#pragma GCC unroll 6
      for (int64_t r = 0; r < HEIGHT; r++) {
        vec factor = tile.a[turned ? rows[r] + k * LANES : r * LANES + k] - (vec){0};
#pragma GCC unroll 4
        for (int v = 0; v < vectors; v++) sums[r][v] = multiply_add(sums[r][v], factor, row[v]);
      }
    }
  }
#pragma GCC unroll 24
  for (int64_t i = 0; i < (int64_t)HEIGHT * vectors; i++) {
    real *cell = tile.sums + i % vectors * chunk_of(HEIGHT) + i / vectors * LANES;
    store(cell, adds ? load(cell) + sums[i / vectors][i % vectors] : sums[i / vectors][i % vectors]);
  }
}

INLINE void multiply_points(Block sums, Block a, Block b, int64_t patches, bool turned, bool adds, int vectors,
                            Prefetch *later) {
  int64_t height = turned ? HEIGHT : LANES, rows = turned ? a.vectors * LANES : patches;
  int64_t chunks = turned ? (patches + HEIGHT - 1) / HEIGHT : a.vectors, tiles = (rows + HEIGHT - 1) / HEIGHT;
  int64_t lines = (height * LANES + LINE - 1) / LINE, across = a.vectors * chunk_of(HEIGHT);
  int64_t columns[BLOCK + HEIGHT]; // with `turned`, where each row of the sums finds its column of a
  for (int64_t i = 0; turned && i < tiles * HEIGHT; i++)
    columns[i] = least(i, rows - 1) / LANES * chunk_of(HEIGHT) + i % LANES;
  share_out(later, POINTS * tiles);
  for (int64_t point = 0; point < POINTS; point++, a.data += (int64_t)HEIGHT * LANES, b.data += height * LANES) {
    for (int64_t i = 0; i < tiles; i++) {
      int64_t next = i + 1 == tiles ? (int64_t)HEIGHT * LANES
                     : turned       ? ((i + 2) * HEIGHT - 1) / LANES * chunk_of(HEIGHT)
                                    : (i + 1) * across;
      Tile tile = {sums.data + i * vectors * chunk_of(HEIGHT) + point * HEIGHT * LANES,
                   a.data + (turned ? 0 : i * across), b.data, a.data + next,
                   b.data + height * LANES + i % lines * LINE};
      prefetch_share(later);
      multiply_tile(tile, columns + (turned ? i * HEIGHT : 0), turned ? across : chunk_of(HEIGHT), chunks, turned, adds,
                    vectors);
    }
  }
}

// Each width gets a copy of its own, whose sums stay in registers.
INLINE void multiply_blocks(Block sums, Block inputs, Block b, int64_t patches, bool turned, bool adds,
                            Prefetch *later) {
  if (sums.vectors == WIDE)
    multiply_points(sums, inputs, b, patches, turned, adds, WIDE, later);
  else if (sums.vectors == 1)
    multiply_points(sums, inputs, b, patches, turned, adds, 1, later);
  else
    multiply_points(sums, inputs, b, patches, turned, adds, 2, later);
}

// At each point, sums (+)= inputs x weights.
[[gnu::noinline]] static void multiply_weights(Block sums, Block inputs, Block weights, int64_t patches, bool adds,
                                               Prefetch *later) {
  multiply_blocks(sums, inputs, weights, patches, false, adds, later);
}

// At each point, sums (+)= the transpose of inputs x results.
[[gnu::noinline]] static void multiply_results(Block sums, Block inputs, Block results, int64_t patches, bool adds,
                                               Prefetch *later) {
  multiply_blocks(sums, inputs, results, patches, true, adds, later);
}

INLINE int64_t channels_from(const OndaPatches *job, int64_t channel) {
  return least(job->plain.in.channels - channel, job->depth);
}

// The vectors of outputs that are multiplied together.
INLINE int64_t width_from(const OndaPatches *job, int64_t output) {
  int64_t left = vectors_in(job->plain.outputs - output);
  return left >= WIDE ? WIDE : least(left, 2);
}

// Some outputs' part of a row of blocks that are `rows` tall.
INLINE Block columns_of(const OndaPatches *job, real *blocks, int64_t rows, int64_t first, int64_t output) {
  return (Block){blocks + onda_patch_block(rows) / BLOCK * (output - first), width_from(job, output)};
}

INLINE Block kept_weights(const OndaPatches *job, int64_t channel, int64_t output) {
  int64_t before = channel / job->depth * ((job->plain.outputs + BLOCK - 1) / BLOCK);
  return columns_of(job, (real *)job->kept + before * onda_patch_block(BLOCK), BLOCK, 0, output);
}

// What `spread_inputs` will read of some channels.
static void list_inputs(Prefetch *later, const OndaPatches *job, const int64_t patches[2], int64_t first,
                        int64_t count) {
  const OndaWindows *in = &job->plain.in;
  int64_t side = SIDE + 1 - job->side, step = in->step[0], plane = in->height * in->width;
  Run run;
  for (int64_t patch = patches[0]; patch < patches[1] && count > 0; patch += run.count) {
    run = find_run(job, patch, patches[1], INT32_MAX);
    int64_t top = run.y * step + job->corner[0], left = run.x * step + job->corner[1];
    int64_t bottom = least(top + SIDE * step, in->height), x = most(left, 0);
    int64_t right = least(left + ((run.count - 1) * side + SIDE) * step, in->width);
    int64_t y = most(run.y > 0 ? top + (SIDE - side) * step : top, 0); // the patches above have read the rest
    add_region(later, (Region){(const real *)in->data + (run.item * in->channels + first) * plane + y * in->width + x,
                               right - x, bottom - y, in->width, count, plane});
  }
}

// What the results of some outputs cover in an array that is laid out like them.
static void list_results(Prefetch *later, const OndaPatches *job, const real *array, const int64_t patches[2],
                         int64_t output) {
  const OndaConvolution *plain = &job->plain;
  int64_t side = SIDE + 1 - job->side, outputs = least(plain->outputs - output, (int64_t)WIDE * LANES);
  Run run;
  for (int64_t patch = patches[0]; patch < patches[1] && array; patch += run.count) {
    run = find_run(job, patch, patches[1], INT32_MAX);
    add_region(later, (Region){array + corner_of(plain, run) + output * plain->plane,
                               least(plain->in.columns - run.x, run.count * side) * plain->out_step[1],
                               least(job->rows - run.y, side), plain->out_step[0], outputs, plain->plane});
  }
}

static void list_weights(Prefetch *later, const OndaPatches *job, int64_t channel, int64_t output) {
  const real *weights = job->plain.weights;
  int64_t channels = channels_from(job, channel), outputs = least(job->plain.outputs - output, (int64_t)WIDE * LANES);
  int64_t taps = job->turned ? job->turned : job->plain.in.taps;
  int64_t gap = taps * (job->turned ? job->plain.outputs : job->plain.in.channels);
  add_region(later, job->turned ? (Region){weights + channel * gap + output * taps, outputs * taps, channels, gap, 1}
                                : (Region){weights + output * gap + channel * taps, channels * taps, outputs, gap, 1});
}

// The inputs for the turn of one strip of outputs: its share of some channels.
INLINE void list_share(Prefetch *later, const OndaPatches *job, const int64_t patches[2], int64_t channel,
                       const int64_t outputs[2], int64_t output, int64_t next) {
  int64_t count = channels_from(job, channel), all = outputs[1] - outputs[0];
  int64_t first = count * (output - outputs[0]) / all, end = count * (least(next, outputs[1]) - outputs[0]) / all;
  list_inputs(later, job, patches, channel + first, end - first);
}

void VARIANT(keep_patch_weights)(const OndaPatches *job, int64_t channel, int64_t output) {
  Places places;
  find_places(&places, job);
  for (int64_t end = least(output + BLOCK, job->plain.outputs); output < end; output += width_from(job, output) * LANES)
    spread_weights(kept_weights(job, channel, output), job, &places, channel, channels_from(job, channel), output);
}

// Adds one block of channels to the sums of a span of patches, and after the last block stores the results. `following`
// is the span that comes next.
static void convolve_block(const OndaPatches *job, const Places *places, const int64_t outputs[2],
                           const int64_t span[2], const int64_t following[2], int64_t channel, real *work) {
  int64_t rows = span[1] - span[0], count = channels_from(job, channel);
  bool last = channel + count == job->plain.in.channels;
  int64_t next_channel = last ? 0 : channel + count;
  Block inputs = {work + onda_patch_block(BLOCK), depth_of(job, count)};
  spread_inputs(inputs, job, span, channel, count);
  for (int64_t output = outputs[0], next = 0; output < outputs[1]; output = next) {
    // With one block of channels, no sums outlive their turn, and all take the same place.
    Block sums =
        columns_of(job, inputs.data + onda_patch_block(rows), rows, last && channel == 0 ? output : outputs[0], output);
    Block weights = job->kept ? kept_weights(job, channel, output) : (Block){work, sums.vectors};
    next = output + sums.vectors * LANES;
    Prefetch later;
    start_list(&later);
    list_share(&later, job, last ? following : span, next_channel, outputs, output, next);
    if (!job->kept) {
      spread_weights(weights, job, places, channel, count, output);
      list_weights(&later, job, next < outputs[1] ? channel : next_channel, next < outputs[1] ? next : outputs[0]);
    }
    if (last) {
      list_results(&later, job, job->plain.condition, span, output);
      list_results(&later, job, job->plain.out, span, output);
    }
    multiply_weights(sums, inputs, weights, rows, channel > 0, &later);
    if (last) join_results(sums, job, span, output);
  }
}

void VARIANT(convolve_patches)(const OndaPatches *job, const int64_t outputs[2], const int64_t patches[2], void *work) {
  Places places;
  find_places(&places, job);
  for (int64_t first = patches[0]; first < patches[1]; first += job->span) {
    int64_t ends[3] = {first, least(first + job->span, patches[1]), least(first + 2 * job->span, patches[1])};
    for (int64_t channel = 0; channel < job->plain.in.channels; channel += channels_from(job, channel))
      convolve_block(job, &places, outputs, ends, ends + 1, channel, work);
  }
}

// Fills the rest of the last tile of rows with zeros.
static void clear_rows(Block block, int64_t rows) {
  for (; rows % HEIGHT != 0; rows++)
    for (int64_t vector = 0; vector < block.vectors; vector++)
      for (int64_t point = 0; point < POINTS; point++)
        store(cell_of(block, HEIGHT, rows, vector) + point * HEIGHT * LANES, (vec){0});
}

void VARIANT(correlate_patches)(const OndaPatches *job, int64_t channel, const int64_t outputs[2],
                                const int64_t patches[2], void *weights, void *work) {
  int64_t count = channels_from(job, channel), size = onda_patch_block(BLOCK);
  Block inputs = {work, depth_of(job, count)};
  Places places;
  find_places(&places, job);
  for (int64_t first = patches[0]; first < patches[1]; first += job->span) {
    int64_t ends[3] = {first, least(first + job->span, patches[1]), least(first + 2 * job->span, patches[1])};
    int64_t rows = ends[1] - first;
    spread_inputs(inputs, job, ends, channel, count);
    clear_rows(inputs, rows);
    for (int64_t output = outputs[0], next = 0; output < outputs[1]; output = next) {
      Block sums = columns_of(job, inputs.data + 2 * size, BLOCK, outputs[0], output);
      Block results = {inputs.data + size, sums.vectors};
      next = output + sums.vectors * LANES;
      spread_results(results, job, ends, output);
      clear_rows(results, rows);
      Prefetch later;
      start_list(&later);
      list_share(&later, job, ends + 1, channel, outputs, output, next);
      list_results(&later, job, job->plain.out, next < outputs[1] ? ends : ends + 1,
                   next < outputs[1] ? next : outputs[0]);
      multiply_results(sums, inputs, results, rows, first > patches[0], &later);
      if (ends[1] == patches[1]) join_weights(weights, sums, job, &places, channel, count, output);
    }
  }
}
