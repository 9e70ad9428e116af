// Vectors of eight floats at any number of LANES, for what comes in eights, such as a ray's octaves. They go by
// address, since the baseline has no register to pass one in.
#pragma once

#include "kernels/vector/vector.h"

constexpr int OCTET = 8;
typedef float octet __attribute__((vector_size(OCTET * sizeof(float))));
typedef int32_t octet_mask __attribute__((vector_size(sizeof(octet))));
typedef float loose_octet __attribute__((vector_size(sizeof(octet)), aligned(alignof(float)), may_alias));

// The eight floats at any address, to read or to assign.
#define OCTET_AT(address) (*(loose_octet *)(address))

// x, with 0 where it is not over `least`.
#define ONLY_OVER(x, least) ((octet)(((x) > (least)) & (octet_mask)(x)))

// Sets every element to the sum of all.
INLINE void spread_sum(octet *x) {
  *x += SHUFFLE(*x, *x, 4, 5, 6, 7, 0, 1, 2, 3);
  *x += SHUFFLE(*x, *x, 2, 3, 0, 1, 6, 7, 4, 5);
  *x += SHUFFLE(*x, *x, 1, 0, 3, 2, 5, 4, 7, 6);
}

// Gives the sum of each of eight octets, which it overwrites.
INLINE void sum_each(float sums[OCTET], octet x[OCTET]) {
#pragma GCC unroll 2
  for (int64_t count = OCTET / 2; count >= 2; count /= 2)
#pragma GCC unroll 4
    for (int64_t i = 0; i < count; i++)
      x[i] = SHUFFLE(x[2 * i], x[2 * i + 1], 0, 2, 8, 10, 4, 6, 12, 14) +
             SHUFFLE(x[2 * i], x[2 * i + 1], 1, 3, 9, 11, 5, 7, 13, 15);
  OCTET_AT(sums) = SHUFFLE(x[0], x[1], 0, 1, 2, 3, 8, 9, 10, 11) + SHUFFLE(x[0], x[1], 4, 5, 6, 7, 12, 13, 14, 15);
}
