// Reductions, orderings and products.
#include "bind/bind.h"

#define OVER "x: Tensor, dim?: integers, keepdim: boolean = false"
#define ALONG "x: Tensor, dim?: integer, keepdim: boolean = false"
#define PICKED "Tensor values, Tensor indices"
#define REDUCE(name, summary, example) \
  DEFERRING_ROW(onda, name, OVER, "Tensor", onda_##name(TENSOR(0), INTEGERS(1), FLAG(2)), \
                summary " over one dimension, a list of them, or all.", example)

// Without a dim, these look at all elements in row-major order.
static OndaTensor *subject(const OndaArgument *arguments) {
  return GIVEN(1) ? TENSOR(0) : onda_flatten(TENSOR(0), 1, -1);
}

static OndaPicked extreme(const OndaArgument *arguments, bool largest) {
  return onda_extreme(subject(arguments), GIVEN(1) ? INTEGER(1) : 1, FLAG(2), largest);
}

static OndaPushed push_along(lua_State *L, const OndaArgument *arguments, OndaPicked picked) {
  if (GIVEN(1)) return onda_push_picked(L, picked);
  return onda_push_tensor(L, onda_share_ties(subject(arguments), picked.values));
}

static OndaTensor *dot(OndaTensor *a, OndaTensor *b) { return onda_sum(onda_mul(a, b), ONDA_SHAPE(-1), false); }

static OndaTensor *cross(OndaTensor *a, OndaTensor *b) {
  if (onda_last_size(a) != 3 || onda_last_size(b) != 3)
    return onda_fail("a and b must be [..., 3], but they are %s and %s", ONDA_TEXT(a->shape), ONDA_TEXT(b->shape));
  return onda_roll(onda_sub(onda_mul(a, onda_roll(b, -1, -1)), onda_mul(onda_roll(a, -1, -1), b)), -1, -1);
}

// clang-format off
REDUCE(sum, "The sum", "onda.randn(2, 3, 4):sum { 1, -1 }")
REDUCE(mean, "The mean", "onda.randn(2, 3):mean(-1, { keepdim = true })")
REDUCE(prod, "The product", "onda.randn(2, 5):prod(2)")
REDUCE(amax, "The largest value, whose gradient equal elements share,", "onda.randn(2, 3, 4):amax { 1, 3 }")
REDUCE(amin, "The smallest value, whose gradient equal elements share,", "onda.randn(2, 3, 4):amin { 1, 3 }")
REDUCE(any, "Whether any element is non-zero", "onda.randn(2, 3):gt(0):any(1)")
REDUCE(all, "Whether every element is non-zero", "onda.randn(2, 3):gt(0):all()")
REDUCE(logsumexp, "log(sum(exp(x))), without overflow,", "onda.randn(2, 3):logsumexp(-1)")
DEFERRING_ROW(onda, var, OVER ", correction: number = 1", "Tensor", onda_var(TENSOR(0), INTEGERS(1), FLAG(2), NUMBER(3)),
    "The variance: squared deviations, summed and divided by their count less `correction`.", "onda.randn(2, 5):var(2)")
DEFERRING_ROW(onda, std, OVER ", correction: number = 1", "Tensor",
    onda_std(TENSOR(0), INTEGERS(1), FLAG(2), NUMBER(3)),
    "The standard deviation: the root of `var`. Its gradient at 0 is 0.", "onda.randn(2, 5):std(2)")
DEFERRING_ROW(onda, norm, "x: Tensor, p: number = 2, dim?: integers, keepdim: boolean = false", "Tensor",
    onda_norm(TENSOR(0), NUMBER(1), INTEGERS(2), FLAG(3)),
    "The vector p-norm; `p` may be math.huge. Its gradient at 0 is 0.", "onda.randn(2, 3):norm { dim = -1 }")
ROW(onda, softmax, "x: Tensor, dim: integer = -1", "Tensor", onda_softmax(TENSOR(0), INTEGER(1)),
    "exp(x), scaled to sum to 1 along a dimension.", "onda.randn(2, 3):softmax(-1)")
