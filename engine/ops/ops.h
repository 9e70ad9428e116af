// Differentiable operations. Names and behaviour are PyTorch's, with dims and indices counted from 1.
//
// Results belong to the open scope, and a NULL operand gives NULL, so calls nest (see core/object.h).
// An empty list of dims means every dimension.
#pragma once

#include "autograd/autograd.h"
#include "core/deferred.h"
#include "core/loop.h"
#include "core/threads.h"

// Both are NULL on failure.
typedef struct {
  OndaTensor *values, *indices;
} OndaPicked;

// create.c
OndaTensor *onda_arange(OndaType type, double first, double last, double step); // `last` is included
OndaTensor *onda_linspace(OndaType type, double first, double last, int64_t count);
OndaTensor *onda_eye(OndaType type, int64_t rows, int64_t columns);
OndaTensor *onda_clone(OndaTensor *x);
OndaTensor *onda_to(OndaTensor *x, OndaType type); // x itself when it has that type
OndaTensor *onda_contiguous(OndaTensor *x);

// x as a floating tensor, for ops that have no meaning for complex numbers. `what` names it in the message.
OndaTensor *onda_as_real(OndaTensor *x, const char *what);

// unary.c
typedef OndaTensor *OndaUnary(OndaTensor *x);
OndaUnary onda_neg, onda_abs, onda_sign, onda_square, onda_sqrt, onda_rsqrt, onda_reciprocal, onda_exp, onda_expm1,
    onda_log, onda_log2, onda_log10, onda_log1p, onda_sin, onda_cos, onda_tan, onda_asin, onda_acos, onda_atan,
    onda_sinh, onda_cosh, onda_tanh, onda_sigmoid, onda_logsigmoid, onda_softplus, onda_relu, onda_erf, onda_sinc,
    onda_floor, onda_ceil, onda_round;
OndaTensor *onda_leaky_relu(OndaTensor *x, double slope);

// binary.c
typedef OndaTensor *OndaBinary(OndaTensor *a, OndaTensor *b);
OndaBinary onda_add, onda_sub, onda_mul, onda_div, onda_pow, onda_remainder, onda_atan2, onda_maximum, onda_minimum;
OndaBinary onda_mul_conj;    // a * conj(b)
OndaBinary onda_div_or_zero; // a / b, or 0 where b is
OndaTensor *onda_scale(OndaTensor *x, double factor);
OndaTensor *onda_shift(OndaTensor *x, double offset);
OndaTensor *onda_lerp(OndaTensor *from, OndaTensor *to, OndaTensor *weight);

// kind(inputs) with broadcasting, computed in `type`, without history.
OndaTensor *onda_map(OndaMapKind kind, OndaType type, OndaList inputs);

// compare.c
OndaBinary onda_eq, onda_ne, onda_lt, onda_le, onda_gt, onda_ge, onda_logical_and, onda_logical_or;
OndaUnary onda_logical_not, onda_isnan, onda_isinf, onda_isfinite;
OndaTensor *onda_where(OndaTensor *condition, OndaTensor *a, OndaTensor *b);
OndaTensor *onda_clamp(OndaTensor *x, OndaTensor *low, OndaTensor *high); // either limit may be NULL
OndaTensor *onda_nan_to_num(OndaTensor *x, double value);

// complex.c
OndaUnary onda_real, onda_imag, onda_conj, onda_angle, onda_view_as_real, onda_view_as_complex;
OndaUnary onda_squared_magnitude; // unlike the square of abs, it has the right second derivative at 0
OndaBinary onda_complex, onda_polar;

// view.c. These share the elements of x.
typedef struct {
  OndaShape shape;
  int source[ONDA_MAX_RANK];    // for each dimension, the axis of the base that it walks along
  int64_t step[ONDA_MAX_RANK];  // and by how many elements; 0 repeats
  int64_t start[ONDA_MAX_RANK]; // for each axis of the base
} OndaView;
bool onda_view_append(OndaView *view, int64_t size, int source, int64_t step);
OndaTensor *onda_view(OndaTensor *x, const OndaView *view);
OndaTensor *onda_narrow(OndaTensor *x, int64_t dim, int64_t first, int64_t length);
OndaTensor *onda_select(OndaTensor *x, int64_t dim, int64_t index);
OndaTensor *onda_permute(OndaTensor *x, OndaShape dims);
OndaTensor *onda_transpose(OndaTensor *x, int64_t first, int64_t second);
OndaTensor *onda_expand(OndaTensor *x, OndaShape shape);
OndaTensor *onda_unfold(OndaTensor *x, int64_t dim, int64_t size, int64_t step);
OndaTensor *onda_squeeze(OndaTensor *x, OndaShape dims);
OndaTensor *onda_unsqueeze(OndaTensor *x, int64_t dim);
OndaTensor *onda_flip(OndaTensor *x, OndaShape dims); // a copy

// An index as users write it, as a place counted from 0 along an axis of x.
bool onda_place(const OndaTensor *x, int axis, int64_t index, int64_t *place);
// Marks the axes that a list of dims names.
bool onda_axes(const OndaTensor *x, OndaShape dims, bool chosen[ONDA_MAX_RANK]);

// shape.c
OndaTensor *onda_reshape(OndaTensor *x, OndaShape shape); // one size may be -1
OndaTensor *onda_flatten(OndaTensor *x, int64_t first, int64_t last);
OndaTensor *onda_cat(OndaList parts, int64_t dim);
OndaTensor *onda_stack(OndaList parts, int64_t dim);
OndaList onda_split(OndaTensor *x, int64_t size, int64_t dim); // `items` is NULL on failure
OndaList onda_chunk(OndaTensor *x, int64_t chunks, int64_t dim);
OndaTensor *onda_roll(OndaTensor *x, int64_t shift, int64_t dim);
OndaTensor *onda_tile(OndaTensor *x, OndaShape counts);

