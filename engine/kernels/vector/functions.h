// Elementary functions of vectors. In float32 they are series, within 4e-7 of the true value (relative;
// for sine and cosine, absolute). In float64 they call the C library lane by lane.
#pragma once

#include "kernels/vector/vector.h"

#include <math.h>

INLINE vec each_lane(double (*f)(double), vec x) {
  for (int i = 0; i < LANES; i++) x[i] = (real)f(x[i]);
  return x;
}

INLINE vec each_pair(double (*f)(double, double), vec a, vec b) {
  for (int i = 0; i < LANES; i++) a[i] = (real)f(a[i], b[i]);
  return a;
}

INLINE vec square_root(vec x) {
#if LANES == 16
  return _mm512_sqrt_ps(x);
#elif LANES == 8
  return _mm256_sqrt_ps(x);
#elif LANES == 4 && defined(__x86_64__)
  return _mm_sqrt_ps(x);
#else
  return each_lane(sqrt, x);
#endif
}

// Where either is NaN, these give b.
INLINE vec larger_of(vec a, vec b) {
#if LANES == 8
  return _mm256_max_ps(a, b);
#else
  return pick(a > b, a, b);
#endif
}

INLINE vec smaller_of(vec a, vec b) {
#if LANES == 8
  return _mm256_min_ps(a, b);
#else
  return pick(a < b, a, b);
#endif
}

// For positive normal numbers only.
INLINE vec inverse_root(vec x) {
#if LANES == 16
  vec guess = _mm512_rsqrt14_ps(x);
#elif LANES == 8
  vec guess = _mm256_rsqrt_ps(x);
#else
  return 1 / square_root(x);
#endif
#if LANES >= 8
  return guess + 0.5F * guess * (1 - x * guess * guess);
#endif
}

INLINE bool any_lane(mask condition) {
#if LANES == 16
  return _mm512_test_epi32_mask((__m512i)condition, (__m512i)condition) != 0;
#elif LANES == 8
  return _mm256_movemask_ps((__m256)condition) != 0;
#elif LANES == 4
  return (condition[0] | condition[1] | condition[2] | condition[3]) != 0;
#else
  return (condition[0] | condition[1]) != 0;
#endif
}

#if defined(ONDA_DOUBLE)

INLINE vec exponential(vec x) { return each_lane(exp, x); }
INLINE vec falling_exponential(vec x) { return exponential(x); }
INLINE vec logarithm(vec x) { return each_lane(log, x); }
INLINE vec log_ratio(vec a, vec b) { return logarithm(a / b); }
INLINE vec hyperbolic_tangent(vec x) { return each_lane(tanh, x); }
INLINE cvec turn(vec angle) { return (cvec){each_lane(cos, angle), each_lane(sin, angle)}; }

#else

#define ROUNDER 0x1.8p23F // adding it leaves the nearest integer in the low bits
#define LN2_HIGH 0x1.62e4p-1F
#define LN2_LOW 0x1.7f7d1cp-20F

// exp(r) - 1, for |r| up to ln(2) / 2.
INLINE vec small_expm1(vec r) {
  vec tail = 1.F / 120 + r * (1.F / 720 + r * (1.F / 5040));
  return r + r * r * (1.F / 2 + r * (1.F / 6 + r * (1.F / 24 + r * tail)));
}

// The larger of two; where x is NaN, x.
INLINE vec at_least(vec x, float floor) {
#if LANES == 16
  return _mm512_max_ps(splat(floor), x);
#elif LANES == 8
  return _mm256_max_ps(splat(floor), x);
#else
  return pick(x < floor, splat(floor), x);
#endif
}

// x times 2^n, where `shifted` is n + ROUNDER. The result may overflow or be subnormal.
INLINE vec scale_by_two(vec x, vec shifted) {
#if LANES == 16
  return _mm512_scalef_ps(x, shifted - ROUNDER);
#else
  mask exponent = ((mask)shifted & 0x1ff) - (((mask)shifted & 0x100) << 1), half = exponent >> 1;
  return x * (vec)((half + 127) << 23) * (vec)((exponent - half + 127) << 23);
#endif
}

