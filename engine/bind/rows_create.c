// New tensors and random numbers.
#include "bind/bind.h"
#include "core/random.h"

static OndaTensor *from_data(OndaTensor *data, const OndaArgument *type) {
  OndaType natural = data->literal && data->type != ONDA_BOOL ? ONDA_FLOAT32 : data->type;
  return onda_clone(onda_to(onda_detach(data), type->given ? (OndaType)type->integer : natural));
}

static bool restore_random(int64_t seed, int64_t drawn) {
  if (drawn < 0) return onda_fail("drawn cannot be negative");
  onda_set_random_state((OndaRandomState){seed, drawn});
  return true;
}

static OndaPushed push_random_state(lua_State *L) {
  onda_push_number(L, (double)onda_random_state().seed);
  onda_push_number(L, (double)onda_random_state().drawn);
  return (OndaPushed){2};
}

#define SHAPED "shape?: integers..., dtype: dtype = float32"

// clang-format off
ROW(onda, tensor, "data: Tensor, dtype?: dtype", "Tensor", from_data(TENSOR(0), &arguments[1]),
    "A new tensor from a number, nested tables or a tensor. Numbers become float32 unless `dtype` says otherwise.",
    "onda.tensor { { 1, 2 }, { 3, 4 } }")
ROW(onda, zeros, SHAPED, "Tensor", onda_zeros(TYPE(1), INTEGERS(0)), "A tensor of zeros.", "onda.zeros(2, 3)")
ROW(onda, ones, SHAPED, "Tensor", onda_full(TYPE(1), INTEGERS(0), 1), "A tensor of ones.",
    "onda.ones({ 2, 3 }, { dtype = \"float64\" })")
ROW(onda, full, "shape: integers, value: number, dtype: dtype = float32", "Tensor",
    onda_full(TYPE(2), INTEGERS(0), NUMBER(1)), "A tensor filled with one value.", "onda.full({ 2, 3 }, 0.5)")
ROW(onda, zeros_like, "x: Tensor", "Tensor", onda_zeros(TENSOR(0)->type, TENSOR(0)->shape),
    "Zeros with the shape and type of x.", "onda.zeros_like(onda.ones(2, 3))")
ROW(onda, ones_like, "x: Tensor", "Tensor", onda_full(TENSOR(0)->type, TENSOR(0)->shape, 1),
    "Ones with the shape and type of x.", "onda.ones_like(onda.zeros(2, 3))")
ROW(onda, arange, "first: number, last?: number, step: number = 1, dtype: dtype = float32", "Tensor",
    onda_arange(TYPE(3), GIVEN(1) ? NUMBER(0) : 1, GIVEN(1) ? NUMBER(1) : NUMBER(0), NUMBER(2)),
    "The values of Lua's `for i = first, last, step`, so `last` is included. `arange(n)` is 1 to n.",
    "onda.arange(0, 1, 0.25)")
ROW(onda, linspace, "first: number, last: number, count: integer, dtype: dtype = float32", "Tensor",
    onda_linspace(TYPE(3), NUMBER(0), NUMBER(1), INTEGER(2)),
    "`count` evenly spaced values, both ends included.", "onda.linspace(0, 1, 5)")
ROW(onda, eye, "rows: integer, columns?: integer, dtype: dtype = float32", "Tensor",
    onda_eye(TYPE(2), INTEGER(0), GIVEN(1) ? INTEGER(1) : INTEGER(0)),
    "A matrix with ones on its diagonal.", "onda.eye(3)")
ROW(onda, rand, SHAPED, "Tensor", onda_rand(TYPE(1), INTEGERS(0)), "Uniform random numbers in [0, 1).",
    "onda.rand(2, 3)")
ROW(onda, randn, SHAPED, "Tensor", onda_randn(TYPE(1), INTEGERS(0)),
    "Normal random numbers with mean 0 and variance 1.", "onda.randn(2, 3)")
ROW(onda, randn_like, "x: Tensor", "Tensor", onda_randn(TENSOR(0)->type, TENSOR(0)->shape),
    "Normal random numbers with the shape and type of x.", "onda.randn_like(onda.zeros(3))")
ROW(onda, randint, "first: integer, last: integer, shape?: integers...", "Tensor",
    onda_randint(INTEGER(0), INTEGER(1), INTEGERS(2)),
    "Random whole numbers from `first` to `last`, both included.", "onda.randint(1, 6, { 4 })")
ROW(onda, randperm, "count: integer", "Tensor", onda_randperm(INTEGER(0)),
    "The numbers 1 to `count`, shuffled.", "onda.randperm(5)")
ROW(onda, seed, "seed: integer, drawn: integer = 0", "", restore_random(INTEGER(0), INTEGER(1)),
    "Restarts the random numbers. `onda.seed(onda.random_state())` returns to a saved point.", "onda.seed(1)")
ROW(onda, random_state, "", "integer seed, integer drawn", push_random_state(L),
    "The whole state of the random numbers: the seed, and how many were drawn since.", "onda.random_state()")
