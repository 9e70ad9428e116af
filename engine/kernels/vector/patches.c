// Convolution of planes by Winograd's F(m x m, r x r), with m + r = 7: a patch of 6 x 6 inputs gives m x m results from
// 36 products. The input, the weights and the result are each taken to or from the points 0, ±A, ±B and infinity, in
// blocks whose lanes are channels. Blocks are made as they are needed, so nothing large is stored.
#include "kernels/vector/tiles.h"
#include "kernels/vector/variant.h"

enum { SIDE = ONDA_PATCH_SIDE, POINTS = SIDE * SIDE, BLOCK = ONDA_PATCH_BLOCK, HEIGHT = ONDA_PATCH_ROWS };
enum { STRIP = 64, WIDE = LANES == 16 ? 4 : 2 }; // results along a run of patches, and vectors across a tile of sums

// They round about four times less than 1 and 2 would.
static const real A = 0.625F, B = 1.5F;

// [POINTS, rows, width]. A cache line between the points keeps them out of each other's sets.
typedef struct {
  real *data;
  int64_t width, gap;
} Block;

INLINE int64_t whole_vectors(int64_t count) { return (count + LANES - 1) / LANES * LANES; }

INLINE Block block_at(const void *work, int64_t place, int64_t rows, int64_t width) {
  rows = (rows + HEIGHT - 1) / HEIGHT * HEIGHT;
  return (Block){(real *)work + place, width, rows * width + ONDA_MOST_LANES};
}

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

// From a square of `side` x `side` vectors, whose rows are `step` apart, to one place at each point of a block.
INLINE void evaluate_square(real *to, int64_t gap, const vec *from, int64_t step, int side) {
  vec rows[SIDE][SIDE];
#pragma GCC unroll 5
  for (int i = 0; i < side; i++) evaluate(rows[i], from + i * step, side);
#pragma GCC unroll 6
  for (int j = 0; j < SIDE; j++) {
    vec column[SIDE], values[SIDE];
#pragma GCC unroll 5
    for (int i = 0; i < side; i++) column[i] = rows[i][j];
    evaluate(values, column, side);
#pragma GCC unroll 6
    for (int i = 0; i < SIDE; i++) store(to + (j * SIDE + i) * gap, values[i]);
  }
}

INLINE void join_square(vec *to, int64_t step, const real *from, int64_t gap, int side) {
  vec columns[SIDE][SIDE];
#pragma GCC unroll 6
  for (int j = 0; j < SIDE; j++) {
    vec values[SIDE];
#pragma GCC unroll 6
    for (int i = 0; i < SIDE; i++) values[i] = load(from + (j * SIDE + i) * gap);
    join(columns[j], values, side);
  }
#pragma GCC unroll 5
  for (int i = 0; i < side; i++) {
    vec row[SIDE];
#pragma GCC unroll 6
    for (int j = 0; j < SIDE; j++) row[j] = columns[j][i];
    join(to + i * step, row, side);
  }
}

// `count` squares, `apart` vectors from each other, to or from as many rows of a block.
#define SQUARES(side) \
  static void evaluate_##side(Block to, vec *squares, int64_t step, int64_t apart, int64_t count) { \
    for (int64_t i = 0; i < count; i++) \
      evaluate_square(to.data + i * to.width, to.gap, squares + i * apart, step, side); \
  } \
  static void join_##side(Block from, vec *squares, int64_t step, int64_t apart, int64_t count) { \
    for (int64_t i = 0; i < count; i++) \
      join_square(squares + i * apart, step, from.data + i * from.width, from.gap, side); \
  }
SQUARES(2)
SQUARES(3)
SQUARES(4)
SQUARES(5)

typedef void (*Squares)(Block block, vec *squares, int64_t step, int64_t apart, int64_t count);
static const Squares evaluators[SIDE] = {[2] = evaluate_2, evaluate_3, evaluate_4, evaluate_5};
static const Squares joiners[SIDE] = {[2] = join_2, join_3, join_4, join_5};

