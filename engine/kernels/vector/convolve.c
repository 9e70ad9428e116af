// Direct convolution. A small panel of windows is gathered, and multiplied while it is in the cache.
#include "kernels/vector/functions.h"
#include "kernels/vector/tiles.h"
#include "kernels/vector/variant.h"

// `count` elements of one row of the windows, from the start of a line of the input that holds `inside` of them.
typedef struct {
  int64_t to, count, before, inside, from;
} Run;

// With few channels, true divisions would take as long as the gathering.
INLINE int64_t steps_in(int64_t count, int64_t step) { return step <= 2 ? count >> (step - 1) : count / step; }

INLINE Run find_run(const OndaWindows *in, int64_t tap, int64_t y, int64_t x, int64_t to, int64_t left) {
  int64_t step = in->step[1], line = y * in->step[0] + in->offsets[tap][0], start = x * step + in->offsets[tap][1];
  Run run = {to, least(left, in->columns - x), 0, 0, 0};
  if (line < 0 || line >= in->height || start >= in->width) return run;
  run.before = start < 0 ? least(steps_in(step - 1 - start, step), run.count) : 0;
  run.inside = least(steps_in(in->width - 1 - start, step) + 1, run.count) - run.before;
  run.from = line * in->width + start + run.before * step;
  return run;
}

INLINE void clear_vectors(real *to, const real *end, int64_t gap) {
  for (; to < end; to += gap) store(to, (vec){0});
}

// Some lanes of one vector in each channel, from every `step`th element. The other lanes become 0 unless it `joins`.
INLINE void fill_vectors(real *to, const real *end, int64_t gap, const real *from, int64_t plane, int64_t step,
                         const int64_t lanes[2], bool joins) {
  int64_t low = lanes[0], high = lanes[1];
  if (step == 1) {
    for (; to < end; to += gap, from += plane) {
      store(to, joins ? load(to) + load_between(from, low, high) : load_between(from, low, high));
      __builtin_prefetch(from + ONDA_RUN, 0, 2);
    }
  } else if (step == 2) {
    int64_t first = 2 * low, last = 2 * high - 1;
    for (; to < end; to += gap, from += plane) {
      vec a = load_between(from, least(first, LANES), least(last, LANES));
      vec b = load_between(from + LANES, first - least(first, LANES), last - least(last, LANES));
      store(to, joins ? load(to) + alternate(a, b, false) : alternate(a, b, false));
      __builtin_prefetch(from + ONDA_RUN, 0, 2);
    }
  } else {
    for (; to < end; to += gap, from += plane) {
      if (!joins) store(to, (vec){0});
      for (int64_t i = low; i < high; i++) to[i] = from[i * step];
    }
  }
}

// Whole rows, from every element or every other. Nothing is read past the last one that is wanted.
INLINE void fill_rows(real *to, const real *end, int64_t gap, const real *from, int64_t plane, int64_t width,
                      int64_t step) {
  for (; to < end; to += gap, from += plane) {
#pragma GCC unroll 6
    for (int64_t i = 0; i < width; i += LANES) {
      const real *at = from + i * step;
      store(to + i,
            step == 1 ? load(at) : alternate(load(at), load_some(at + LANES, 2 * (width - i) - LANES - 1), false));
      __builtin_prefetch(at + (width + LANES) * step, 0, 2);
    }
  }
}

