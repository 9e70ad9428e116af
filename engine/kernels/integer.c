// Elementwise kernels for int64. Overflow wraps.
#include "kernels/kernels.h"

static int64_t add(int64_t a, int64_t b) { return (int64_t)((uint64_t)a + (uint64_t)b); }
static int64_t subtract(int64_t a, int64_t b) { return (int64_t)((uint64_t)a - (uint64_t)b); }
static int64_t multiply(int64_t a, int64_t b) { return (int64_t)((uint64_t)a * (uint64_t)b); }
static int64_t maximum(int64_t a, int64_t b) { return a > b ? a : b; }
static int64_t minimum(int64_t a, int64_t b) { return a < b ? a : b; }
static int64_t equal(int64_t a, int64_t b) { return a == b; }
static int64_t unequal(int64_t a, int64_t b) { return a != b; }
static int64_t less(int64_t a, int64_t b) { return a < b; }
static int64_t at_most(int64_t a, int64_t b) { return a <= b; }
static int64_t same(int64_t a) { return a; }
static int64_t negate(int64_t a) { return subtract(0, a); }
static int64_t absolute(int64_t a) { return a < 0 ? negate(a) : a; }
static int64_t sign(int64_t a) { return (a > 0) - (a < 0); }
static int64_t square(int64_t a) { return multiply(a, a); }

// Has the divisor's sign. A divisor of 0 gives 0, as in NumPy.
static int64_t modulo(int64_t a, int64_t b) {
  int64_t rest = b == 0 || b == -1 ? 0 : a % b;
  return rest != 0 && (rest < 0) != (b < 0) ? rest + b : rest;
}

#define UNARY(f) \
  static void map_##f(void *out, const void *const *in, int64_t count) { \
    for (int64_t i = 0; i < count; i++) ((int64_t *)out)[i] = f(((const int64_t *)in[0])[i]); \
  }
#define BINARY(f) \
  static void map_##f(void *out, const void *const *in, int64_t count) { \
    const int64_t *a = in[0], *b = in[1]; \
    for (int64_t i = 0; i < count; i++) ((int64_t *)out)[i] = f(a[i], b[i]); \
  }

// clang-format off
UNARY(same) UNARY(negate) UNARY(absolute) UNARY(sign) UNARY(square)
BINARY(add) BINARY(subtract) BINARY(multiply) BINARY(modulo) BINARY(maximum) BINARY(minimum)
BINARY(equal) BINARY(unequal) BINARY(less) BINARY(at_most)

static void map_where(void *out, const void *const *in, int64_t count) {
  const int64_t *condition = in[0], *a = in[1], *b = in[2];
  for (int64_t i = 0; i < count; i++) ((int64_t *)out)[i] = condition[i] ? a[i] : b[i];
}

const OndaMap onda_integer_maps[ONDA_MAP_COUNT] = {
  [ONDA_NEG] = map_negate, [ONDA_ABS] = map_absolute, [ONDA_SIGN] = map_sign, [ONDA_SQUARE] = map_square,
  [ONDA_FLOOR] = map_same, [ONDA_CEIL] = map_same, [ONDA_ROUND] = map_same,
  [ONDA_ADD] = map_add, [ONDA_SUB] = map_subtract, [ONDA_MUL] = map_multiply, [ONDA_REMAINDER] = map_modulo,
  [ONDA_MAXIMUM] = map_maximum, [ONDA_MINIMUM] = map_minimum,
  [ONDA_EQ] = map_equal, [ONDA_NE] = map_unequal, [ONDA_LT] = map_less, [ONDA_LE] = map_at_most,
  [ONDA_WHERE] = map_where,
};
// clang-format on
