// Neural layers.
#include "bind/bind.h"
#include "ops/sliding.h"

#define LAYER \
  "x: Tensor, weight: Tensor, bias?: Tensor, stride: integers = 1, padding: integers = 0, dilation: integers = 1, " \
  "groups: integer = 1, activation: none|relu|gated = none"

static OndaConvolutionOptions layer_options(const OndaArgument *arguments, int dims, bool transposed) {
  return (OndaConvolutionOptions){.dims = dims,
                                  .transposed = transposed,
                                  .stride = INTEGERS(3),
                                  .padding = INTEGERS(4),
                                  .dilation = INTEGERS(5),
                                  .output_padding = transposed ? INTEGERS(8) : ONDA_SHAPE(0),
                                  .groups = INTEGER(6),
                                  .activation = (OndaActivation)CHOICE(7)};
}

static OndaTensor *convolve(const OndaArgument *arguments, int dims, bool transposed) {
  return onda_convolution(TENSOR(0), TENSOR(1), TENSOR(2), transposed ? NULL : TENSOR(8),
                          layer_options(arguments, dims, transposed));
}

#define PAIR(i) {INTEGERS(i).size[1], INTEGERS(i).size[0]}

// Each list has two numbers, from the last dimension backwards.
static OndaTensor *max_pool(const OndaArgument *arguments) {
  if (INTEGERS(1).rank != 2 || INTEGERS(2).rank != 2 || INTEGERS(3).rank != 2) return onda_fail("expected pairs");
  return onda_max_pool(TENSOR(0), (OndaPooling){PAIR(1), PAIR(2), PAIR(3)});
}

// clang-format off
ROW(internal, max_pool, "x: Tensor, kernel: integers, stride: integers, padding: integers", "Tensor",
    max_pool(arguments), "", "")
ROW(nn, conv1d, LAYER ", condition?: Tensor", "Tensor", convolve(arguments, 1, false),
    "Convolves x [batch, inputs, samples] with weight [outputs, inputs / groups, taps], as PyTorch does; the batch may "
    "be left out. `padding` may be {before, after}. `condition` [batch, outputs, frames] is added before the "
    "activation, each frame held for an equal share of the result; with a frame for each sample it is a residual. "
    "\"gated\" gives tanh(first half of the channels) * sigmoid(second half).",
    "onda.nn.conv1d(onda.randn(2, 3, 12), onda.randn(4, 3, 3), onda.randn(4),\n"
    "  { dilation = 2, padding = 2, condition = onda.randn(2, 4, 3), activation = \"gated\" })")
ROW(nn, conv2d, LAYER ", condition?: Tensor", "Tensor", convolve(arguments, 2, false),
    "Convolves x [batch, inputs, height, width] with weight [outputs, inputs / groups, height, width]. Settings are one "
    "number or {height, width}, and `padding` may be {top, bottom, left, right}. See `conv1d` for the rest; the frames "
    "of a condition run over the result in row-major order.",
    "onda.nn.conv2d(onda.randn(1, 4, 7, 6), onda.randn(6, 2, 3, 3), onda.randn(6), { stride = 2, padding = 1, groups = 2 })")
ROW(internal, rectified_conv2d, LAYER ", condition?: Tensor, scale: Tensor, shift: Tensor", "Tensor",
    onda_rectified_convolution(TENSOR(0), TENSOR(9), TENSOR(10), TENSOR(1), TENSOR(2), TENSOR(8), layer_options(arguments, 2, false)),
    "`conv2d` of relu(x * scale + shift), where both are [batch, channels].", "")
ROW(nn, conv_transpose1d, LAYER ", output_padding: integers = 0", "Tensor", convolve(arguments, 1, true),
    "The transpose of `conv1d`, with weight [inputs, outputs / groups, taps]. It lengthens x by the stride.",
    "onda.nn.conv_transpose1d(onda.randn(2, 3, 5), onda.randn(3, 2, 4), onda.randn(2), { stride = 2, padding = 1 })")
ROW(nn, conv_transpose2d, LAYER ", output_padding: integers = 0", "Tensor", convolve(arguments, 2, true),
    "The transpose of `conv2d`, with weight [inputs, outputs / groups, height, width].",
    "onda.nn.conv_transpose2d(onda.randn(1, 3, 3, 4), onda.randn(3, 2, 4, 4), nil, { stride = 2, activation = \"relu\" })")
ROW(nn, moments, "x: Tensor", "Tensor", onda_moments(TENSOR(0)),
    "The mean and the variance about it along the last dimension, in one pass: [..., count] -> float64 [..., 2].",
    "onda.nn.moments(onda.randn(2, 5))")
ROW(nn, affine, "x: Tensor, scale: Tensor, shift: Tensor, activation: none|relu = none", "Tensor",
    onda_affine(TENSOR(0), TENSOR(1), TENSOR(2), CHOICE(3) == 1),
    "x * scale + shift and an activation, in one pass. x is [..., count], and the others broadcast to [...]. With "
    "`moments` it makes every kind of normalisation.",
    "onda.nn.affine(onda.randn(2, 3, 5), onda.randn(3), onda.randn(2, 1), \"relu\")")
ROW(nn, lstm, "x: Tensor, weight: Tensor, bias: Tensor, h?: Tensor, c?: Tensor", "Tensor, Tensor, Tensor",
    onda_lstm(TENSOR(0), TENSOR(1), TENSOR(2), TENSOR(3), TENSOR(4)),
    "An LSTM down each column of x [batch, inputs, steps, columns], the layout of a convolution's planes. weight is "
    "[4 * hidden, inputs + hidden] and bias [4 * hidden], with PyTorch's order of gates. Gives h [batch, hidden, steps, "
    "columns], and the last h and c [batch, hidden, columns], which start at zero unless given.",
    "onda.nn.lstm(onda.randn(2, 3, 4, 2), onda.randn(8, 5), onda.randn(8), onda.randn(2, 2, 2), onda.randn(2, 2, 2))")
ROW(internal, adaptive_step,
    "x: Tensor, mean: Tensor, square: Tensor, grad: Tensor, share: number, square_share: number, eps: number, rate: number",
    "", onda_adaptive_step(TENSOR(0), TENSOR(1), TENSOR(2), TENSOR(3), ((double[]){NUMBER(4), NUMBER(5), NUMBER(6), NUMBER(7)})),
    "Adam's update of x and its running averages, in place.", "")