// pad.c. `amounts` is (before, after) for the last dimension, then for the one before it, and so on.
typedef enum { ONDA_PAD_CONSTANT, ONDA_PAD_REFLECT, ONDA_PAD_REPLICATE, ONDA_PAD_CIRCULAR } OndaPadMode;
OndaTensor *onda_pad(OndaTensor *x, OndaShape amounts, OndaPadMode mode, double value);
OndaTensor *onda_resize(OndaTensor *x, int64_t length); // the last dimension, cut or filled up with zeros

// gather.c
OndaTensor *onda_gather(OndaTensor *x, int64_t dim, OndaTensor *index);
OndaTensor *onda_scatter_add(OndaTensor *x, int64_t dim, OndaTensor *index, OndaTensor *source);
OndaTensor *onda_index_select(OndaTensor *x, int64_t dim, OndaTensor *index);
OndaTensor *onda_index_add(OndaTensor *x, int64_t dim, OndaTensor *index, OndaTensor *source);
OndaTensor *onda_nonzero(OndaTensor *x); // [count, rank]

// subscript.c: x[...] and x[...] = value.
typedef struct {
  int count;
  struct OndaSubscriptEntry {
    enum { ONDA_ONE, ONDA_RANGE, ONDA_ALL, ONDA_REST, ONDA_LISTED } kind;
    int64_t first, last, step;
  } entries[ONDA_MAX_RANK + 1];
  OndaTensor *listed; // the indices or the mask of the one ONDA_LISTED entry
} OndaSubscript;
OndaTensor *onda_index(OndaTensor *x, const OndaSubscript *subscript);
bool onda_assign(OndaTensor *x, const OndaSubscript *subscript, OndaTensor *value);

// reduce.c
typedef OndaTensor *OndaReduction(OndaTensor *x, OndaShape dims, bool keepdim);
OndaReduction onda_sum, onda_mean, onda_prod, onda_amax, onda_amin, onda_any, onda_all, onda_logsumexp;
OndaTensor *onda_var(OndaTensor *x, OndaShape dims, bool keepdim, double correction);
OndaTensor *onda_std(OndaTensor *x, OndaShape dims, bool keepdim, double correction);
OndaTensor *onda_norm(OndaTensor *x, double p, OndaShape dims, bool keepdim);
OndaTensor *onda_softmax(OndaTensor *x, int64_t dim);
OndaTensor *onda_log_softmax(OndaTensor *x, int64_t dim);
OndaTensor *onda_diff(OndaTensor *x, int64_t dim);

// scan.c
OndaTensor *onda_cumsum(OndaTensor *x, int64_t dim);

// order.c. NaN counts as the largest value for sorting, and wins max, min and median. Ties keep their order.
OndaPicked onda_extreme(OndaTensor *x, int64_t dim, bool keepdim, bool largest);
OndaPicked onda_sort(OndaTensor *x, int64_t dim, bool descending);
OndaPicked onda_topk(OndaTensor *x, int64_t k, int64_t dim, bool largest);
OndaPicked onda_median(OndaTensor *x, int64_t dim, bool keepdim); // the lower of two middle values
// `picked`, which holds one element of each row of x as [..., 1], with its gradient shared among all that equal it.
OndaTensor *onda_share_ties(OndaTensor *x, OndaTensor *picked);

// interpolate.c
OndaTensor *onda_interp(OndaTensor *x, OndaTensor *knots, OndaTensor *values);
OndaTensor *onda_interpolate(OndaTensor *x, OndaShape sizes, bool nearest, bool align_corners);

// convolution.c: over the last one or two dimensions of [batch, channels, ...], where the batch may be left out.
typedef struct {
  int dims;
  bool transposed;
  OndaShape stride, dilation, output_padding; // one number, or one a dimension
  OndaShape padding;                          // the same, or (before, after) for each dimension
  int64_t groups;
  OndaActivation activation;
} OndaConvolutionOptions;
// `bias` may be NULL. So may `condition`, which is [batch, outputs, frames] and is held over the output's length.
OndaTensor *onda_convolution(OndaTensor *x, OndaTensor *weight, OndaTensor *bias, OndaTensor *condition,
                             OndaConvolutionOptions options);

// normalize.c: the two halves of every normalisation, along the last dimension.
OndaTensor *onda_moments(OndaTensor *x); // float64 [..., 2]: the mean, and the variance about it
OndaTensor *onda_affine(OndaTensor *x, OndaTensor *scale, OndaTensor *shift, bool rectify); // both broadcast to [...]

// pool.c: the largest value in each window of the last two dimensions. Each pair is {height, width}.
typedef struct {
  int64_t kernel[2], stride[2], padding[2];
} OndaPooling;
OndaTensor *onda_max_pool(OndaTensor *x, OndaPooling how);

// lstm.c: x is [batch, inputs, steps, columns]. Gives h at every step, then the last h and c. `items` is NULL on
// failure.
OndaList onda_lstm(OndaTensor *x, OndaTensor *weight, OndaTensor *bias, OndaTensor *h, OndaTensor *c);

// step.c: see `adaptive_step` among the kernels.
bool onda_adaptive_step(OndaTensor *x, OndaTensor *mean, OndaTensor *square, OndaTensor *grad,
                        const double settings[4]);

// matmul.c
OndaBinary onda_matmul;
OndaBinary onda_solve; // x in a x = b, for square a