// panel[row - rows[0], i] = windows[row, first + i], with zeros from `count` up to `width`.
INLINE void gather(real *panel, int64_t width, const OndaWindows *in, const int64_t rows[2], int64_t first,
                   int64_t count) {
  int64_t plane = in->height * in->width, taps = in->taps, step = in->step[1];
  if (taps == 0) return; // a phase of a transposed convolution may have none
  int64_t y = first / in->columns, x = first % in->columns, tap = rows[0] % taps;
  const real *channel = (const real *)in->data + rows[0] / taps * plane;
  for (int64_t row = rows[0]; row < least(rows[0] + taps, rows[1]); row++, tap++) {
    if (tap == taps) {
      tap = 0;
      channel += plane;
    }
    real *top = panel + (row - rows[0]) * width, *end = panel + (rows[1] - rows[0]) * width;
    Run run = find_run(in, tap, y, x, 0, count);
    if (run.inside == width && step <= 2) {
      const real *from = channel + run.from;
      if (step == 1)
        fill_rows(top, end, taps * width, from, plane, width, 1);
      else
        fill_rows(top, end, taps * width, from, plane, width, 2);
      continue;
    }
    int64_t filled = 0; // whole vectors that hold something by now
    for (int64_t done = 0, line = y; done < count; done += run.count, line++) {
      if (done > 0) run = find_run(in, tap, line, 0, done, count - done);
      int64_t low = done + run.before, high = low + run.inside;
      for (int64_t at = low / LANES * LANES; at < high && run.inside > 0; at += LANES) {
        for (; filled < at; filled += LANES) clear_vectors(top + filled, end, taps * width);
        fill_vectors(top + at, end, taps * width, channel + run.from + (at - low) * step, plane, step,
                     (int64_t[]){low > at ? low - at : 0, least(high - at, LANES)}, filled > at);
        filled = at + LANES;
      }
    }
    for (; filled < width; filled += LANES) clear_vectors(top + filled, end, taps * width);
  }
}

// Where a tile of positions falls in the condition's frames and in the output.
typedef struct {
  int64_t first, count;
  int64_t frame; // or -1 where the tile spans several
  int64_t place; // or -1 where its elements are not adjacent
} Tile;

INLINE int64_t place_of(const OndaConvolution *job, int64_t position) {
  return position / job->in.columns * job->out_step[0] + position % job->in.columns * job->out_step[1];
}

INLINE void start_row(real *row, const OndaConvolution *job, const Tile *tile, int64_t output) {
  real level = job->bias ? ((const real *)job->bias)[output] : 0;
  const real *frames = job->condition ? (const real *)job->condition + output * job->frames : NULL;
  bool each = frames && job->hold == 1;
  if (frames && !each && tile->frame >= 0) level += frames[tile->frame];
  for (int64_t i = 0; i < TILE; i += LANES) {
    store(row + i, level + (each ? load_some(frames + tile->first + i, tile->count - i) : (vec){0}));
    if (each) __builtin_prefetch(frames + tile->first + i + TILE + LANES, 0, 2);
  }
  if (frames && !each && tile->frame < 0)
    for (int64_t i = 0; i < tile->count; i++) row[i] += frames[(tile->first + i) / job->hold];
}

INLINE void store_row(real *plane, const OndaConvolution *job, const Tile *tile, const real *row) {
  if (tile->place >= 0) {
    for (int64_t i = 0; i < TILE; i += LANES) {
      store_some(plane + tile->place + i, load(row + i), tile->count - i);
      __builtin_prefetch(plane + tile->place + i + TILE + LANES, 1, 2);
    }
    return;
  }
  real *line = plane + tile->first / job->in.columns * job->out_step[0];
  for (int64_t i = 0, x = tile->first % job->in.columns; i < tile->count; i++, x++) {
    if (x == job->in.columns) {
      x = 0;
      line += job->out_step[0];
    }
    line[x * job->out_step[1]] = row[i];
  }
}

// A gated tile holds the gates of its first ROWS / 2 rows in the others.
static void convolve_tile(const OndaConvolution *job, const Tile *tile, const real *panel, int64_t first,
                          int64_t count) {
  alignas(64) real sums[ROWS][TILE];
  const real *weights[ROWS];
  bool gated = job->activation == ONDA_GATED;
  int64_t depth = job->in.channels * job->in.taps;
  for (int r = 0; r < ROWS; r++) {
    int64_t output = first + least(gated ? r % (ROWS / 2) : r, count - 1) + (gated && r >= ROWS / 2 ? job->outputs : 0);
    weights[r] = (const real *)job->weights + output * depth;
    start_row(sums[r], job, tile, output);
  }
  multiply_some(sums[0], TILE, weights, panel, TILE, depth, tile->count);
  for (int r = 0; r < count; r++) {
    real *row = sums[r], *gates = sums[(r + ROWS / 2) % ROWS];
    for (int i = 0; i < TILE && job->activation != ONDA_LINEAR; i += LANES) {
      vec value = load(row + i);
      if (gated) store(gates + i, sigmoid(load(gates + i)));
      store(row + i, gated ? hyperbolic_tangent(value) * load(gates + i) : pick(value <= 0, splat(0), value));
    }
    store_row((real *)job->out + (first + r) * job->plane, job, tile, row);
    if (job->gates) store_row((real *)job->gates + (first + r) * job->plane, job, tile, gates);
  }
}

