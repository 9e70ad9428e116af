// Elementwise kernels of complex arrays.
#include "kernels/vector/functions.h"
#include "kernels/vector/variant.h"

#include <complex.h>

// The larger part, or 1 where dividing by it would not help. Squares of the quotients cannot overflow.
INLINE vec scale_of(cvec z) {
  vec re = absolute(z.re), im = absolute(z.im), larger = pick(re > im, re, im);
  return pick((larger > 0) & (larger < INFINITY), larger, splat(1));
}

INLINE cvec over(cvec z, vec divisor) { return (cvec){z.re / divisor, z.im / divisor}; }
INLINE vec power(cvec z) { return z.re * z.re + z.im * z.im; }

// Where a square has overflowed or lost digits, or is NaN. Only there is the slow way taken.
INLINE mask is_extreme(vec square) { return ~((square > (real)1e-30) & (square < (real)1e30)); }

INLINE vec magnitude(cvec z) {
  mask extreme = is_extreme(power(z));
  vec length = square_root(power(z));
  if (!any_lane(extreme)) return length;
  vec scale = scale_of(z);
  return pick(extreme, scale * square_root(power(over(z, scale))), length);
}

INLINE cvec direction(cvec z) {
  mask extreme = is_extreme(power(z));
  if (any_lane(extreme)) z = over(z, pick(extreme, scale_of(z), splat(1)));
  vec length = square_root(power(z));
  return over(z, pick(length == 0, splat(1), length));
}

INLINE cvec quotient(cvec a, cvec b) {
  vec scale = scale_of(b);
  b = over(b, scale);
  return over(times(a, conjugate(b)), power(b) * scale);
}

INLINE vec angle(cvec z) { return each_pair(atan2, z.im, z.re); }

static double complex pair(real re, real im) {
  union {
    double parts[2];
    double complex whole;
  } z = {{re, im}};
  return z.whole;
}

static cvec each_complex(double complex (*f)(double complex), cvec z) {
  for (int i = 0; i < LANES; i++) {
    double complex y = f(pair(z.re[i], z.im[i]));
    z.re[i] = (real)creal(y);
    z.im[i] = (real)cimag(y);
  }
  return z;
}

static cvec raised(cvec a, cvec b) {
  for (int i = 0; i < LANES; i++) {
    double complex exponent = pair(b.re[i], b.im[i]);
    double complex y = exponent == 0 ? 1 : cpow(pair(a.re[i], a.im[i]), exponent);
    a.re[i] = (real)creal(y);
    a.im[i] = (real)cimag(y);
  }
  return a;
}

INLINE void put_complex(void *out, int64_t i, cvec z, int64_t count) { store_complex((real *)out + 2 * i, z, count); }
INLINE void put_real(void *out, int64_t i, vec x, int64_t count) { store_some((real *)out + i, x, count); }

// Defines map_NAME, which applies a formula in `a` and `b`, with a real or complex result, to arrays.
#define MAP(name, inputs, result, formula) \
  static void map_##name(void *out, const void *const *in, int64_t count) { \
    const real *first = in[0], *second = in[(inputs) - 1]; \
    for (int64_t i = 0; i < count; i += LANES) { \
      cvec a = load_complex(first + 2 * i, count - i), b = load_complex(second + 2 * i, count - i); \
      (void)b; \
      put_##result(out, i, formula, count - i); \
    } \
  }

// clang-format off
MAP(neg, 1, complex, scaled(a, splat(-1)))
MAP(abs, 1, real, magnitude(a))
MAP(sign, 1, complex, direction(a))
MAP(square, 1, complex, times(a, a))
MAP(sqrt, 1, complex, each_complex(csqrt, a))
MAP(exp, 1, complex, complex_exponential(a))
MAP(log, 1, complex, ((cvec){logarithm(magnitude(a)), angle(a)}))
MAP(sin, 1, complex, each_complex(csin, a))
MAP(cos, 1, complex, each_complex(ccos, a))
MAP(tan, 1, complex, each_complex(ctan, a))
MAP(sinh, 1, complex, each_complex(csinh, a))
MAP(cosh, 1, complex, each_complex(ccosh, a))
MAP(tanh, 1, complex, each_complex(ctanh, a))
MAP(conj, 1, complex, conjugate(a))
MAP(angle, 1, real, angle(a))
MAP(add, 2, complex, plus(a, b))
MAP(sub, 2, complex, minus(a, b))
MAP(mul, 2, complex, times(a, b))
MAP(mul_conj, 2, complex, times(a, conjugate(b)))
MAP(mul_sign, 2, complex, times(a, direction(b)))
MAP(div, 2, complex, quotient(a, b))
MAP(pow, 2, complex, raised(a, b))
MAP(eq, 2, real, pick((a.re == b.re) & (a.im == b.im), splat(1), splat(0)))
MAP(ne, 2, real, pick((a.re == b.re) & (a.im == b.im), splat(0), splat(1)))

static void map_where(void *out, const void *const *in, int64_t count) {
  const real *condition = in[0], *a = in[1], *b = in[2];
  for (int64_t i = 0; i < 2 * count; i += 2)
    memmove((real *)out + i, (condition[i] != 0 ? a : b) + i, 2 * sizeof(real));
}

const OndaMap VARIANT(complex_maps)[ONDA_MAP_COUNT] = {
  [ONDA_NEG] = map_neg, [ONDA_ABS] = map_abs, [ONDA_SIGN] = map_sign, [ONDA_SQUARE] = map_square,
  [ONDA_SQRT] = map_sqrt, [ONDA_EXP] = map_exp, [ONDA_LOG] = map_log, [ONDA_SIN] = map_sin, [ONDA_COS] = map_cos,
  [ONDA_TAN] = map_tan, [ONDA_SINH] = map_sinh, [ONDA_COSH] = map_cosh, [ONDA_TANH] = map_tanh,
  [ONDA_CONJ] = map_conj, [ONDA_ANGLE] = map_angle,
  [ONDA_ADD] = map_add, [ONDA_SUB] = map_sub, [ONDA_MUL] = map_mul, [ONDA_MUL_CONJ] = map_mul_conj,
  [ONDA_MUL_SIGN] = map_mul_sign,
  [ONDA_DIV] = map_div, [ONDA_POW] = map_pow, [ONDA_EQ] = map_eq, [ONDA_NE] = map_ne, [ONDA_WHERE] = map_where,
};
// clang-format on
