// An LSTM over a few columns at a time, whose state stays in the cache from the first step to the last.
#include "kernels/vector/functions.h"
#include "kernels/vector/tiles.h"
#include "kernels/vector/variant.h"

enum { GATES = 4, UNITS = ROWS / GATES };

typedef struct {
  int64_t first, count;
} Columns;

// Where the columns start in one row and step of an array with that many steps.
INLINE real *at(const OndaRecurrence *job, const void *array, int64_t steps, int64_t row, int64_t step, Columns some) {
  return (real *)array + (row * steps + step) * job->columns + some.first;
}

INLINE void read_row(real *to, const real *from, int64_t count) {
  for (int64_t i = 0; i < TILE; i += LANES) store(to + i, load_some(from + i, count - i));
}

INLINE void write_row(real *to, const real *from, int64_t count) {
  for (int64_t i = 0; i < count; i += LANES) store_some(to + i, load(from + i), count - i);
}

// Turns one unit's sums into its gates, and updates its c and h.
INLINE void fire(real sums[GATES][TILE], real *c, real *h, int64_t count) {
  for (int64_t i = 0; i < count; i += LANES) {
    vec gates[GATES];
#pragma GCC unroll 4
    for (int g = 0; g < GATES; g++) {
      gates[g] = g == 2 ? hyperbolic_tangent(load(sums[g] + i)) : sigmoid(load(sums[g] + i));
      store(sums[g] + i, gates[g]);
    }
    vec cell = gates[1] * load(c + i) + gates[0] * gates[2];
    store(c + i, cell);
    store(h + i, gates[3] * hyperbolic_tangent(cell));
  }
}

static void step_units(const OndaRecurrence *job, Columns some, int64_t step, int64_t first, real *work) {
  int64_t hidden = job->hidden, depth = job->inputs + hidden, steps = job->steps;
  real *next = work + depth * TILE, *cells = next + hidden * TILE;
  alignas(64) real sums[ROWS][TILE];
  const real *weights[ROWS];
  for (int r = 0; r < ROWS; r++) {
    int64_t row = r % GATES * hidden + least(first + r / GATES, hidden - 1);
    weights[r] = (const real *)job->weights + row * depth;
    for (int i = 0; i < TILE; i += LANES) store(sums[r] + i, splat(((const real *)job->bias)[row]));
  }
  multiply_some(sums[0], TILE, weights, work, TILE, depth, some.count);
  for (int64_t unit = first; unit < least(first + UNITS, hidden); unit++) {
    real(*own)[TILE] = sums + (unit - first) * GATES, *c = cells + unit * TILE;
    fire(own, c, next + unit * TILE, some.count);
    write_row(at(job, job->out, steps + 1, unit, step, some), next + unit * TILE, some.count);
    for (int g = 0; job->trace && g <= GATES; g++)
      write_row(at(job, job->trace, steps, g * hidden + unit, step, some), g < GATES ? own[g] : c, some.count);
  }
}

// The work holds the step's x and the earlier h, then the new h, then c.
static void run_forward(const OndaRecurrence *job, Columns some, real *work) {
  int64_t hidden = job->hidden, steps = job->steps;
  real *earlier = work + job->inputs * TILE, *next = earlier + hidden * TILE, *cells = next + hidden * TILE;
  for (int64_t unit = 0; unit < hidden; unit++) {
    read_row(next + unit * TILE, at(job, job->state, 2, unit, 0, some), some.count);
    read_row(cells + unit * TILE, at(job, job->state, 2, unit, 1, some), some.count);
  }
  for (int64_t step = 0; step < steps; step++) {
    memcpy(earlier, next, (size_t)hidden * TILE * sizeof(real));
    for (int64_t input = 0; input < job->inputs; input++) {
      const real *row = at(job, job->x, steps, input, step, some);
      read_row(work + input * TILE, row, some.count);
      for (int64_t i = 0; i < TILE; i += LANES) __builtin_prefetch(row + job->columns + i, 0, 2);
    }
    for (int64_t unit = 0; unit < hidden; unit += UNITS) step_units(job, some, step, unit, work);
  }
  for (int64_t unit = 0; unit < hidden; unit++)
    write_row(at(job, job->out, steps + 1, unit, steps, some), cells + unit * TILE, some.count);
}

