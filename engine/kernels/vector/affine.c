// The passes of a normalisation over one row.
#include "kernels/vector/variant.h"

enum { BLOCK = 64 * LANES }; // summed in single precision before joining the total

double VARIANT(spread)(const void *x, double centre, int64_t count) {
  const real *from = x;
  double total = 0;
  int64_t i = 0;
  while (i + 2 * (int64_t)LANES <= count) {
    vec sums[2] = {0};
    for (int64_t end = i + BLOCK; i < end && i + 2 * (int64_t)LANES <= count;)
      for (int half = 0; half < 2; half++, i += LANES) {
        vec off = load(from + i) - (real)centre;
        sums[half] += off * off;
      }
    total += sum_lanes(sums[0] + sums[1]);
  }
  for (; i < count; i++) total += (from[i] - centre) * (from[i] - centre);
  return total;
}

void VARIANT(affine)(void *out, const void *x, double scale, double shift, bool rectify, int64_t count) {
  for (int64_t i = 0; i < count; i += LANES) {
    vec y = load_some((const real *)x + i, count - i) * (real)scale + (real)shift;
    store_some((real *)out + i, rectify ? pick(y <= 0, splat(0), y) : y, count - i);
  }
}

void VARIANT(affine_backward)(void *by_x, double sums[2], const void *grad, const void *x, double scale, double shift,
                              bool rectify, int64_t count) {
  sums[0] = sums[1] = 0;
  for (int64_t i = 0; i < count;) {
    vec by_scale = {0}, by_shift = {0};
    for (int64_t end = i + BLOCK; i < end && i < count; i += LANES) {
      vec value = load_some((const real *)x + i, count - i), after = load_some((const real *)grad + i, count - i);
      if (rectify) after = pick(value * (real)scale + (real)shift <= 0, splat(0), after);
      by_scale += after * value;
      by_shift += after;
      store_some((real *)by_x + i, after * (real)scale, count - i);
    }
    sums[0] += sum_lanes(by_scale);
    sums[1] += sum_lanes(by_shift);
  }
}
