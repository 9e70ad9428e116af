// Seeded random numbers. Draw n is a hash of (seed, n), so two numbers are the whole state.
#pragma once

#include "core/tensor.h"

typedef struct {
  int64_t seed, drawn;
} OndaRandomState;

OndaRandomState onda_random_state(void);
void onda_set_random_state(OndaRandomState state);

// The SplitMix64 mixing function (Steele, Lea and Flood 2014).
static inline uint64_t onda_mix_bits(uint64_t bits) {
  bits = (bits ^ bits >> 30) * 0xbf58476d1ce4e5b9U;
  bits = (bits ^ bits >> 27) * 0x94d049bb133111ebU;
  return bits ^ bits >> 31;
}

// Draw number `index` of a stream, for work that keeps its own.
static inline uint64_t onda_random_bits(int64_t seed, int64_t index) {
  return onda_mix_bits(onda_mix_bits((uint64_t)seed) + ((uint64_t)index + 1) * 0x9e3779b97f4a7c15U);
}

OndaTensor *onda_rand(OndaType type, OndaShape shape);  // uniform in [0, 1), each part of a complex number
OndaTensor *onda_randn(OndaType type, OndaShape shape); // normal, with unit variance
OndaTensor *onda_randint(int64_t first, int64_t last, OndaShape shape); // both ends included
OndaTensor *onda_randperm(int64_t count);                               // 1 to count, shuffled