ROW(onda, log_softmax, "x: Tensor, dim: integer = -1", "Tensor", onda_log_softmax(TENSOR(0), INTEGER(1)),
    "log(softmax(x)), without underflow.", "onda.randn(2, 3):log_softmax(1)")
DEFERRING_ROW(onda, cumsum, "x: Tensor, dim: integer = -1", "Tensor", onda_cumsum(TENSOR(0), INTEGER(1)),
    "Running sums along a dimension, added up in double precision.", "onda.randn(2, 4):cumsum(-1)")
ROW(onda, diff, "x: Tensor, dim: integer = -1", "Tensor", onda_diff(TENSOR(0), INTEGER(1)),
    "Each element less the one before it; one shorter than x.", "onda.randn(2, 4):diff()")
ROW(onda, max, ALONG, "Tensor values, Tensor? indices", push_along(L, arguments, extreme(arguments, true)),
    "The largest element, as `amax` gives it; or, along a dimension, the largest ones and where they are. There the "
    "first of equals wins.",
    "onda.randn(2, 3):max(2)")
ROW(onda, min, ALONG, "Tensor values, Tensor? indices", push_along(L, arguments, extreme(arguments, false)),
    "The smallest element, as `amin` gives it; or, along a dimension, the smallest ones and where they are. There the "
    "first of equals wins.",
    "onda.randn(2, 3):min()")
ROW(onda, argmax, ALONG, "Tensor", extreme(arguments, true).indices,
    "The index of the first largest element, along a dimension or in row-major order.", "onda.randn(2, 3):argmax(2)")
ROW(onda, argmin, ALONG, "Tensor", extreme(arguments, false).indices,
    "The index of the first smallest element, along a dimension or in row-major order.", "onda.randn(5):argmin()")
ROW(onda, median, ALONG, "Tensor values, Tensor? indices",
    push_along(L, arguments, onda_median(subject(arguments), GIVEN(1) ? INTEGER(1) : 1, FLAG(2))),
    "The middle element, the lower of two, or NaN if any is; along a dimension, also where it is.",
    "onda.randn(2, 5):median(2)")
ROW(onda, sort, "x: Tensor, dim: integer = -1, descending: boolean = false", PICKED,
    onda_sort(TENSOR(0), INTEGER(1), FLAG(2)),
    "Sorts along a dimension. Equal elements keep their order, and NaN counts as largest.", "onda.randn(2, 4):sort()")
ROW(onda, argsort, "x: Tensor, dim: integer = -1, descending: boolean = false", "Tensor",
    onda_sort(TENSOR(0), INTEGER(1), FLAG(2)).indices, "The indices that sort x.", "onda.randn(5):argsort()")
ROW(onda, topk, "x: Tensor, k: integer, dim: integer = -1, largest: boolean = true", PICKED,
    onda_topk(TENSOR(0), INTEGER(1), INTEGER(2), FLAG(3)),
    "The k largest, or smallest, elements along a dimension, in order.", "onda.randn(2, 5):topk(2)")
ROW(onda, matmul, "a: Tensor, b: Tensor", "Tensor", onda_matmul(TENSOR(0), TENSOR(1)),
    "The matrix product [..., m, k] x [..., k, n] -> [..., m, n]. Batches broadcast, and either may be a vector [k].",
    "onda.randn(2, 3, 4):matmul(onda.randn(4, 2))")
ROW(onda, solve, "a: Tensor, b: Tensor", "Tensor", onda_solve(TENSOR(0), TENSOR(1)),
    "The x in a x = b, for a [..., n, n] and b [n] or [..., n, k]. It is solved in double precision.",
    "onda.solve(onda.randn(3, 3) + 4 * onda.eye(3), onda.randn(2, 3, 2))")
DEFERRING_ROW(onda, dot, "a: Tensor, b: Tensor", "Tensor", dot(TENSOR(0), TENSOR(1)),
    "The sum of a * b over the last dimension.", "onda.dot(onda.randn(2, 3), onda.randn(3))")
ROW(onda, cross, "a: Tensor, b: Tensor", "Tensor", cross(TENSOR(0), TENSOR(1)),
    "The cross product of vectors [..., 3].", "onda.cross(onda.randn(2, 3), onda.randn(3))")