// The gradient of one unit's sums at a step, from those of its h and c, which becomes that of the earlier c.
static void undo_unit(const OndaRecurrence *job, Columns some, int64_t step, int64_t unit, real *work) {
  int64_t hidden = job->hidden, steps = job->steps, plane = hidden * steps * job->columns;
  real *by_h = work + (GATES * hidden + unit) * TILE, *by_c = by_h + hidden * TILE;
  const real *trace = at(job, job->trace, steps, unit, step, some),
             *grad = at(job, job->out, steps + 1, unit, step, some);
  const real *earlier = step ? trace + GATES * plane - job->columns : at(job, job->state, 2, unit, 1, some);
  for (int64_t i = 0; i < TILE; i += LANES) {
    int64_t left = some.count - i;
    vec in = load_some(trace + i, left), forget = load_some(trace + plane + i, left);
    vec value = load_some(trace + 2 * plane + i, left), out = load_some(trace + 3 * plane + i, left);
    vec squashed = hyperbolic_tangent(load_some(trace + GATES * plane + i, left));
    vec h = load(by_h + i) + load_some(grad + i, left), c = load(by_c + i) + h * out * (1 - squashed * squashed);
    vec sums[GATES] = {c * value * in * (1 - in), c * load_some(earlier + i, left) * forget * (1 - forget),
                       c * in * (1 - value * value), h * squashed * out * (1 - out)};
    store(by_c + i, c * forget);
    for (int g = 0; g < GATES; g++) {
      store(work + (g * hidden + unit) * TILE + i, sums[g]);
      store_some(at(job, job->by_sums, steps, g * hidden + unit, step, some) + i, sums[g], left);
    }
  }
}

// The work holds the gradients of the step's sums, of h, and of c.
static void run_backward(const OndaRecurrence *job, Columns some, real *work) {
  int64_t hidden = job->hidden, steps = job->steps, rows = job->inputs + hidden;
  real *by_h = work + GATES * hidden * TILE, *by_c = by_h + hidden * TILE;
  memset(by_h, 0, (size_t)hidden * TILE * sizeof(real));
  for (int64_t unit = 0; unit < hidden; unit++)
    read_row(by_c + unit * TILE, at(job, job->out, steps + 1, unit, steps, some), some.count);
  for (int64_t step = steps - 1; step >= 0; step--) {
    for (int64_t unit = 0; unit < hidden; unit++) undo_unit(job, some, step, unit, work);
    for (int64_t first = 0; first < rows; first += ROWS) {
      alignas(64) real sums[ROWS][TILE] = {{0}};
      const real *weights[ROWS];
      for (int r = 0; r < ROWS; r++)
        weights[r] = (const real *)job->weights + least(first + r, rows - 1) * GATES * hidden;
      multiply_some(sums[0], TILE, weights, work, TILE, GATES * hidden, some.count);
      for (int64_t row = first; row < least(first + ROWS, rows); row++)
        write_row(row < job->inputs ? at(job, job->x, steps, row, step, some) : by_h + (row - job->inputs) * TILE,
                  sums[row - first], some.count);
    }
  }
  for (int64_t unit = 0; unit < hidden; unit++) {
    write_row(at(job, job->by_state, 2, unit, 0, some), by_h + unit * TILE, some.count);
    write_row(at(job, job->by_state, 2, unit, 1, some), by_c + unit * TILE, some.count);
  }
}

// A last tile of one vector would multiply at half the speed, so the columns are shared evenly.
INLINE int64_t even_width(int64_t count) {
  int64_t share = (count + TILE - 1) / TILE * LANES;
  return (count + share - 1) / share * LANES;
}

void VARIANT(lstm)(const OndaRecurrence *job, int64_t first, int64_t count, void *work) {
  for (int64_t done = 0, width = even_width(count); done < count; done += width)
    run_forward(job, (Columns){first + done, least(width, count - done)}, work);
}

void VARIANT(lstm_backward)(const OndaRecurrence *job, int64_t first, int64_t count, void *work) {
  for (int64_t done = 0, width = even_width(count); done < count; done += width)
    run_backward(job, (Columns){first + done, least(width, count - done)}, work);
}
