// Arithmetic on sizes and counts.
#pragma once

#include <stdint.h>

static inline int64_t onda_divide_up(int64_t a, int64_t b) { return (a + b - 1) / b; }
static inline int64_t onda_least(int64_t a, int64_t b) { return a < b ? a : b; }
static inline int64_t onda_most(int64_t a, int64_t b) { return a > b ? a : b; }
