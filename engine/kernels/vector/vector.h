// The vocabulary of the vector kernels: `real`, and `vec`, which holds LANES of them.
// The build defines ONDA_VARIANT, and ONDA_DOUBLE for the float64 one.
#pragma once

#include "kernels/kernels.h"

#include <stddef.h>
#include <string.h>
#if defined(__x86_64__)
#include <immintrin.h>
#endif

// VARIANT(fft) is onda_avx2_fft in the AVX2 build.
#define PASTE(variant, name) onda_##variant##_##name
#define EXPAND(variant, name) PASTE(variant, name)
#define VARIANT(name) EXPAND(ONDA_VARIANT, name)
#define INLINE static inline __attribute__((always_inline))

#if defined(ONDA_DOUBLE)
typedef double real;
typedef int64_t real_bits;
#else
typedef float real;
typedef int32_t real_bits;
#endif

#if defined(ONDA_DOUBLE)
#define LANES 2
#define ZIP_LOW 0, 2
#define ZIP_HIGH 1, 3
#define EVENS 0, 2
#define ODDS 1, 3
#define REVERSED 1, 0
#define SWAPPED 1, 0
#define REAL_PARTS 0, 0
#define IMAGINARY_PARTS 1, 1
#elif defined(__AVX512F__) || defined(ONDA_EMULATED_AVX512)
#define LANES 16
#define ZIP_LOW 0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23
#define ZIP_HIGH 8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31
#define EVENS 0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30
#define ODDS 1, 3, 5, 7, 9, 11, 13, 15, 17, 19, 21, 23, 25, 27, 29, 31
#define SWAPPED 1, 0, 3, 2, 5, 4, 7, 6, 9, 8, 11, 10, 13, 12, 15, 14
#define REAL_PARTS 0, 0, 2, 2, 4, 4, 6, 6, 8, 8, 10, 10, 12, 12, 14, 14
#define IMAGINARY_PARTS 1, 1, 3, 3, 5, 5, 7, 7, 9, 9, 11, 11, 13, 13, 15, 15
#define REVERSED 15, 14, 13, 12, 11, 10, 9, 8, 7, 6, 5, 4, 3, 2, 1, 0
#elif defined(__AVX2__)
#define LANES 8
#define ZIP_LOW 0, 8, 1, 9, 2, 10, 3, 11
#define ZIP_HIGH 4, 12, 5, 13, 6, 14, 7, 15
#define SWAPPED 1, 0, 3, 2, 5, 4, 7, 6
#define REAL_PARTS 0, 0, 2, 2, 4, 4, 6, 6
#define IMAGINARY_PARTS 1, 1, 3, 3, 5, 5, 7, 7
#define REVERSED 7, 6, 5, 4, 3, 2, 1, 0
#else
#define LANES 4
#define ZIP_LOW 0, 4, 1, 5
#define ZIP_HIGH 2, 6, 3, 7
#define EVENS 0, 2, 4, 6
#define ODDS 1, 3, 5, 7
#define SWAPPED 1, 0, 3, 2
#define REAL_PARTS 0, 0, 2, 2
#define IMAGINARY_PARTS 1, 1, 3, 3
#define REVERSED 3, 2, 1, 0
#endif

typedef real vec __attribute__((vector_size(LANES * sizeof(real))));
typedef real_bits mask __attribute__((vector_size(LANES * sizeof(real)))); // also a vec's bits
typedef struct {
  vec re, im;
} cvec;

#if defined(ONDA_EMULATED_AVX512)
#include "kernels/vector/emulated.h"
#endif

#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)

INLINE vec splat(double value) { return (real)value - (vec){0}; }
INLINE vec pick(mask condition, vec a, vec b) { return (vec)((condition & (mask)a) | (~condition & (mask)b)); }
INLINE vec absolute(vec x) { return (vec)((mask)x & ~(mask)splat(-0.0)); }
INLINE vec sign(vec x) { return pick(x > 0, splat(1), pick(x < 0, splat(-1), pick(x == 0, splat(0), x))); }

// The even or the odd elements of a and then b.
INLINE vec alternate(vec a, vec b, bool odd) {
#if LANES == 8
  vec halves = odd ? _mm256_shuffle_ps(a, b, 0xDD) : _mm256_shuffle_ps(a, b, 0x88);
  return (vec)_mm256_permute4x64_pd((__m256d)halves, 0xD8);
#else
  return odd ? SHUFFLE(a, b, ODDS) : SHUFFLE(a, b, EVENS);
#endif
}

// The elements of a and then b at some places, which need not be constants.
INLINE vec mingle(vec a, vec b, mask places) {
#if defined(__clang__)
  vec x;
  for (int i = 0; i < LANES; i++) x[i] = places[i] < LANES ? a[places[i]] : b[places[i] - LANES];
  return x;
#else
  return __builtin_shuffle(a, b, places);
#endif
}

