// The shift at which one segment is nearest to another signal, once shifting has a price.
#include "kernels/vector/variant.h"

#include <math.h>

// The mean errors at LANES neighbouring shifts.
INLINE vec errors_from(const OndaShiftSearch *job, const real *a, const real *b, bool squared) {
  vec sums[4] = {0};
  int64_t t = 0;
  for (; t + 4 <= job->size; t += 4) {
#pragma GCC unroll 4
    for (int i = 0; i < 4; i++) {
      vec error = a[t + i] - load(b + t + i);
      sums[i] += squared ? error * error : absolute(error);
    }
  }
  for (; t < job->size; t++)
    sums[0] += squared ? (a[t] - load(b + t)) * (a[t] - load(b + t)) : absolute(a[t] - load(b + t));
  return (sums[0] + sums[1] + (sums[2] + sums[3])) / (real)job->size;
}

// A cost is at least its penalty, so the search runs outwards from the middle and passes over what cannot win.
double VARIANT(best_shift)(const OndaShiftSearch *job, const void *a, const void *b, int64_t *best) {
  const real *penalty = job->penalty;
  int64_t middle = job->shifts / 2 / LANES, blocks = (job->shifts + LANES - 1) / LANES;
  real least = INFINITY;
  *best = job->shifts / 2;
  for (int64_t turn = 0; turn <= 2 * blocks; turn++) {
    int64_t first = (turn % 2 ? middle - (turn + 1) / 2 : middle + turn / 2) * LANES, count = job->shifts - first;
    if (first < 0 || count <= 0 || ((const real *)job->floors)[first / LANES] > least) continue;
    const real *from = (const real *)b + first;
    vec errors = job->squared ? errors_from(job, a, from, true) : errors_from(job, a, from, false);
    vec price = load_some(penalty + first, count), costs = errors * (1 + price) + price;
    for (int64_t i = 0; i < LANES && i < count; i++) {
      if (costs[i] > least || (costs[i] == least && first + i > *best)) continue;
      if (isnan(costs[i])) return NAN;
      least = costs[i];
      *best = first + i;
    }
  }
  return least;
}

void VARIANT(shift_backward)(const OndaShiftSearch *job, void *by_a, void *by_b, const void *a, const void *b,
                             double grad) {
  real scale = (real)(grad / (double)job->size);
  for (int64_t t = 0; t < job->size; t += LANES) {
    int64_t left = job->size - t;
    vec error = load_some((const real *)a + t, left) - load_some((const real *)b + t, left);
    vec slope = (job->squared ? 2 * error : sign(error)) * scale;
    store_some((real *)by_a + t, slope, left);
    store_some((real *)by_b + t, load_some((real *)by_b + t, left) - slope, left);
  }
}