// For x under 89, exp(x) is (1 + the result) times 2^n, and *shifted is n + ROUNDER.
INLINE vec reduced_expm1(vec x, vec *shifted) {
  x = at_least(x, -104);
  *shifted = x * 1.44269504F + ROUNDER;
  vec n = *shifted - ROUNDER;
  return small_expm1(x - n * LN2_HIGH - n * LN2_LOW);
}

INLINE vec falling_exponential(vec x) {
  vec shifted, rest = reduced_expm1(x, &shifted);
  return scale_by_two(1 + rest, shifted);
}

INLINE vec exponential(vec x) { return falling_exponential(-at_least(-x, -89)); }

// log(a / b) for positive normal numbers: scale b to be near a, then 2 atanh((a - b) / (a + b)).
INLINE vec log_ratio(vec a, vec b) {
  typedef uint32_t bits __attribute__((vector_size(sizeof(vec))));
  mask exponent = (mask)((bits)a - (bits)b + (1 << 22)) >> 23;
  vec near = (vec)((bits)b + ((bits)exponent << 23));
  vec s = (a - near) / (a + near), s2 = s * s;
  vec series = s * (2 + s2 * (2.F / 3 + s2 * (2.F / 5 + s2 * (2.F / 7 + s2 * (2.F / 9)))));
  return __builtin_convertvector(exponent, vec) * 0.693147181F + series;
}

INLINE vec logarithm(vec x) {
  // Extremes move towards 1 first: subnormals have no exponent, and a + b must not overflow.
  mask tiny = x < 0x1p-100F, huge = x > 0x1p100F;
  vec factor = pick(tiny, splat(0x1p50), pick(huge, splat(0x1p-50), splat(1)));
  vec offset = pick(tiny, splat(-34.657359028), pick(huge, splat(34.657359028), splat(0)));
  vec y = log_ratio(x * factor, splat(1)) + offset;
  return pick(x > 0, pick(x == INFINITY, x, y), pick(x == 0, splat(-INFINITY), splat(NAN)));
}

INLINE vec hyperbolic_tangent(vec x) {
  vec shifted, rest = reduced_expm1(-2 * absolute(x), &shifted), power = scale_by_two(splat(1), shifted);
  vec less_one = rest * power + (power - 1);
  return (vec)((mask)absolute(less_one / (2 + less_one)) | ((mask)x & (mask)splat(-0.0)));
}

// cos(angle) + i sin(angle).
INLINE cvec turn(vec angle) {
  vec shifted = angle * 0.636619772F + ROUNDER, n = shifted - ROUNDER;
  // pi / 2 in three parts, the first two short enough that their products with n are exact.
  vec r = angle - n * 0x1.92p0F - n * 0x1.fb4p-12F - n * 0x1.4442d2p-24F, r2 = r * r;
  vec sine = r + r * r2 * (-1.F / 6 + r2 * (1.F / 120 + r2 * (-1.F / 5040 + r2 * (1.F / 362880))));
  vec cosine = 1 + r2 * (-1.F / 2 + r2 * (1.F / 24 + r2 * (-1.F / 720 + r2 * (1.F / 40320))));
  mask odd = ((mask)shifted & 1) != 0, opposite = ((mask)shifted & 2) != 0;
  vec re = pick(odd, -sine, cosine), im = pick(odd, cosine, sine);
  cvec z = {pick(opposite, -re, re), pick(opposite, -im, im)};
  mask far = absolute(angle) > 8192;
  if (__builtin_expect(any_lane(far), 0))
    z = (cvec){pick(far, each_lane(cos, angle), z.re), pick(far, each_lane(sin, angle), z.im)};
  return z;
}

#endif

INLINE vec sigmoid(vec x) {
  vec small = falling_exponential(-absolute(x));
  return pick(x < 0, small, splat(1)) / (1 + small);
}

INLINE cvec complex_exponential(cvec z) { return scaled(turn(z.im), exponential(z.re)); }
