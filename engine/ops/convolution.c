// Convolution layers and their transposes: the checks, and the gradients.
#include "ops/sliding.h"

enum { LARGEST_SETTING = 1 << 24 };

typedef struct {
  OndaSliding sliding;
  bool transposed;
  OndaActivation activation;
  OndaShape sums; // before the activation
} Layer;

// For each channel of the result: the gradient before the activation, and that summed over each frame.
typedef struct {
  OndaTensor *grad, *out, *gates;
  OndaTensor *before, *sums; // `sums` may be NULL
  OndaActivation activation;
} Undo;

static void undo_task(void *context, int64_t index, int worker) {
  const Undo *undo = context;
  const OndaKernels *kernels = onda_kernels(undo->grad->type);
  int64_t channels = undo->grad->size[1], plane = undo->grad->size[2] * undo->grad->size[3], at = index * plane;
  int64_t halves = undo->gates ? 2 : 1, row = index / channels * halves * channels + index % channels;
  if (undo->activation != ONDA_LINEAR)
    kernels->activation_backward(
        onda_at(undo->before, row * plane), undo->gates ? onda_at(undo->before, (row + channels) * plane) : NULL,
        onda_at(undo->grad, at), onda_at(undo->out, at), undo->gates ? onda_at(undo->gates, at) : NULL, plane);
  for (int64_t half = 0; undo->sums && half < halves; half++, row += channels) {
    int64_t frames = undo->sums->size[2], hold = plane / frames;
    for (int64_t frame = row * frames; frame < (row + 1) * frames; frame++)
      ((double *)undo->sums->data)[frame] = kernels->sum(onda_at(undo->before, frame * hold), hold);
  }
}

// The sum of result * (weight slid over input) is linear in each of the three. Its gradient by any one is a product of
// the other two: the convolution, its transpose, or the weights' gradient. So each product's gradient is another.
typedef enum { INPUT, WEIGHT, RESULT, FACTORS } Factor;

typedef struct {
  OndaSliding sliding;
  Factor wanted;
} Product;

static OndaTensor *product(Product how, OndaShape shape, OndaTensor *const given[FACTORS]);

static bool product_backward(OndaNode *node, OndaTensor *grad, OndaTensor **grads) {
  const Product *how = node->context;
  OndaTensor *factors[FACTORS] = {node->saved[INPUT], node->saved[WEIGHT], node->saved[RESULT]};
  factors[how->wanted] = grad;
  for (Factor i = INPUT; i < FACTORS; i++)
    if (onda_needs(node, (int)i)) grads[i] = product((Product){how->sliding, i}, node->inputs[i].shape, factors);
  return true;
}

static OndaTensor *product(Product how, OndaShape shape, OndaTensor *const given[FACTORS]) {
  OndaTensor *of[FACTORS] = {NULL}, *plain[FACTORS] = {NULL};
  for (Factor i = INPUT; i < FACTORS; i++)
    if (i != how.wanted && !(plain[i] = onda_detach(of[i] = onda_contiguous(given[i])))) return NULL;
  OndaTensor *out = how.wanted == WEIGHT ? onda_slide_weights(shape, plain[INPUT], plain[RESULT], how.sliding)
                                         : onda_empty(plain[WEIGHT]->type, shape);
  if (!out ||
      (how.wanted == INPUT && !onda_slide_back(out, plain[RESULT], plain[WEIGHT], how.sliding, (OndaFinish){0})) ||
      (how.wanted == RESULT && !onda_slide(out, plain[INPUT], plain[WEIGHT], how.sliding, (OndaFinish){0})))
    return NULL;
  OndaList factors = {of, FACTORS};
  return onda_record(out, (OndaRecord){product_backward, factors, factors, ONDA_CONTEXT(how), .second_order = true});
}

