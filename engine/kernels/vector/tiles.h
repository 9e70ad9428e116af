// The product of a few rows of weights and a panel that is in the cache.
#pragma once

#include "kernels/vector/vector.h"

// A tile of ROWS x VECTORS sums fills the registers.
enum { ROWS = LANES == 16 ? 8 : 4, VECTORS = 3, TILE = VECTORS * LANES };
static_assert(ONDA_TILE % TILE == 0, "tasks must hold whole tiles");

INLINE int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }
INLINE int64_t most(int64_t a, int64_t b) { return a > b ? a : b; }

// sum + a * b, in this order among the others and in a register. Left to itself, GCC spills some of a full tile.
INLINE vec multiply_add(vec sum, vec a, vec b) {
  sum += a * b;
#if defined(__x86_64__) && !defined(ONDA_EMULATED_AVX512)
  __asm__ volatile("" : "+v"(sum));
#endif
  return sum;
}

// The first `count` lanes, in pieces of fixed sizes. Short lines end so often that a loop over the lanes would show.
INLINE void store_first(real *to, vec x, int64_t count) {
  if (count >= LANES || LANES == 16) {
    store_some(to, x, count);
    return;
  }
  const real *from = (const real *)&x;
#pragma GCC unroll 4
  for (int64_t piece = LANES / 2; piece > 0; piece /= 2)
    if (count & piece) memcpy(to + (count & -2 * piece), from + (count & -2 * piece), (size_t)piece * sizeof(real));
}

// The same, to every `step`th place.
INLINE void store_apart(real *to, int64_t step, vec x, int64_t count) {
  if (step == 1) {
    store_first(to, x, count);
  } else if (count >= LANES) {
#pragma GCC unroll 16
    for (int64_t i = 0; i < LANES; i++) to[i * step] = x[i];
  } else {
    for (int64_t i = 0; i < count; i++) to[i * step] = x[i];
  }
}

// sums[r][v] += a[r][k] * b[k * width + v], over k.
INLINE void multiply(vec sums[ROWS][VECTORS], const real *const a[ROWS], const real *b, int64_t width, int64_t depth,
                     int vectors) {
#pragma GCC unroll 4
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
      for (int v = 0; v < vectors; v++) sums[r][v] = multiply_add(sums[r][v], factor, column[v]);
    }
  }
}

// Kept apart from its callers, so that nothing else competes for registers. It sets `to` [ROWS, to_width], or `adds`.
#define MULTIPLIER(name, vectors) \
  [[gnu::noinline]] static void name(real *to, int64_t to_width, const real *const a[ROWS], const real *b, \
                                     int64_t width, int64_t depth, bool adds) { \
    vec sums[ROWS][VECTORS]; \
    _Pragma("GCC unroll 24") for (int64_t i = 0; i < (int64_t)ROWS * (vectors); i++) \
        sums[i / (vectors)][i % (vectors)] = (vec){0}; \
    multiply(sums, a, b, width, depth, vectors); \
    _Pragma("GCC unroll 24") for (int64_t i = 0; i < (int64_t)ROWS * (vectors); i++) { \
      real *cell = to + i / (vectors) * to_width + i % (vectors) * LANES; \
      store(cell, adds ? load(cell) + sums[i / (vectors)][i % (vectors)] : sums[i / (vectors)][i % (vectors)]); \
    } \
  }
MULTIPLIER(multiply_one, 1)
MULTIPLIER(multiply_two, 2)
MULTIPLIER(multiply_three, 3)

INLINE void multiply_some(real *sums, int64_t sums_width, const real *const a[ROWS], const real *b, int64_t width,
                          int64_t depth, int64_t columns, bool adds) {
  (columns <= LANES                ? multiply_one
   : columns <= 2 * (int64_t)LANES ? multiply_two
                                   : multiply_three)(sums, sums_width, a, b, width, depth, adds);
}

// How many of some columns the next tile takes. A last tile of one vector would multiply at half the speed.
INLINE int64_t tile_of(int64_t columns) {
  return columns > TILE && columns <= TILE + LANES ? TILE - LANES : least(columns, TILE);
}
