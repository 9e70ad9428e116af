// The mixed-radix complex transform, in place and depth first.
#include "kernels/vector/scheduled.h"

#include "kernels/vector/lanes.h"

enum { FITS_CACHE = 16384 / sizeof(cvec) }; // points; below this, whole stages run one after another

// The points of one butterfly, `span` apart. Their twiddle factors, if any, come before it, or after it in the
// `transposed` transform, which decimates in frequency.
typedef struct {
  cvec *z;
  int64_t span;
  const real *twiddles;
  bool transposed;
} Column;

INLINE bool turns(Column c, int64_t j, bool after) { return c.twiddles && j > 0 && c.transposed == after; }
INLINE cvec twiddle(Column c, int64_t j) { return splat_complex(c.twiddles + 2 * (j - 1)); }
INLINE cvec take(Column c, int64_t j) {
  return turns(c, j, false) ? times(c.z[j * c.span], twiddle(c, j)) : c.z[j * c.span];
}
INLINE void put(Column c, int64_t j, cvec x) { c.z[j * c.span] = turns(c, j, true) ? times(x, twiddle(c, j)) : x; }

typedef struct {
  cvec sum, difference;
} Pair;

// Points i and j, added and subtracted. With a twiddle factor, that takes six multiply-adds.
INLINE Pair take_pair(Column c, int64_t i, int64_t j) {
  cvec a = take(c, i), b = c.z[j * c.span];
  if (!turns(c, j, false)) return (Pair){plus(a, b), minus(a, b)};
  cvec w = twiddle(c, j), sum = {a.re + b.re * w.re - b.im * w.im, a.im + b.re * w.im + b.im * w.re};
  return (Pair){sum, minus(scaled(a, splat(2)), sum)};
}

// a - i b and a + i b.
INLINE Pair quarter_turned(cvec a, cvec b) { return (Pair){{a.re + b.im, a.im - b.re}, {a.re - b.im, a.im + b.re}}; }

INLINE void put_pair(Column c, int64_t i, int64_t j, Pair pair) {
  put(c, i, pair.sum);
  put(c, j, pair.difference);
}

// The transform of four points, given the pairs of the even and of the odd ones. It goes to every `step`th place.
INLINE void put_four(Column c, int64_t step, Pair even, Pair odd) {
  put_pair(c, 0, 2 * step, (Pair){plus(even.sum, odd.sum), minus(even.sum, odd.sum)});
  put_pair(c, step, 3 * step, quarter_turned(even.difference, odd.difference));
}

INLINE Pair pair_of(cvec a, cvec b) { return (Pair){plus(a, b), minus(a, b)}; }