// Sets `before`, and `sums` over the given number of frames unless that is 0. Only the plain ops can be recorded.
static bool undo_activation(Undo *undo, OndaShape shape, int64_t frames) {
  OndaTensor *grad = undo->grad;
  if (!grad) return false;
  if (onda_grad_enabled()) {
    undo->before = undo->out ? onda_where(onda_le(undo->out, onda_number(0)), onda_number(0), grad) : grad;
    OndaShape cut = ONDA_SHAPE(shape.size[0], shape.size[1], frames, -1);
    undo->sums = frames ? onda_sum(onda_reshape(undo->before, cut), ONDA_SHAPE(4), false) : NULL;
    return undo->before && (!frames || undo->sums);
  }
  undo->before = undo->activation == ONDA_LINEAR ? grad : onda_empty(grad->type, shape);
  undo->sums = frames ? onda_empty(ONDA_FLOAT64, ONDA_SHAPE(shape.size[0], shape.size[1], frames)) : NULL;
  return undo->before && (!frames || undo->sums) &&
         onda_parallel_flushed(grad->size[0] * grad->size[1], undo_task, undo);
}

static bool convolution_backward(OndaNode *node, OndaTensor *grad, OndaTensor **grads) {
  const Layer *layer = node->context;
  Undo undo = {onda_contiguous(grad), node->saved[2], node->saved[3], .activation = layer->activation};
  int64_t frames = onda_needs(node, 3) ? node->inputs[3].shape.size[2] : 1;
  bool held = frames < grad->size[2] * grad->size[3], summed = onda_needs(node, 2) || (onda_needs(node, 3) && held);
  if (!undo_activation(&undo, layer->sums, !summed ? 0 : held ? frames : 1)) return false;
  if (onda_needs(node, 2)) grads[2] = onda_sum(undo.sums, ONDA_SHAPE(1, 3), false);
  if (onda_needs(node, 3)) grads[3] = held ? undo.sums : onda_flatten(undo.before, 3, 4);
  Factor own = layer->transposed ? RESULT : INPUT;
  OndaTensor *factors[FACTORS] = {undo.before, node->saved[1], undo.before};
  factors[own] = node->saved[0];
  if (onda_needs(node, 1)) grads[1] = product((Product){layer->sliding, WEIGHT}, node->inputs[1].shape, factors);
  if (onda_needs(node, 0)) grads[0] = product((Product){layer->sliding, own}, node->inputs[0].shape, factors);
  return true;
}

// The saved gates have no history, so a gated layer's second derivatives start again from its inputs.
static OndaTensor *composed_gated(const OndaNode *node, OndaTensor *const *inputs) {
  const Layer *layer = node->context;
  OndaShape shape = layer->sums;
  OndaTensor *sums = product((Product){layer->sliding, layer->transposed ? INPUT : RESULT}, shape,
                             (OndaTensor *[]){inputs[0], inputs[1], inputs[0]});
  if (inputs[2]) sums = onda_add(sums, onda_reshape(inputs[2], ONDA_SHAPE(-1, 1, 1)));
  if (inputs[3]) {
    OndaTensor *frames = onda_reshape(sums, ONDA_SHAPE(shape.size[0], shape.size[1], inputs[3]->size[2], -1));
    sums = onda_reshape(onda_add(frames, onda_unsqueeze(inputs[3], -1)), shape);
  }
  int64_t half = shape.size[1] / 2;
  return onda_mul(onda_tanh(onda_narrow(sums, 2, 1, half)), onda_sigmoid(onda_narrow(sums, 2, half + 1, half)));
}

// Spreads one number, or one a dimension, over (height, width). A single dimension is the width.
static bool spread(OndaShape given, int dims, const char *name, int64_t least, int64_t pair[2]) {
  if (given.rank != 1 && given.rank != dims)
    return onda_fail("%s must be one number%s", name, dims == 2 ? " or two" : "");
  pair[0] = dims == 1 ? least : given.size[0];
  pair[1] = given.size[given.rank - 1];
  if (onda_least(pair[0], pair[1]) >= least && onda_most(pair[0], pair[1]) <= LARGEST_SETTING) return true;
  return onda_fail("%s must be from %" PRId64 " to 2^24, but is %s", name, least, ONDA_TEXT(given));
}

