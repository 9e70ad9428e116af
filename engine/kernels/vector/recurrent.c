// An LSTM over a few columns at a time, whose state stays in the cache from the first step to the last.
#include "kernels/vector/scheduled.h"

#include "kernels/vector/gates.h"
#include "kernels/vector/prefetch.h"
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
  for (int64_t i = 0; i < count; i += LANES) store(to + i, load_some(from + i, count - i));
}

INLINE void write_row(real *to, const real *from, int64_t count) {
  for (int64_t i = 0; i < count; i += LANES) store_some(to + i, load(from + i), count - i);
}

// Turns one unit's sums into its gates, and updates its c and h. The last tanh waits on all the gates, so it has a loop
// of its own, in which the vectors overlap.
INLINE void fire(real *sums, const real bias[GATES], real *c, real *h, int64_t count) {
  for (int64_t i = 0; i < count; i += LANES) {
    vec gates[GATES];
#pragma GCC unroll 4
    for (int64_t g = 0; g < GATES; g++) {
      vec sum = load(sums + g * ONDA_RUN + i) + bias[g];
      gates[g] = g == 2 ? gate_tanh(sum) : gate_sigmoid(sum);
    }
#pragma GCC unroll 4
    for (int64_t g = 0; g < GATES; g++) store(sums + g * ONDA_RUN + i, gates[g]);
    store(c + i, gates[1] * load(c + i) + gates[0] * gates[2]);
  }
  for (int64_t i = 0; i < count; i += LANES)
    store(h + i, load(sums + 3 * (int64_t)ONDA_RUN + i) * gate_tanh(load(c + i)));
}

// The work holds the step's x and the earlier h as [tiles, inputs + hidden, TILE], then rows of the new h and of c.
static void step_units(const OndaRecurrence *job, Columns some, int64_t step, int64_t first, real *work,
                       Prefetch *later) {
  int64_t hidden = job->hidden, depth = job->inputs + hidden, steps = job->steps;
  real *next = work + depth * ONDA_RUN, *cells = next + hidden * ONDA_RUN;
  alignas(64) real sums[ROWS * ONDA_RUN];
  real bias[ROWS];
  const real *weights[ROWS];
  for (int r = 0; r < ROWS; r++) {
    int64_t row = r % GATES * hidden + least(first + r / GATES, hidden - 1);
    weights[r] = (const real *)job->weights + row * depth;
    bias[r] = ((const real *)job->bias)[row];
  }
  for (int64_t done = 0, count = 0; done < some.count; done += count, work += depth * TILE) {
    count = tile_of(some.count - done);
    prefetch_share(later);
    multiply_some(sums + done, ONDA_RUN, weights, work, TILE, depth, count, false);
  }
  for (int64_t unit = first; unit < least(first + UNITS, hidden); unit++) {
    real *own = sums + (unit - first) * GATES * ONDA_RUN, *c = cells + unit * ONDA_RUN;
    fire(own, bias + (unit - first) * GATES, c, next + unit * ONDA_RUN, some.count);
    write_row(at(job, job->out, steps + 1, unit, step, some), next + unit * ONDA_RUN, some.count);
    for (int64_t g = 0; job->trace && g <= GATES; g++)
      write_row(at(job, job->trace, steps, g * hidden + unit, step, some), g < GATES ? own + g * ONDA_RUN : c,
                some.count);
  }
}

// Deals a row out to its place in each of the tiles, which are `gap` apart.
INLINE void deal_row(real *to, int64_t gap, const real *from, int64_t columns) {
  for (int64_t count = 0; columns > 0; columns -= count, from += count, to += gap) {
    count = tile_of(columns);
    read_row(to, from, count);
  }
}

// Some rows at one step of an array with that many steps.
INLINE void list_step(Prefetch *later, const OndaRecurrence *job, const void *array, int64_t steps, int64_t rows,
                      int64_t step, Columns some) {
  if (array && step < steps)
    add_region(later, (Region){at(job, array, steps, 0, step, some), some.count, rows, steps * job->columns, 1});
}

void VARIANT(lstm)(const OndaRecurrence *job, int64_t first, int64_t count, void *work) {
  Columns some = {first, count};
  int64_t hidden = job->hidden, steps = job->steps, depth = job->inputs + hidden;
  real *tiles = work, *next = tiles + depth * ONDA_RUN, *cells = next + hidden * ONDA_RUN;
  for (int64_t unit = 0; unit < hidden; unit++) {
    read_row(next + unit * ONDA_RUN, at(job, job->state, 2, unit, 0, some), count);
    read_row(cells + unit * ONDA_RUN, at(job, job->state, 2, unit, 1, some), count);
  }
  for (int64_t step = 0; step < steps; step++) {
    for (int64_t row = 0; row < depth; row++)
      deal_row(tiles + row * TILE, depth * TILE,
               row < job->inputs ? at(job, job->x, steps, row, step, some) : next + (row - job->inputs) * ONDA_RUN,
               count);
    Prefetch later;
    start_list(&later);
    list_step(&later, job, job->out, steps + 1, hidden, step + 1, some);
    list_step(&later, job, job->trace, steps, (GATES + 1) * hidden, step + 1, some);
    list_step(&later, job, job->x, steps, job->inputs, step + 1, some);
    share_out(&later, (hidden + UNITS - 1) / UNITS * ((count + TILE - 1) / TILE));
    for (int64_t unit = 0; unit < hidden; unit += UNITS) step_units(job, some, step, unit, work, &later);
  }
  for (int64_t unit = 0; unit < hidden; unit++)
    write_row(at(job, job->out, steps + 1, unit, steps, some), cells + unit * ONDA_RUN, count);
}

// The gradient of one unit's sums at a step, from those of its h and c, which becomes that of the earlier c.
static void undo_unit(const OndaRecurrence *job, Columns some, int64_t step, int64_t unit, real *work) {
  int64_t hidden = job->hidden, steps = job->steps, plane = hidden * steps * job->columns;
  real *by_h = work + (GATES * hidden + unit) * TILE, *by_c = by_h + hidden * TILE;
  const real *trace = at(job, job->trace, steps, unit, step, some),
             *grad = at(job, job->out, steps + 1, unit, step, some);
  const real *earlier = step ? trace + GATES * plane - job->columns : at(job, job->state, 2, unit, 1, some);
  for (int64_t i = 0; i < some.count; i += LANES) {
    int64_t left = some.count - i;
    vec in = load_some(trace + i, left), forget = load_some(trace + plane + i, left);
    vec value = load_some(trace + 2 * plane + i, left), out = load_some(trace + 3 * plane + i, left);
    vec squashed = gate_tanh(load_some(trace + GATES * plane + i, left));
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
      alignas(64) real sums[ROWS][TILE];
      const real *weights[ROWS];
      for (int r = 0; r < ROWS; r++)
        weights[r] = (const real *)job->weights + least(first + r, rows - 1) * GATES * hidden;
      multiply_some(sums[0], TILE, weights, work, TILE, GATES * hidden, some.count, false);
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

void VARIANT(lstm_backward)(const OndaRecurrence *job, int64_t first, int64_t count, void *work) {
  for (int64_t done = 0; done < count; done += tile_of(count - done))
    run_backward(job, (Columns){first + done, tile_of(count - done)}, work);
}
