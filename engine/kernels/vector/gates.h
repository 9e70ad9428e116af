// The activations of gated layers and LSTMs. They are as accurate as those of functions.h in under two thirds of the
// instructions, because the tasks that call them count subnormal numbers as zero.
#pragma once

#include "kernels/vector/functions.h"

#if defined(ONDA_DOUBLE)

INLINE vec gate_sigmoid(vec x) { return sigmoid(x); }
INLINE vec gate_tanh(vec x) { return hyperbolic_tangent(x); }

#else

// For x from -87 to 88, exp(x) is (1 + the result) times *power.
INLINE vec split_exponential(vec x, vec *power) {
  typedef uint32_t bits [[gnu::vector_size(sizeof(vec))]];
  const float biased = ROUNDER + 127; // leaves the power's exponent field in the low bits
  vec shifted = x * 1.44269504F + biased, n = shifted - biased;
  *power = (vec)((bits)shifted << 23);
  return small_expm1(x - n * LN2_HIGH - n * LN2_LOW);
}

INLINE vec gate_sigmoid(vec x) {
  vec power, rest = split_exponential(larger_of(splat(-87), smaller_of(splat(88), -x)), &power);
  return 1 / (rest * power + (power + 1));
}

INLINE vec gate_tanh(vec x) {
  vec power, rest = split_exponential(smaller_of(splat(20), absolute(x + x)), &power);
  vec less_one = rest * power + (power - 1);
  return (vec)((mask)(less_one / (2 + less_one)) | ((mask)x & (mask)splat(-0.0)));
}

#endif