// Sets the layer's geometry, and the last two sizes of its result. x and weight have four dimensions.
static bool measure(OndaSliding *sliding, OndaShape *out, const OndaTensor *x, const OndaTensor *weight,
                    OndaConvolutionOptions options) {
  int dims = options.dims;
  OndaShape before = options.padding, after = options.padding;
  for (int i = 0; options.padding.rank == 2 * dims && i < dims; i++) {
    before.rank = after.rank = dims;
    before.size[i] = options.padding.size[2 * (size_t)i];
    after.size[i] = options.padding.size[2 * (size_t)i + 1];
  }
  int64_t end[2], extra[2];
  if (!spread(options.stride, dims, "stride", 1, sliding->stride) ||
      !spread(options.dilation, dims, "dilation", 1, sliding->dilation) ||
      !spread(before, dims, "padding", 0, sliding->padding) || !spread(after, dims, "padding", 0, end) ||
      !spread(options.output_padding, dims, "output_padding", 0, extra))
    return false;
  for (int i = 0; i < 2; i++) {
    double reach = (double)(weight->size[2 + i] - 1) * (double)sliding->dilation[i] + 1, size = (double)x->size[2 + i];
    double padding = (double)(sliding->padding[i] + end[i]), stride = (double)sliding->stride[i];
    double result = options.transposed ? (size - 1) * stride + reach - padding + (double)extra[i]
                                       : (size + padding - reach) / stride + 1;
    if (result < 1 || size < 1 || result > (double)ONDA_MAX_ELEMENTS)
      return onda_fail("a size of %.0f, with padding of %.0f in all, leaves no result for a kernel that spans %.0f",
                       size, padding, reach);
    out->size[2 + i] = (int64_t)result;
  }
  return true;
}

// Sets *outputs to the number of sums at each position.
static bool check_channels(const OndaTensor *x, const OndaTensor *weight, const OndaTensor *bias,
                           OndaConvolutionOptions options, int64_t *outputs) {
  const char *space = options.dims == 1 ? "samples" : "height, width";
  int64_t groups = options.groups;
  if (x->rank != options.dims + 1 && x->rank != options.dims + 2)
    return onda_fail("input must be [batch, channels, %s] or [channels, %s], but has shape %s", space, space,
                     ONDA_TEXT(x->shape));
  if (weight->rank != options.dims + 2 || onda_numel(weight) == 0)
    return onda_fail("weight must be [%s / groups, %s], but has shape %s",
                     options.transposed ? "inputs, outputs" : "outputs, inputs", space, ONDA_TEXT(weight->shape));
  if (groups < 1 || weight->size[0] % groups != 0)
    return onda_fail("groups (%" PRId64 ") must divide the first size of weight %s", groups, ONDA_TEXT(weight->shape));
  int64_t channels = x->size[x->rank - options.dims - 1],
          wanted = options.transposed ? weight->size[0] : weight->size[1] * groups;
  *outputs = options.transposed ? weight->size[1] * groups : weight->size[0];
  if (channels != wanted)
    return onda_fail("input has %" PRId64 " channels (%s) but weight expects %" PRId64 " (%s)", channels,
                     ONDA_TEXT(x->shape), wanted, ONDA_TEXT(weight->shape));
  if (bias && !onda_same_shape(bias->shape, ONDA_SHAPE(*outputs)))
    return onda_fail("bias has shape %s but weight gives %" PRId64 " channels (%s)", ONDA_TEXT(bias->shape), *outputs,
                     ONDA_TEXT(weight->shape));
  if (options.activation == ONDA_GATED && (*outputs % 2 != 0 || groups != 1))
    return onda_fail("gating needs one group and an even number of channels, but weight is %s",
                     ONDA_TEXT(weight->shape));
  return true;
}

// As [batch, outputs, frames], dense.
static OndaTensor *fit_condition(OndaTensor *condition, OndaShape sums, OndaType type) {
  int64_t frames = onda_last_size(condition), length = sums.size[2] * sums.size[3];
  OndaShape wanted = ONDA_SHAPE(sums.size[0], sums.size[1], frames);
  if (condition->rank < 2 || frames == 0 || length % frames != 0 || !onda_broadcasts_to(condition->shape, wanted))
    return onda_fail("condition must be [%" PRId64 ", %" PRId64
                     ", frames], where frames divides the output's length of %" PRId64 ", but has shape %s",
                     sums.size[0], sums.size[1], length, ONDA_TEXT(condition->shape));
  return onda_contiguous(onda_expand(onda_to(condition, type), wanted));
}

static OndaTensor *as_planes(OndaTensor *x, int dims, OndaType type) {
  x = onda_contiguous(onda_to(x, type));
  if (x && x->rank == dims + 1) x = onda_unsqueeze(x, 1);
  return dims == 1 ? onda_unsqueeze(x, 3) : x;
}