INLINE Block from_cell(Block block, int64_t row, int64_t column) {
  return (Block){block.data + row * block.width + column, block.width, block.gap};
}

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
    int64_t some = count > i ? least(count - i, LANES) : 0;
#pragma GCC unroll 16
    for (int lane = 0; lane < LANES; lane++) {
      square[lane] = lane < planes ? load_some(from + lane * plane + i, some) : (vec){0};
      __builtin_prefetch(from + (lane + LANES) * plane + i, 0, 2);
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

INLINE Run find_run(const OndaPatches *job, int64_t patch, int64_t end) {
  int64_t side = SIDE + 1 - job->side, line = patch / job->across, column = patch % job->across;
  return (Run){line / job->down, line % job->down * side, column * side,
               least(least(job->across - column, end - patch), STRIP / side)};
}

// Every `step`th element of a line from `start` on, with zeros outside the line.
INLINE vec load_line(const real *line, int64_t start, int64_t width, int64_t step) {
  vec parts[2];
  for (int64_t i = 0; i < step; i++, start += LANES) {
    int64_t low = least(start < 0 ? -start : 0, LANES), high = least(width - start, LANES);
    parts[i] = high - low == LANES ? load(line + start) : load_between(line + start, low, high > low ? high : low);
  }
  return step == 1 ? parts[0] : alternate(parts[0], parts[1], false);
}

// strip[i][x + lane], down the columns from (y, x) in each of some planes. Its squares are still to be turned.
INLINE void spread_columns(vec strip[SIDE][STRIP + LANES], const OndaWindows *in, const real *planes, int64_t count,
                           const int64_t corner[2], int64_t columns, int64_t step) {
  int64_t plane = in->height * in->width;
  for (int64_t lane = 0; lane < LANES; lane++, planes += plane) {
    for (int64_t x = 0; x < columns; x += LANES) {
      vec d[SIDE], values[SIDE];
#pragma GCC unroll 6
      for (int i = 0; i < SIDE; i++) {
        int64_t y = corner[0] + i * step;
        const real *line = planes + y * in->width;
        d[i] = lane < count && y >= 0 && y < in->height ? load_line(line, corner[1] + x * step, in->width, step)
                                                        : (vec){0};
        __builtin_prefetch(line + corner[1] + x * step + LANES * plane, 0, 2);
        if (step == 2) __builtin_prefetch(line + corner[1] + x * step + LANES + LANES * plane, 0, 2);
      }
      spread(values, d);
#pragma GCC unroll 6
      for (int i = 0; i < SIDE; i++) strip[i][x + lane] = values[i];
    }
  }
}

// Rows are patches, and columns are `count` channels in each phase of the stride.
static void spread_inputs(Block to, const OndaPatches *job, const int64_t patches[2], int64_t first, int64_t count) {
  const OndaWindows *in = &job->plain.in;
  int64_t side = SIDE + 1 - job->side, step = in->step[0];
  vec strip[SIDE][STRIP + LANES];
  Run run;
  for (int64_t patch = patches[0]; patch < patches[1]; patch += run.count) {
    run = find_run(job, patch, patches[1]);
    int64_t columns = (run.count - 1) * side + SIDE;
    for (int64_t column = 0; column < to.width; column += LANES) {
      int64_t phase = column / whole_vectors(count), channel = column % whole_vectors(count);
      int64_t corner[2] = {run.y * step + job->corner[0] + phase / step, run.x * step + job->corner[1] + phase % step};
      const real *planes =
          (const real *)in->data + (run.item * in->channels + first + channel) * in->height * in->width;
      if (step == 1)
        spread_columns(strip, in, planes, count - channel, corner, columns, 1);
      else
        spread_columns(strip, in, planes, count - channel, corner, columns, 2);
      for (int i = 0; i < SIDE; i++) {
        for (int64_t x = 0; x < columns; x += LANES) turn_square(strip[i] + x);
        real *cell = from_cell(to, patch - patches[0], column).data + i * to.gap;
        for (int64_t p = 0; p < run.count; p++, cell += to.width) {
          vec values[SIDE];
          spread(values, strip[i] + p * side);
#pragma GCC unroll 6
          for (int64_t j = 0; j < SIDE; j++) store(cell + j * SIDE * to.gap, values[j]);
        }
      }
    }
  }
}

enum { MOST_TAPS = 4 * ONDA_PATCH_TAPS * ONDA_PATCH_TAPS };

// Rows are as the inputs' columns, and columns are outputs from `output`.
static void spread_weights(Block to, const OndaPatches *job, int64_t first, int64_t count, int64_t output) {
  const OndaWindows *in = &job->plain.in;
  int64_t depth = in->channels * in->taps, area = (int64_t)job->side * job->side, padded = whole_vectors(count);
  vec taps[LANES * MOST_TAPS], squares[LANES * ONDA_PATCH_TAPS * ONDA_PATCH_TAPS];
  for (int64_t channel = 0; channel < padded; channel += LANES) {
    for (int64_t column = 0; column < to.width; column += LANES) {
      turn_in(taps, (const real *)job->plain.weights + (output + column) * depth + (first + channel) * in->taps, depth,
              job->plain.outputs - output - column, least(count - channel, LANES) * in->taps, LANES * in->taps);
      for (int64_t phase = 0; phase < in->step[0] * in->step[1]; phase++) {
        for (int64_t i = 0; i < area; i++) {
          int64_t tap = job->taps[phase][i];
          for (int64_t c = 0; c < LANES; c++) squares[c * area + i] = tap < 0 ? (vec){0} : taps[c * in->taps + tap];
        }
        evaluators[job->side](from_cell(to, phase * padded + channel, column), squares, job->side, area, LANES);
      }
    }
  }
}

static void join_weights(real *weights, Block from, const OndaPatches *job, int64_t first, int64_t count,
                         int64_t output) {
  const OndaWindows *in = &job->plain.in;
  int64_t depth = in->channels * in->taps, area = (int64_t)job->side * job->side, padded = whole_vectors(count);
  vec taps[LANES * MOST_TAPS], squares[LANES * ONDA_PATCH_TAPS * ONDA_PATCH_TAPS];
  for (int64_t column = 0; column < from.width; column += LANES) {
    for (int64_t channel = 0; channel < padded; channel += LANES) {
      for (int64_t phase = 0; phase < in->step[0] * in->step[1]; phase++) {
        joiners[job->side](from_cell(from, phase * padded + channel, column), squares, job->side, area, LANES);
        for (int64_t i = 0; i < area; i++)
          for (int64_t c = 0, tap = job->taps[phase][i]; tap >= 0 && c < LANES; c++)
            taps[c * in->taps + tap] = squares[c * area + i];
      }
      real *to = weights + (output + column) * depth + (first + channel) * in->taps;
      for (int64_t i = 0, end = least(count - channel, LANES) * in->taps; i < end; i += LANES) {
        turn_square(taps + i);
        for (int64_t lane = 0; lane < least(job->plain.outputs - output - column, LANES); lane++)
          store_some(to + lane * depth + i, taps[i + lane], end - i);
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
    run = find_run(job, patch, patches[1]);
    for (int64_t column = 0; column < to.width; column += LANES) {
      const real *planes = (const real *)plain->out + (run.item * plain->outputs + output + column) * plain->plane;
      for (int64_t i = 0; i < side; i++)
        turn_in(strip[i], planes + (run.y + i) * width + run.x, plain->plane, plain->outputs - output - column,
                run.y + i < job->rows ? least(width - run.x, run.count * side) : 0, run.count * side);
      evaluators[side](from_cell(to, patch - patches[0], column), strip[0], STRIP, side, run.count);
    }
  }
}

// Finishes and stores `count` results along one line of a plane, from every LANES-th vector.
INLINE void finish_line(const OndaConvolution *job, int64_t at, real bias, const vec *from, int64_t count) {
  real *to = (real *)job->out + at;
  int64_t step = job->out_step[1];
  for (int64_t x = 0; x < count; x += LANES) {
    vec value = from[x] + bias;
    if (job->condition) {
      value += load_some((const real *)job->condition + at + x, count - x);
      __builtin_prefetch((const real *)job->condition + at + x + LANES * job->plane, 0, 2);
    }
    if (job->activation == ONDA_RELU) value = pick(value <= 0, splat(0), value);
    __builtin_prefetch(to + x * step + LANES * job->plane, 1, 2);
    if (step == 1)
      store_some(to + x, value, count - x);
    else
      for (int64_t i = 0; i < least(count - x, LANES); i++) to[(x + i) * step] = value[i];
  }
}

static void join_results(Block from, const OndaPatches *job, const int64_t patches[2], int64_t output) {
  const OndaConvolution plain = job->plain;
  int64_t side = SIDE + 1 - job->side;
  vec strip[SIDE - 1][STRIP] = {0};
  Run run;
  for (int64_t patch = patches[0]; patch < patches[1]; patch += run.count) {
    run = find_run(job, patch, patches[1]);
    int64_t rows = least(job->rows - run.y, side), count = least(plain.in.columns - run.x, run.count * side);
    for (int64_t column = 0; column < from.width; column += LANES) {
      joiners[side](from_cell(from, patch - patches[0], column), strip[0], STRIP, side, run.count);
      for (int64_t i = 0; i < rows; i++)
        for (int64_t x = 0; x < count; x += LANES) turn_square(strip[i] + x);
      for (int64_t lane = 0, own = output + column; lane < LANES && own < plain.outputs; lane++, own++) {
        int64_t at =
            (run.item * plain.outputs + own) * plain.plane + run.y * plain.out_step[0] + run.x * plain.out_step[1];
        real bias = plain.bias ? ((const real *)plain.bias)[own] : 0;
        for (int64_t i = 0; i < rows; i++)
          finish_line(&plain, at + i * plain.out_step[0], bias, strip[i] + lane, count);
      }
    }
  }
}

// sums[r] (+)= a[r * steps[0] + k * steps[1]] * b[k] over k, for HEIGHT rows. `sums` and `b` are `width` wide.
// The cache is asked for one line from `next` on at each k.
INLINE void multiply_rows(real *to, const real *a, const int64_t steps[2], const real *b, int64_t width, int64_t depth,
                          bool adds, const real *next, int vectors) {
  vec sums[HEIGHT][WIDE];
#pragma GCC unroll 24
  for (int64_t i = 0; i < (int64_t)HEIGHT * vectors; i++) sums[i / vectors][i % vectors] = (vec){0};
  int64_t down = steps[0], along = steps[1];
#pragma GCC unroll 2
  for (int64_t k = 0; k < depth; k++, a += along, b += width) {
    vec row[WIDE];
#pragma GCC unroll 4
    for (int64_t v = 0; v < vectors; v++) row[v] = load(b + v * LANES);
    __builtin_prefetch(next + k * ONDA_MOST_LANES);
#pragma GCC unroll 6
    for (int64_t r = 0; r < HEIGHT; r++) {
      vec factor = a[r * down] - (vec){0};
#pragma GCC unroll 4
      for (int v = 0; v < vectors; v++) sums[r][v] += factor * row[v];
    }
  }
#pragma GCC unroll 24
  for (int64_t i = 0; i < (int64_t)HEIGHT * vectors; i++) {
    real *cell = to + i / vectors * width + i % vectors * LANES;
    store(cell, adds ? load(cell) + sums[i / vectors][i % vectors] : sums[i / vectors][i % vectors]);
  }
}

// At each point, sums (+)= a x b; or with `turned`, the transpose of a.
static void multiply_blocks(Block sums, Block a, Block b, int64_t rows, int64_t depth, bool turned, bool adds) {
  int64_t steps[2] = {turned ? 1 : a.width, turned ? a.width : 1};
  for (int point = 0; point < POINTS; point++, sums.data += sums.gap, a.data += a.gap, b.data += b.gap) {
    const real *next = b.data + b.gap;
    for (int64_t row = 0; row < rows; row += HEIGHT) {
      for (int64_t column = 0, left = b.width / LANES; left > 0; next += depth * ONDA_MOST_LANES) {
        real *to = sums.data + row * sums.width + column;
        const real *factors = a.data + row * steps[0];
        int64_t vectors = left >= WIDE ? WIDE : least(left, 2);
        if (next >= b.data + 2 * b.gap) next = a.data + a.gap;
        if (vectors == WIDE)
          multiply_rows(to, factors, steps, b.data + column, b.width, depth, adds, next, WIDE);
        else if (vectors == 1)
          multiply_rows(to, factors, steps, b.data + column, b.width, depth, adds, next, 1);
        else
          multiply_rows(to, factors, steps, b.data + column, b.width, depth, adds, next, 2);
        column += vectors * LANES;
        left -= vectors;
      }
    }
  }
}

INLINE int64_t phases_of(const OndaPatches *job) { return job->plain.in.step[0] * job->plain.in.step[1]; }

INLINE int64_t width_from(const OndaPatches *job, int64_t output) {
  return whole_vectors(least(job->plain.outputs - output, BLOCK));
}

// Where a block of the weights is kept, if they are.
INLINE int64_t kept_place(const OndaPatches *job, int64_t channel, int64_t output) {
  return (channel * phases_of(job) / BLOCK * ((job->plain.outputs + BLOCK - 1) / BLOCK) + output / BLOCK) *
         onda_patch_block(BLOCK);
}

void VARIANT(keep_patch_weights)(const OndaPatches *job, int64_t channel, int64_t output) {
  int64_t count = least(job->plain.in.channels - channel, BLOCK / phases_of(job));
  Block kept = block_at(job->kept, kept_place(job, channel, output), phases_of(job) * whole_vectors(count),
                        width_from(job, output));
  spread_weights(kept, job, channel, count, output);
}

void VARIANT(convolve_patches)(const OndaPatches *job, const int64_t outputs[2], const int64_t patches[2], void *work) {
  int64_t rows = patches[1] - patches[0], size = onda_patch_block(rows), channels = job->plain.in.channels;
  for (int64_t channel = 0, count = 0; channel < channels; channel += count) {
    count = least(channels - channel, BLOCK / phases_of(job));
    int64_t depth = phases_of(job) * whole_vectors(count), place = onda_patch_block(BLOCK) + size;
    Block inputs = block_at(work, onda_patch_block(BLOCK), rows, depth);
    spread_inputs(inputs, job, patches, channel, count);
    for (int64_t output = outputs[0]; output < outputs[1]; output += BLOCK, place += count < channels ? size : 0) {
      int64_t width = width_from(job, output);
      Block sums = block_at(work, place, rows, width);
      Block weights = job->kept ? block_at(job->kept, kept_place(job, channel, output), depth, width)
                                : block_at(work, 0, depth, width);
      if (!job->kept) spread_weights(weights, job, channel, count, output);
      multiply_blocks(sums, inputs, weights, rows, depth, false, channel > 0);
      if (channel + count == channels) join_results(sums, job, patches, output);
    }
  }
}

void VARIANT(correlate_patches)(const OndaPatches *job, int64_t channel, const int64_t outputs[2],
                                const int64_t patches[2], void *weights, void *work) {
  int64_t count = least(job->plain.in.channels - channel, BLOCK / phases_of(job)), size = onda_patch_block(BLOCK);
  int64_t depth = phases_of(job) * whole_vectors(count);
  for (int64_t first = patches[0]; first < patches[1]; first += job->span) {
    int64_t some[2] = {first, least(first + job->span, patches[1])}, rows = some[1] - first, place = 2 * size;
    Block inputs = block_at(work, 0, rows, depth);
    spread_inputs(inputs, job, some, channel, count);
    for (int64_t output = outputs[0]; output < outputs[1]; output += BLOCK, place += size) {
      int64_t width = width_from(job, output);
      Block results = block_at(work, size, rows, width), sums = block_at(work, place, depth, width);
      spread_results(results, job, some, output);
      multiply_blocks(sums, inputs, results, depth, rows, true, first > patches[0]);
      if (some[1] == patches[1]) join_weights(weights, sums, job, channel, count, output);
    }
  }
}
