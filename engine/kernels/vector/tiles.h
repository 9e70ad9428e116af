// The product of a few rows of weights and a panel that is in the cache.
#pragma once

#include "kernels/vector/vector.h"

// A tile of ROWS x VECTORS sums fills the registers.
enum { ROWS = LANES == 16 ? 8 : 4, VECTORS = 3, TILE = VECTORS * LANES };
static_assert(ONDA_TILE % TILE == 0, "tasks must hold whole tiles");

INLINE int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }

// sums[r][v] += a[r][k] * b[k * width + v], over k.
INLINE void multiply(vec sums[ROWS][VECTORS], const real *const a[ROWS], const real *b, int64_t width, int64_t depth,
                     int vectors) {
#pragma GCC unroll 2
  for (int64_t k = 0; k < depth; k++, b += width) {
    vec column[VECTORS];
#pragma GCC unroll 3
    for (int64_t v = 0; v < vectors; v++) column[v] = load(b + v * LANES);
    if (LANES == 16) {
#pragma GCC unroll 3
      for (int64_t v = 0; v < vectors; v++) __builtin_prefetch(b + 8 * width + v * LANES);
    }
#pragma GCC unroll 8
    for (int r = 0; r < ROWS; r++) {
      vec factor = a[r][k] - (vec){0};
#pragma GCC unroll 3
      for (int v = 0; v < vectors; v++) sums[r][v] += factor * column[v];
    }
  }
}

// Kept apart from its callers, so that nothing else competes for registers. `start` is [ROWS, start_width].
#define MULTIPLIER(name, vectors) \
  __attribute__((noinline)) static void name(real *start, int64_t start_width, const real *const a[ROWS], \
                                             const real *b, int64_t width, int64_t depth) { \
    vec sums[ROWS][VECTORS]; \
    _Pragma("GCC unroll 24") for (int64_t i = 0; i < (int64_t)ROWS * (vectors); i++) \
        sums[i / (vectors)][i % (vectors)] = load(start + i / (vectors) * start_width + i % (vectors) * LANES); \
    multiply(sums, a, b, width, depth, vectors); \
    _Pragma("GCC unroll 24") for (int64_t i = 0; i < (int64_t)ROWS * (vectors); i++) \
        store(start + i / (vectors) * start_width + i % (vectors) * LANES, sums[i / (vectors)][i % (vectors)]); \
  }
MULTIPLIER(multiply_one, 1)
MULTIPLIER(multiply_two, 2)
MULTIPLIER(multiply_three, 3)

INLINE void multiply_some(real *sums, int64_t sums_width, const real *const a[ROWS], const real *b, int64_t width,
                          int64_t depth, int64_t columns) {
  (columns <= LANES                ? multiply_one
   : columns <= 2 * (int64_t)LANES ? multiply_two
                                   : multiply_three)(sums, sums_width, a, b, width, depth);
}