// `rectifiers` are as in OndaFinish, and only for a layer that records nothing.
static OndaTensor *convolve(OndaTensor *x, OndaTensor *rectifiers, OndaTensor *weight, OndaTensor *bias,
                            OndaTensor *condition, OndaConvolutionOptions options) {
  OndaShape shape = ONDA_SHAPE(0, 0, 0, 0);
  if (!x || !weight || !check_channels(x, weight, bias, options, &shape.size[1])) return NULL;
  OndaType type = onda_inexact_type(onda_result_type((OndaTensor *[]){x, weight}, 2));
  if (onda_is_complex(type)) return onda_fail("input and weight must be real");
  if (condition && options.transposed) return onda_fail("a transposed convolution takes no condition");
  bool batched = x->rank == options.dims + 2;
  Layer layer = {{.groups = options.groups}, options.transposed, options.activation};
  x = as_planes(x, options.dims, type);
  weight = as_planes(weight, options.dims, type);
  if (!x || !weight || !measure(&layer.sliding, &shape, x, weight, options)) return NULL;
  shape.size[0] = x->size[0];
  layer.sums = shape;

  OndaFinish finish = {.activation = options.activation, .rectifiers = rectifiers};
  if (!onda_check_shape(shape) || (bias && !(finish.bias = onda_contiguous(onda_to(bias, type)))) ||
      (condition && !(finish.condition = fit_condition(condition, shape, type))))
    return NULL;
  bool gated = options.activation == ONDA_GATED;
  bool tracked = onda_tracks(x) || onda_tracks(weight) || onda_tracks(finish.bias) || onda_tracks(finish.condition);
  shape.size[1] /= gated ? 2 : 1;
  if (gated && tracked && !(finish.gates = onda_empty(type, shape))) return NULL;
  OndaTensor *out = onda_empty(type, shape);
  if (!(options.transposed ? onda_slide_back : onda_slide)(out, x, weight, layer.sliding, finish)) return NULL;

  OndaList inputs = ONDA_LIST(x, weight, finish.bias, finish.condition);
  OndaList saved = ONDA_LIST(onda_tracks(weight) ? x : NULL, onda_tracks(x) ? weight : NULL,
                             options.activation == ONDA_LINEAR ? NULL : out, finish.gates);
  out = onda_record(out, (OndaRecord){convolution_backward, inputs, saved, ONDA_CONTEXT(layer), .second_order = true,
                                      .composed = gated ? composed_gated : NULL});
  if (options.dims == 1) out = onda_squeeze(out, ONDA_SHAPE(3));
  return batched ? out : onda_squeeze(out, ONDA_SHAPE(1));
}

OndaTensor *onda_convolution(OndaTensor *x, OndaTensor *weight, OndaTensor *bias, OndaTensor *condition,
                             OndaConvolutionOptions options) {
  return convolve(x, NULL, weight, bias, condition, options);
}

OndaTensor *onda_rectified_convolution(OndaTensor *x, OndaTensor *scale, OndaTensor *shift, OndaTensor *weight,
                                       OndaTensor *bias, OndaTensor *condition, OndaConvolutionOptions options) {
  if (!x || !weight || !onda_as_real(scale, "scale") || !onda_as_real(shift, "shift")) return NULL;
  OndaShape rows = ONDA_SHAPE(x->size[0], x->size[1]);
  if (x->rank != options.dims + 2 || !onda_same_shape(scale->shape, rows) || !onda_same_shape(shift->shape, rows))
    return onda_fail("x %s must be a batch, and scale %s and shift %s must be [batch, channels]", ONDA_TEXT(x->shape),
                     ONDA_TEXT(scale->shape), ONDA_TEXT(shift->shape));
  bool tracked = onda_tracks(x) || onda_tracks(scale) || onda_tracks(shift) || onda_tracks(weight) ||
                 onda_tracks(bias) || onda_tracks(condition);
  if (tracked || options.transposed || x->type != weight->type)
    return onda_convolution(onda_reshape(onda_affine(onda_flatten(x, 3, -1), scale, shift, true), x->shape), weight,
                            bias, condition, options);
  OndaTensor *pairs = onda_stack(ONDA_LIST(onda_to(scale, ONDA_FLOAT64), onda_to(shift, ONDA_FLOAT64)), -1);
  return pairs ? convolve(x, pairs, weight, bias, condition, options) : NULL;
}
