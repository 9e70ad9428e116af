// One spherical-wave source at one listener, with bins across the lanes.
#include "kernels/vector/functions.h"
#include "kernels/vector/variant.h"

enum { AHEAD = 256 }; // values: there are too many rows of coefficients for the processor to foresee

// A sequence that follows the orders' recurrence.
typedef struct {
  cvec earlier, now;
} Sequence;

INLINE cvec step_at(const OndaRadiation *job, int64_t n, int64_t bin) {
  const real *re = (const real *)job->steps + 2 * n * job->bins + bin;
  return (cvec){load_some(re, job->bins - bin), load_some(re + job->bins, job->bins - bin)};
}

INLINE Sequence advance(Sequence s, cvec step, cvec pushed) {
  return (Sequence){s.now, plus(s.earlier, times(step, minus(pushed, s.earlier)))};
}

INLINE cvec travel(const OndaRadiation *job, int64_t bin) {
  return turn(load_some((const real *)job->k + bin, job->bins - bin) * -((const real *)job->way)[1]);
}

INLINE vec inner(cvec a, cvec b) { return a.re * b.re + a.im * b.im; }

void VARIANT(radiate)(const OndaRadiation *job, void *out) {
  const real *way = job->way, *gains = way + 2;
  for (int64_t bin = 0; bin < job->bins; bin += LANES) {
    int64_t left = job->bins - bin;
    const real *from = (const real *)job->coefficients + 2 * bin;
    cvec phase = travel(job, bin), total = load_complex((real *)out + 2 * bin, left);
    Sequence radial = {phase, phase};
    for (int64_t n = 0, c = 0; n <= job->order; n++) {
      vec halves[2] = {0}; // of the sum, still in pairs
      for (; c < (n + 1) * (n + 1); c++) {
        const real *at = from + 2 * c * job->gap;
        halves[0] += load_some(at, 2 * left) * gains[c];
        halves[1] += load_some(at + LANES, 2 * left - LANES) * gains[c];
        __builtin_prefetch(at + AHEAD, 0, 2);
        if (LANES == 16) __builtin_prefetch(at + AHEAD + LANES, 0, 2);
      }
      cvec sum = {alternate(halves[0], halves[1], false), alternate(halves[0], halves[1], true)};
      total = plus(total, times(sum, radial.now));
      if (n < job->order) radial = advance(radial, step_at(job, n, bin), scaled(radial.now, splat(way[0])));
    }
    store_complex((real *)out + 2 * bin, total, left);
  }
}

void VARIANT(radiate_backward)(const OndaRadiation *job, const void *grad, void *by_coefficients, void *by_way,
                               void *work) {
  const real *way = job->way, *gains = way + 2;
  int64_t channels = (job->order + 1) * (job->order + 1);
  vec *by_gains = memset(work, 0, (size_t)channels * sizeof(vec)), by_ratio = {0}, by_lag = {0}, ratio = splat(way[0]);
  for (int64_t bin = 0; bin < job->bins; bin += LANES) {
    int64_t left = job->bins - bin;
    cvec phase = travel(job, bin), after = load_complex((const real *)grad + 2 * bin, left), total = {0};
    Sequence radial = {phase, phase}, slope = {0}; // the second is the first's derivative by the ratio
    for (int64_t n = 0, c = 0; n <= job->order; n++) {
      cvec sum = {0}, by_sum = times(after, conjugate(radial.now));
      for (; c < (n + 1) * (n + 1); c++) {
        int64_t place = 2 * (c * job->gap + bin);
        cvec coefficient = load_complex((const real *)job->coefficients + place, left);
        real *to = (real *)by_coefficients + place;
        sum = plus(sum, scaled(coefficient, splat(gains[c])));
        by_gains[c] += inner(by_sum, coefficient);
        store_complex(to, plus(load_complex(to, left), scaled(by_sum, splat(gains[c]))), left);
      }
      total = plus(total, times(sum, radial.now));
      by_ratio += inner(after, times(sum, slope.now));
      if (n == job->order) break;
      cvec step = step_at(job, n, bin);
      slope = advance(slope, step, plus(radial.now, scaled(slope.now, ratio)));
      radial = advance(radial, step, scaled(radial.now, ratio));
    }
    by_lag += inner(after, times_minus_i(total)) * load_some((const real *)job->k + bin, left);
  }
  real *to = by_way;
  to[0] = sum_lanes(by_ratio);
  to[1] = sum_lanes(by_lag);
  for (int64_t c = 0; c < channels; c++) to[2 + c] = sum_lanes(by_gains[c]);
}