INLINE real sum_lanes(vec x) {
  real total = 0;
  for (int i = 0; i < LANES; i++) total += x[i];
  return total;
}

INLINE vec load(const real *from) {
  vec x;
  memcpy(&x, from, sizeof x);
  return x;
}

INLINE void store(real *to, vec x) { memcpy(to, &x, sizeof x); }

#if LANES == 8
INLINE __m256i lanes_between(int64_t low, int64_t high) {
  mask lanes = {0, 1, 2, 3, 4, 5, 6, 7};
  return (__m256i)((lanes >= (int32_t)low) & (lanes < (int32_t)high));
}
#endif

// Only the lanes from `low` up to `high`, where 0 <= low <= high <= LANES. The rest load as zeros, and are not read.
INLINE vec load_between(const real *from, int64_t low, int64_t high) {
#if LANES == 16
  return _mm512_maskz_loadu_ps((__mmask16)((1U << high) - (1U << low)), from);
#elif LANES == 8
  return _mm256_maskload_ps(from, lanes_between(low, high));
#else
  vec x = {0};
  for (int64_t i = low; i < high; i++) x[i] = from[i];
  return x;
#endif
}

// Only the first `count` lanes, which may be none or more than there are.
INLINE vec load_some(const real *from, int64_t count) {
  return count >= LANES ? load(from) : count > 0 ? load_between(from, 0, count) : (vec){0};
}

INLINE void store_some(real *to, vec x, int64_t count) {
  if (count >= LANES) {
    store(to, x);
    return;
  }
#if LANES == 16
  if (count > 0) _mm512_mask_storeu_ps(to, (__mmask16)((1U << count) - 1), x);
#else
  for (int64_t i = 0; i < count; i++) to[i] = x[i];
#endif
}

// `count` complex numbers, stored as pairs.
INLINE cvec load_complex(const real *from, int64_t count) {
  vec low = load_some(from, 2 * count), high = load_some(from + LANES, 2 * count - LANES);
  return (cvec){alternate(low, high, false), alternate(low, high, true)};
}

INLINE void store_complex(real *to, cvec z, int64_t count) {
  store_some(to, SHUFFLE(z.re, z.im, ZIP_LOW), 2 * count);
  store_some(to + LANES, SHUFFLE(z.re, z.im, ZIP_HIGH), 2 * count - LANES);
}

INLINE cvec splat_complex(const real *pair) { return (cvec){pair[0] - (vec){0}, pair[1] - (vec){0}}; }
INLINE cvec plus(cvec a, cvec b) { return (cvec){a.re + b.re, a.im + b.im}; }
INLINE cvec minus(cvec a, cvec b) { return (cvec){a.re - b.re, a.im - b.im}; }
INLINE cvec times(cvec a, cvec b) { return (cvec){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }
INLINE cvec scaled(cvec a, vec factor) { return (cvec){a.re * factor, a.im * factor}; }
INLINE cvec conjugate(cvec a) { return (cvec){a.re, -a.im}; }
INLINE cvec times_minus_i(cvec a) { return (cvec){a.im, -a.re}; }

#if LANES == 8
// Under AVX2 it is slow to cross the middle of a vector, so the four quarters are transposed in place, and two swapped.
INLINE void transpose(vec square[LANES]) {
  vec pairs[LANES], fours[LANES];
#pragma GCC unroll 4
  for (int i = 0; i < LANES; i += 2) {
    pairs[i] = _mm256_unpacklo_ps(square[i], square[i + 1]);
    pairs[i + 1] = _mm256_unpackhi_ps(square[i], square[i + 1]);
  }
#pragma GCC unroll 4
  for (int i = 0; i < LANES; i += 2) {
    int first = i - i % 4 / 2;
    fours[i] = _mm256_shuffle_ps(pairs[first], pairs[first + 2], 0x44);
    fours[i + 1] = _mm256_shuffle_ps(pairs[first], pairs[first + 2], 0xEE);
  }
#pragma GCC unroll 4
  for (int i = 0; i < 4; i++) {
    square[i] = _mm256_permute2f128_ps(fours[i], fours[i + 4], 0x20);
    square[i + 4] = _mm256_permute2f128_ps(fours[i], fours[i + 4], 0x31);
  }
}
#else
// Zipping the two halves log2(LANES) times transposes a square.
INLINE void transpose(vec square[LANES]) {
#pragma GCC unroll 4
  for (int round = 1; round < LANES; round *= 2) {
    vec zipped[LANES];
#pragma GCC unroll 8
    for (int i = 0; i < LANES; i += 2) {
      zipped[i] = SHUFFLE(square[i / 2], square[(i + LANES) / 2], ZIP_LOW);
      zipped[i + 1] = SHUFFLE(square[i / 2], square[(i + LANES) / 2], ZIP_HIGH);
    }
#pragma GCC unroll 16
    for (int i = 0; i < LANES; i++) square[i] = zipped[i];
  }
}
#endif