void VARIANT(convolve)(const OndaConvolution *job, const int64_t outputs[2], const int64_t positions[2], void *work) {
  int64_t rows[2] = {0, job->in.channels * job->in.taps}, height = job->activation == ONDA_GATED ? ROWS / 2 : ROWS;
  for (int64_t first = positions[0]; first < positions[1]; first += TILE) {
    int64_t last = least(first + TILE, positions[1]) - 1;
    Tile tile = {first, last + 1 - first, -1, place_of(job, first)};
    if (job->condition && first / job->hold == last / job->hold) tile.frame = first / job->hold;
    if (job->out_step[1] != 1 || place_of(job, last) - tile.place != last - first) tile.place = -1;
    gather(work, TILE, &job->in, rows, first, tile.count);
    for (int64_t output = outputs[0]; output < outputs[1]; output += height)
      convolve_tile(job, &tile, work, output, least(height, outputs[1] - output));
  }
}

// to[p, o] = grad[o * plane + p], for TILE outputs from the first, of which `outputs` exist.
INLINE void turn_gradient(real *to, const real *grad, int64_t plane, int64_t outputs, int64_t count) {
  for (int64_t o = 0; o < least(outputs, TILE); o += LANES) {
    for (int64_t p = 0; p < count; p += LANES) {
      vec square[LANES];
#pragma GCC unroll 16
      for (int i = 0; i < LANES; i++) {
        square[i] = o + i < outputs ? load_some(grad + (o + i) * plane + p, count - p) : splat(0);
        if (o + i < outputs) __builtin_prefetch(grad + (o + i) * plane + p + ONDA_RUN + LANES, 0, 2);
      }
      transpose(square);
#pragma GCC unroll 16
      for (int i = 0; i < LANES; i++) store(to + (p + i) * TILE + o, square[i]);
    }
  }
}

void VARIANT(correlate)(const OndaWindows *in, const int64_t rows[2], const int64_t positions[2], const void *grad,
                        int64_t outputs, int64_t plane, void *sums, int64_t width, void *work) {
  alignas(64) real turned[ONDA_RUN * TILE];
  int64_t height = rows[1] - rows[0];
  for (int64_t first = positions[0]; first < positions[1]; first += ONDA_RUN) {
    int64_t count = least(ONDA_RUN, positions[1] - first);
    gather(work, ONDA_RUN, in, rows, first, count);
    for (int64_t output = 0; output < outputs; output += TILE) {
      turn_gradient(turned, (const real *)grad + output * plane + first, plane, outputs - output, count);
      for (int64_t row = 0; row < height; row += ROWS) {
        const real *windows[ROWS];
        for (int r = 0; r < ROWS; r++) windows[r] = (const real *)work + least(row + r, height - 1) * ONDA_RUN;
        multiply_some((real *)sums + row * width + output, width, windows, turned, TILE, count, outputs - output);
      }
    }
  }
}

void VARIANT(activation_backward)(void *by_value, void *by_gate, const void *grad, const void *out, const void *gates,
                                  int64_t count) {
  for (int64_t i = 0; i < count; i += LANES) {
    vec after = load_some((const real *)grad + i, count - i), y = load_some((const real *)out + i, count - i);
    if (!gates) {
      store_some((real *)by_value + i, pick(y <= 0, splat(0), after), count - i);
      continue;
    }
    vec gate = load_some((const real *)gates + i, count - i), value = y / pick(gate == 0, splat(1), gate);
    store_some((real *)by_value + i, after * (gate - y * value), count - i);
    store_some((real *)by_gate + i, after * y * (1 - gate), count - i);
  }
}
