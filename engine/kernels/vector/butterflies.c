// The mixed-radix complex transform, in place and depth first.
#include "kernels/vector/lanes.h"

enum { FITS_CACHE = 16384 / sizeof(cvec) }; // points; below this, whole stages run one after another

INLINE void butterfly2(cvec *x) {
  cvec sum = plus(x[0], x[1]);
  x[1] = minus(x[0], x[1]);
  x[0] = sum;
}

INLINE void butterfly4(cvec *x) {
  cvec a = plus(x[0], x[2]), b = minus(x[0], x[2]), c = plus(x[1], x[3]), d = times_minus_i(minus(x[1], x[3]));
  x[0] = plus(a, c);
  x[1] = plus(b, d);
  x[2] = minus(a, c);
  x[3] = minus(b, d);
}

INLINE void butterfly8(cvec *x) {
  cvec even[4] = {x[0], x[2], x[4], x[6]}, odd[4] = {x[1], x[3], x[5], x[7]};
  vec half_root = splat(0.70710678118654752440);
  butterfly4(even);
  butterfly4(odd);
  odd[1] = scaled(plus(odd[1], times_minus_i(odd[1])), half_root);
  odd[2] = times_minus_i(odd[2]);
  odd[3] = scaled(minus(times_minus_i(odd[3]), odd[3]), half_root);
#pragma GCC unroll 4
  for (int k = 0; k < 4; k++) {
    x[k] = plus(even[k], odd[k]);
    x[k + 4] = minus(even[k], odd[k]);
  }
}

// Any odd radix. Inputs j and radix - j share a cosine and a sine, and so do outputs k and radix - k.
INLINE void butterfly_odd(cvec *x, cvec *paired, int radix, const real *roots) {
  cvec first = x[0];
#pragma GCC unroll 2
  for (int j = 1; j <= radix / 2; j++) {
    paired[j] = plus(x[j], x[radix - j]);
    paired[radix - j] = minus(x[j], x[radix - j]);
    x[0] = plus(x[0], paired[j]);
  }
  // Two outputs at a time, so that a sum need not wait for itself. After an odd count, the second repeats the first.
#pragma GCC unroll 2
  for (int low = 1; low <= radix / 2; low += 2) {
    cvec even[2] = {first, first}, odd[2] = {0};
    int64_t k[2] = {low, low < radix / 2 ? low + 1 : low}, angle[2] = {0};
#pragma GCC unroll 2
    for (int j = 1; j <= radix / 2; j++) {
#pragma GCC unroll 2
      for (int i = 0; i < 2; i++) {
        angle[i] += angle[i] + k[i] < radix ? k[i] : k[i] - radix;
        cvec root = splat_complex(roots + 2 * angle[i]);
        even[i] = plus(even[i], scaled(paired[j], root.re));
        odd[i] = plus(odd[i], scaled(paired[radix - j], root.im));
      }
    }
#pragma GCC unroll 2
    for (int i = 0; i < 2; i++) {
      x[k[i]] = minus(even[i], times_minus_i(odd[i]));
      x[radix - k[i]] = plus(even[i], times_minus_i(odd[i]));
    }
  }
}

// `x` and `paired` have room for `radix` points. They live in registers where the radix is a constant.
INLINE void column(const struct OndaFftStage *stage, cvec *z, int64_t span, const real *twiddles, int radix, cvec *x,
                   cvec *paired) {
  x[0] = z[0];
#pragma GCC unroll 8
  for (int64_t j = 1; j < radix; j++)
    x[j] = twiddles ? times(z[j * span], splat_complex(twiddles + 2 * (j - 1))) : z[j * span];
  if (radix == 8)
    butterfly8(x);
  else if (radix == 4)
    butterfly4(x);
  else if (radix == 2)
    butterfly2(x);
  else
    butterfly_odd(x, paired, radix, stage->roots);
#pragma GCC unroll 8
  for (int j = 0; j < radix; j++) z[j * span] = x[j];
}

// In each block of `radix * span` points, joins `radix` transforms of `span` points into one.
INLINE void join_with(const struct OndaFftStage *stage, cvec *z, int64_t total, int64_t span, int radix, cvec *x,
                      cvec *paired) {
  const real *twiddles = stage->twiddles;
  for (cvec *block = z; block < z + total; block += radix * span) {
    column(stage, block, span, NULL, radix, x, paired);
    for (int64_t k = 1; k < span; k++) {
      const real *own = twiddles + 2 * k * (radix - 1);
      if (!own) __builtin_unreachable();
      column(stage, block + k, span, own, radix, x, paired);
    }
  }
}

INLINE void join_small(const struct OndaFftStage *stage, cvec *z, int64_t total, int64_t span, int radix) {
  cvec x[8], paired[8];
  join_with(stage, z, total, span, radix, x, paired);
}

__attribute__((noinline)) static void join_large(const struct OndaFftStage *stage, cvec *z, int64_t total,
                                                 int64_t span) {
  cvec x[ONDA_MAX_RADIX], paired[ONDA_MAX_RADIX];
  if (stage->radix < 7) __builtin_unreachable();
  join_with(stage, z, total, span, stage->radix | 1, x, paired);
}

static void join(const struct OndaFftStage *stage, cvec *z, int64_t total, int64_t span) {
  switch (stage->radix) {
  case 2: join_small(stage, z, total, span, 2); break;
  case 3: join_small(stage, z, total, span, 3); break;
  case 4: join_small(stage, z, total, span, 4); break;
  case 5: join_small(stage, z, total, span, 5); break;
  case 8: join_small(stage, z, total, span, 8); break;
  default: join_large(stage, z, total, span);
  }
}

static void transform(const OndaFftPlan *plan, int first, cvec *z, int64_t points) {
  if (points <= FITS_CACHE) {
    int64_t span = 1;
    for (int s = plan->stages - 1; s >= first; span *= plan->stage[s--].radix) join(&plan->stage[s], z, points, span);
    return;
  }
  int64_t span = points / plan->stage[first].radix;
  for (int64_t start = 0; start < points; start += span) transform(plan, first + 1, z + start, span);
  join(&plan->stage[first], z, points, span);
}

void VARIANT(butterflies)(const OndaFftPlan *plan, cvec *z) { transform(plan, 0, z, plan->size); }