INLINE void butterfly8(Column c) {
  vec half_root = splat(0.70710678118654752440);
  Pair x1 = take_pair(c, 1, 5), x3 = take_pair(c, 3, 7);
  Pair odd = pair_of(x1.sum, x3.sum), turned = quarter_turned(x1.difference, x3.difference);
  Pair x0 = take_pair(c, 0, 4), x2 = take_pair(c, 2, 6);
  put_four(c, 2, pair_of(x0.sum, x2.sum), odd);
  Pair even = quarter_turned(x0.difference, x2.difference);
  cvec first = scaled((cvec){turned.sum.re + turned.sum.im, turned.sum.im - turned.sum.re}, half_root);
  put_pair(c, 1, 5, pair_of(even.sum, first));
  cvec third = {turned.difference.re + turned.difference.im, turned.difference.im - turned.difference.re};
  put_pair(c, 3, 7, quarter_turned(even.difference, scaled(third, half_root)));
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
INLINE void column(const struct OndaFftStage *stage, Column c, int radix, cvec *x, cvec *paired) {
  if (radix == 8) {
    butterfly8(c);
  } else if (radix == 4) {
    put_four(c, 1, take_pair(c, 0, 2), take_pair(c, 1, 3));
  } else if (radix == 2) {
    put_pair(c, 0, 1, take_pair(c, 0, 1));
  } else {
    x[0] = c.z[0];
#pragma GCC unroll 4
    for (int64_t j = 1; j < radix; j++) x[j] = take(c, j);
    butterfly_odd(x, paired, radix, stage->roots);
#pragma GCC unroll 5
    for (int64_t j = 0; j < radix; j++) put(c, j, x[j]);
  }
}

// In each block of `radix * span` points, joins `radix` transforms of `span` points into one.
INLINE void join_with(const struct OndaFftStage *stage, cvec *z, int64_t total, int64_t span, int radix, cvec *x,
                      cvec *paired, bool transposed) {
  const real *twiddles = stage->twiddles;
  for (cvec *block = z; block < z + total; block += radix * span) {
    column(stage, (Column){block, span}, radix, x, paired);
    for (int64_t k = 1; k < span; k++) {
      const real *own = twiddles + 2 * k * (radix - 1);
      if (!own) unreachable();
      column(stage, (Column){block + k, span, own, transposed}, radix, x, paired);
    }
  }
}

INLINE void join_small(const struct OndaFftStage *stage, cvec *z, int64_t total, int64_t span, int radix,
                       bool transposed) {
  cvec x[8], paired[8];
  if (transposed)
    join_with(stage, z, total, span, radix, x, paired, true);
  else
    join_with(stage, z, total, span, radix, x, paired, false);
}

__attribute__((noinline)) static void join_large(const struct OndaFftStage *stage, cvec *z, int64_t total, int64_t span,
                                                 bool transposed) {
  cvec x[ONDA_MAX_RADIX], paired[ONDA_MAX_RADIX];
  if (stage->radix < 7) unreachable();
  join_with(stage, z, total, span, stage->radix | 1, x, paired, transposed);
}

static void join(const struct OndaFftStage *stage, cvec *z, int64_t total, int64_t span, bool transposed) {
  switch (stage->radix) {
  case 2: join_small(stage, z, total, span, 2, transposed); break;
  case 3: join_small(stage, z, total, span, 3, transposed); break;
  case 4: join_small(stage, z, total, span, 4, transposed); break;
  case 5: join_small(stage, z, total, span, 5, transposed); break;
  case 8: // with a constant span, the addresses cost nothing
    if (span == 1)
      join_small(stage, z, total, 1, 8, false);
    else if (span == 8)
      join_small(stage, z, total, 8, 8, transposed);
    else
      join_small(stage, z, total, span, 8, transposed);
    break;
  default: join_large(stage, z, total, span, transposed);
  }
}

static void transform(const OndaFftPlan *plan, int first, cvec *z, int64_t points, bool transposed) {
  if (points <= FITS_CACHE) {
    for (int i = first; i < plan->stages; i++) {
      const struct OndaFftStage *stage = &plan->stage[transposed ? i : plan->stages - 1 - i + first];
      join(stage, z, points, stage->span, transposed);
    }
    return;
  }
  int64_t span = plan->stage[first].span;
  if (transposed) join(&plan->stage[first], z, points, span, true);
  for (int64_t start = 0; start < points; start += span) transform(plan, first + 1, z + start, span, transposed);
  if (!transposed) join(&plan->stage[first], z, points, span, false);
}

// KissFFT takes the lanes one by one, as pairs of a real and an imaginary part.
static void by_kiss(const OndaFftPlan *plan, cvec *z) {
  real *pairs = (real *)z, *line = (real *)(z + plan->size + 1);
  for (int64_t t = 0; t < plan->size; t++) store_complex((real *)(z + t), z[t], LANES);
  for (int64_t lane = 0; lane < LANES; lane++) {
    plan->kiss.transform(plan->kiss.tables[0], line, pairs + 2 * lane, LANES);
    for (int64_t k = 0; k < plan->size; k++) memcpy(pairs + 2 * (k * LANES + lane), line + 2 * k, 2 * sizeof(real));
  }
  for (int64_t k = 0; k < plan->size; k++) z[k] = load_complex((real *)(z + k), LANES);
}

static void butterflies(const OndaFftPlan *plan, cvec *z, bool transposed) {
  if (plan->kiss.transform)
    by_kiss(plan, z);
  else
    transform(plan, 0, z, plan->size, transposed);
}

void VARIANT(butterflies)(const OndaFftPlan *plan, cvec *z) { butterflies(plan, z, false); }
void VARIANT(butterflies_transposed)(const OndaFftPlan *plan, cvec *z) { butterflies(plan, z, true); }
