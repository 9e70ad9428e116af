// What a tensor is, its conversions, and writing to it.
#include "bind/bind.h"

static OndaPushed push_size(lua_State *L, const OndaTensor *x, const OndaArgument *dim) {
  int axis = 0;
  if (!dim->given) return onda_push_shape(L, x->shape);
  return onda_axis(x, dim->integer, &axis) ? onda_push_number(L, (double)x->size[axis]) : ONDA_FAILED;
}

static OndaPushed push_item(lua_State *L, OndaTensor *x) {
  if (onda_numel(x) != 1) return ONDA_REFUSE("shape %s is not one element: index or reduce it", ONDA_TEXT(x->shape));
  if (x->type == ONDA_BOOL) return onda_push_flag(L, onda_item(x) != 0);
  double parts[2];
  onda_convert((OndaRun){parts, ONDA_COMPLEX128, 1}, (OndaRun){x->data, x->type, 1}, 1);
  onda_push_number(L, parts[0]);
  return (OndaPushed){onda_is_complex(x->type) ? 1 + onda_push_number(L, parts[1]).count : 1};
}

static OndaPushed push_verdict(lua_State *L, OndaTensor *mask) {
  OndaTensor *all = onda_all(mask, ONDA_SCALAR, false);
  return all ? push_item(L, all) : ONDA_FAILED;
}

static OndaTensor *close_to(OndaTensor *a, OndaTensor *b, double rtol, double atol) {
  a = onda_detach(a);
  b = onda_detach(b);
  OndaTensor *near = onda_le(onda_abs(onda_sub(a, b)), onda_shift(onda_scale(onda_abs(b), rtol), atol));
  return onda_logical_or(onda_eq(a, b), onda_logical_and(near, onda_isfinite(b)));
}

static OndaTensor *overwrite(OndaTensor *x, OndaTensor *value) {
  return onda_assign(x, &(OndaSubscript){0}, value) ? x : NULL;
}

// Backward may need the old elements of x, so a recorded op works on a copy of them.
static OndaTensor *update(OndaTensor *x, OndaBinary op, OndaTensor *other) {
  OndaTensor *result = op(onda_tracks(x) || onda_tracks(other) ? onda_clone(x) : x, other);
  if (result && onda_is_inexact(result->type) && !onda_is_inexact(x->type))
    return onda_fail("the result is %s but the tensor is %s", onda_type_names[result->type], onda_type_names[x->type]);
  return overwrite(x, result);
}

#define IN_PLACE(name, op, what) \
  ROW(Tensor, name, "x: Tensor, other: Tensor", "Tensor", update(TENSOR(0), op, TENSOR(1)), \
      what " in place, and returns x.", "onda.ones(3):" #name "(2)")

// clang-format off
ROW(onda, is_tensor, "value?: any", "boolean", onda_push_flag(L, GIVEN(0) && onda_to_tensor(L, SLOT(0))),
    "Whether a value is a tensor.", "onda.is_tensor(1)")
DEFERRING_ROW(Tensor, size, "x: Tensor, dim?: integer", "integer|integer[]", push_size(L, TENSOR(0), &arguments[1]),
    "The size of one dimension, or the list of all, which is also `x.shape`.", "onda.zeros(2, 3):size(-1)")
DEFERRING_ROW(Tensor, dim, "x: Tensor", "integer", (double)TENSOR(0)->rank, "The number of dimensions.", "onda.zeros(2, 3):dim()")
DEFERRING_ROW(Tensor, numel, "x: Tensor", "integer", (double)onda_numel(TENSOR(0)), "The number of elements.",
    "onda.zeros(2, 3):numel()")
DEFERRING_ROW(Tensor, is_complex, "x: Tensor", "boolean", onda_push_flag(L, onda_is_complex(TENSOR(0)->type)),
    "Whether the elements are complex.", "onda.zeros(2):is_complex()")
ROW(Tensor, item, "x: Tensor", "number|boolean, number? imaginary", push_item(L, TENSOR(0)),
    "The one element of x as a Lua value. A complex one gives both parts.", "onda.ones(3):sum():item()")
ROW(Tensor, tolist, "x: Tensor", "table", onda_push_nested(L, TENSOR(0)),
    "The elements as nested tables. A complex element is {real, imaginary}.", "onda.eye(2):tolist()")
DEFERRING_ROW(onda, to, "x: Tensor, dtype: dtype", "Tensor", onda_to(TENSOR(0), TYPE(1)),
    "x as bool, int64, float32, float64, complex64 or complex128; x itself when it has that type.",
    "onda.randn(3):to(\"complex128\")")
DEFERRING_ROW(Tensor, float, "x: Tensor", "Tensor", onda_to(TENSOR(0), ONDA_FLOAT32), "x as float32.", "onda.randperm(3):float()")
DEFERRING_ROW(Tensor, double, "x: Tensor", "Tensor", onda_to(TENSOR(0), ONDA_FLOAT64), "x as float64.", "onda.randn(3):double()")
ROW(Tensor, long, "x: Tensor", "Tensor", onda_to(TENSOR(0), ONDA_INT64), "x as int64, rounded towards zero.",
    "onda.randn(3):long()")
ROW(onda, clone, "x: Tensor", "Tensor", onda_clone(TENSOR(0)), "A copy that gradients flow through.",
    "onda.randn(3):clone()")
ROW(onda, contiguous, "x: Tensor", "Tensor", onda_contiguous(TENSOR(0)),
    "x with its elements in row-major order; x itself when they are.", "onda.randn(2, 3):t():contiguous()")
ROW(onda, equal, "a: Tensor, b: Tensor", "boolean",
    onda_same_shape(TENSOR(0)->shape, TENSOR(1)->shape) ? push_verdict(L, onda_eq(TENSOR(0), TENSOR(1)))
                                                        : onda_push_flag(L, false),
    "Whether two tensors have the same shape and values.", "onda.ones(2):equal { 1, 1 }")
ROW(onda, allclose, "a: Tensor, b: Tensor, rtol: number = 1e-5, atol: number = 1e-8", "boolean",
    push_verdict(L, close_to(TENSOR(0), TENSOR(1), NUMBER(2), NUMBER(3))),
    "Whether |a - b| <= atol + rtol |b| everywhere.", "onda.allclose(onda.ones(2), 1.000001)")
ROW(Tensor, copy_, "x: Tensor, value: Tensor", "Tensor", overwrite(TENSOR(0), TENSOR(1)),
    "Writes a value, broadcast and converted, into x, and returns x.", "onda.zeros(2, 3):copy_ { 1, 2, 3 }")
ROW(Tensor, fill_, "x: Tensor, value: number", "Tensor", overwrite(TENSOR(0), onda_number(NUMBER(1))),
    "Sets every element, and returns x.", "onda.zeros(3):fill_(2)")
ROW(Tensor, zero_, "x: Tensor", "Tensor", overwrite(TENSOR(0), onda_number(0)),
    "Sets every element to 0, and returns x.", "onda.ones(3):zero_()")
IN_PLACE(add_, onda_add, "Adds")
IN_PLACE(sub_, onda_sub, "Subtracts")
IN_PLACE(mul_, onda_mul, "Multiplies")
IN_PLACE(div_, onda_div, "Divides")
