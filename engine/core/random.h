// Seeded random numbers. Draw n is a hash of (seed, n), so two numbers are the whole state.
#pragma once

#include "core/tensor.h"

typedef struct {
  int64_t seed, drawn;
} OndaRandomState;

OndaRandomState onda_random_state(void);
void onda_set_random_state(OndaRandomState state);

// Draw number `index` of a stream, for work that keeps its own.
uint64_t onda_random_bits(int64_t seed, int64_t index);

OndaTensor *onda_rand(OndaType type, OndaShape shape);  // uniform in [0, 1), each part of a complex number
OndaTensor *onda_randn(OndaType type, OndaShape shape); // normal, with unit variance
OndaTensor *onda_randint(int64_t first, int64_t last, OndaShape shape); // both ends included
OndaTensor *onda_randperm(int64_t count);                               // 1 to count, shuffled
