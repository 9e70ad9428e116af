// Elementwise kernels and sums of real arrays. A tail goes through the same vector code as the rest, so an
// element's result does not depend on where it sits.
#include "kernels/vector/functions.h"
#include "kernels/vector/variant.h"

INLINE vec truth(mask condition) { return (vec)(condition & (mask)splat(1)); }

// Has the divisor's sign.
static double modulo(double a, double b) {
  double rest = fmod(a, b);
  return rest != 0 && (rest < 0) != (b < 0) ? rest + b : rest;
}

// Defines map_NAME, which applies a formula in `a` and `b` to arrays.
#define MAP(name, inputs, formula) \
  static void map_##name(void *out, const void *const *in, int64_t count) { \
    const real *first = in[0], *second = in[(inputs) - 1]; \
    for (int64_t i = 0; i < count; i += LANES) { \
      vec a = load_some(first + i, count - i), b = load_some(second + i, count - i); \
      (void)b; \
      store_some((real *)out + i, formula, count - i); \
    } \
  }

// clang-format off
MAP(neg, 1, -a)
MAP(abs, 1, absolute(a))
MAP(sign, 1, sign(a))
MAP(square, 1, a * a)
MAP(sqrt, 1, square_root(a))
MAP(exp, 1, exponential(a))
MAP(expm1, 1, each_lane(expm1, a))
MAP(log, 1, logarithm(a))
MAP(log1p, 1, each_lane(log1p, a))
MAP(sin, 1, turn(a).im)
MAP(cos, 1, turn(a).re)
MAP(tan, 1, each_lane(tan, a))
MAP(asin, 1, each_lane(asin, a))
MAP(acos, 1, each_lane(acos, a))
MAP(atan, 1, each_lane(atan, a))
MAP(sinh, 1, each_lane(sinh, a))
MAP(cosh, 1, each_lane(cosh, a))
MAP(tanh, 1, hyperbolic_tangent(a))
MAP(sigmoid, 1, sigmoid(a))
MAP(erf, 1, each_lane(erf, a))
MAP(floor, 1, each_lane(floor, a))
MAP(ceil, 1, each_lane(ceil, a))
MAP(round, 1, each_lane(rint, a))
MAP(add, 2, a + b)
MAP(sub, 2, a - b)
MAP(mul, 2, a * b)
MAP(mul_sign, 2, a * sign(b))
MAP(div, 2, a / b)
MAP(pow, 2, each_pair(pow, a, b))
MAP(remainder, 2, each_pair(modulo, a, b))
MAP(atan2, 2, each_pair(atan2, a, b))
MAP(maximum, 2, pick((a > b) | (a != a), a, b))
MAP(minimum, 2, pick((a < b) | (a != a), a, b))
MAP(eq, 2, truth(a == b))
MAP(ne, 2, truth(a != b))
MAP(lt, 2, truth(a < b))
MAP(le, 2, truth(a <= b))

static void map_where(void *out, const void *const *in, int64_t count) {
  const real *condition = in[0], *a = in[1], *b = in[2];
  for (int64_t i = 0; i < count; i += LANES) {
    mask chosen = load_some(condition + i, count - i) != 0;
    store_some((real *)out + i, pick(chosen, load_some(a + i, count - i), load_some(b + i, count - i)), count - i);
  }
}

const OndaMap VARIANT(real_maps)[ONDA_MAP_COUNT] = {
  [ONDA_NEG] = map_neg, [ONDA_ABS] = map_abs, [ONDA_SIGN] = map_sign, [ONDA_SQUARE] = map_square,
  [ONDA_SQRT] = map_sqrt, [ONDA_EXP] = map_exp, [ONDA_EXPM1] = map_expm1, [ONDA_LOG] = map_log,
  [ONDA_LOG1P] = map_log1p, [ONDA_SIN] = map_sin, [ONDA_COS] = map_cos, [ONDA_TAN] = map_tan,
  [ONDA_ASIN] = map_asin, [ONDA_ACOS] = map_acos, [ONDA_ATAN] = map_atan, [ONDA_SINH] = map_sinh,
  [ONDA_COSH] = map_cosh, [ONDA_TANH] = map_tanh, [ONDA_SIGMOID] = map_sigmoid, [ONDA_ERF] = map_erf,
  [ONDA_FLOOR] = map_floor, [ONDA_CEIL] = map_ceil, [ONDA_ROUND] = map_round,
  [ONDA_ADD] = map_add, [ONDA_SUB] = map_sub, [ONDA_MUL] = map_mul, [ONDA_MUL_CONJ] = map_mul,
  [ONDA_DIV] = map_div, [ONDA_POW] = map_pow, [ONDA_REMAINDER] = map_remainder, [ONDA_ATAN2] = map_atan2,
  [ONDA_MAXIMUM] = map_maximum, [ONDA_MINIMUM] = map_minimum, [ONDA_MUL_SIGN] = map_mul_sign,
  [ONDA_EQ] = map_eq, [ONDA_NE] = map_ne, [ONDA_LT] = map_lt, [ONDA_LE] = map_le, [ONDA_WHERE] = map_where,
};
// clang-format on

// Short vector sums, added up in double.
double VARIANT(sum)(const void *x, int64_t count) {
  enum { BLOCK = 32 * LANES };
  double total = 0;
  for (int64_t start = 0; start < count; start += BLOCK) {
    vec partial = {0};
    for (int64_t i = start; i < start + BLOCK && i < count; i += LANES)
      partial += load_some((const real *)x + i, count - i);
    for (int lane = 0; lane < LANES; lane++) total += partial[lane];
  }
  return total;
}

typedef double totals __attribute__((vector_size(LANES * sizeof(double))));

INLINE vec add_to(totals *total, vec x) {
  *total += __builtin_convertvector(x, totals);
  return __builtin_convertvector(*total, vec);
}

// Dense lines are turned, a square at a time, so that they lie across the lanes as adjacent ones do.
void VARIANT(running_sums)(OndaLines to, const void *from, int64_t length, bool reversed) {
  const real *in = from;
  real *out = to.data;
  totals total = {0};
  for (int64_t i = 0; to.gap == 1 && i < length; i++) {
    int64_t at = (reversed ? length - 1 - i : i) * to.step;
    store(out + at, add_to(&total, load(in + at)));
  }
  for (int64_t i = 0, last = (length - 1) / LANES * LANES; to.gap != 1 && i < length; i += LANES) {
    int64_t at = reversed ? last - i : i;
    vec square[LANES];
#pragma GCC unroll 16
    for (int k = 0; k < LANES; k++) square[k] = load_some(in + k * to.gap + at, length - at);
    transpose(square);
    if (reversed) {
#pragma GCC unroll 16
      for (int k = LANES - 1; k >= 0; k--) square[k] = add_to(&total, square[k]);
    } else {
#pragma GCC unroll 16
      for (int k = 0; k < LANES; k++) square[k] = add_to(&total, square[k]);
    }
    transpose(square);
#pragma GCC unroll 16
    for (int k = 0; k < LANES; k++) store_some(out + k * to.gap + at, square[k], length - at);
  }
}

// The Box-Muller transform.
void VARIANT(normal)(void *uniform, int64_t pairs, double deviation) {
  for (int64_t i = 0; i < pairs; i += LANES) {
    real *at = (real *)uniform + 2 * i;
    cvec pair = load_complex(at, pairs - i);
    vec radius = square_root(-2 * logarithm(1 - pair.re)) * (real)deviation;
    store_complex(at, scaled(turn(pair.im * (real)(2 * ONDA_PI)), radius), pairs - i);
  }
}
