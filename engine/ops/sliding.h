// The three products of a convolution, without history. Tensors are dense and of one floating type.
#pragma once

#include "ops/ops.h"

// A convolution from [batch, channels, height, width] to [batch, outputs, rows, columns], with weights
// [outputs, channels / groups, kernel height, kernel width].
typedef struct {
  int64_t stride[2], dilation[2], padding[2]; // the padding before
  int64_t groups;
} OndaSliding;

// What is done to each sum before it is stored. Any tensor may be NULL.
typedef struct {
  OndaTensor *bias, *condition; // [outputs] and [batch, outputs, frames]
  OndaActivation activation;
  OndaTensor *gates;      // laid out like the result
  OndaTensor *rectifiers; // float64 [batch, channels, 2]: the input is first taken to max(x * scale + shift, 0)
} OndaFinish;

// out = finish(weight * x).
bool onda_slide(OndaTensor *out, OndaTensor *x, OndaTensor *weight, OndaSliding sliding, OndaFinish finish);

// The adjoint: from y, shaped like a convolution's result, to `out`, shaped like its input. It takes no condition and
// no rectifiers.
bool onda_slide_back(OndaTensor *out, OndaTensor *y, OndaTensor *weight, OndaSliding sliding, OndaFinish finish);

// The weights' gradient, from a convolution's input and its result's gradient.
OndaTensor *onda_slide_weights(OndaShape shape, OndaTensor *x, OndaTensor *grad, OndaSliding sliding);

// convolution.c: `onda_convolution` of relu(x * scale + shift), where both are [batch, channels]. Where no gradient is
// wanted, that input may never be stored.
OndaTensor *onda_rectified_convolution(OndaTensor *x, OndaTensor *scale, OndaTensor *shift, OndaTensor *weight,
                                       OndaTensor *bias, OndaTensor *condition, OndaConvolutionOptions options);

// winograd.c: runs a dense float32 convolution of one group in half the products, and sets *ok; or returns false where
// that would not pay. The choice depends on the shapes and the instruction set alone.
bool onda_try_winograd(const OndaConvolution *plain, int64_t items, bool *ok);

// What only patches can read as it lies. OndaPatches describes the first two, which may be NULL and 0.
typedef struct {
  const double *rectifiers;
  int64_t turned;
  const int64_t *chosen; // with `turned`, which of those taps each of the windows' is, from 1
} OndaPatchOperands;

// patches.c: the same for planes, in as little as a quarter of the products. Each item's result has `rows` lines.
bool onda_try_patches(const OndaConvolution *plain, int64_t items, int64_t rows, OndaPatchOperands operands, bool *ok);

// Likewise the weights' gradient, as `parts` [count, outputs, channels * taps] that add up to it; NULL on failure.
bool onda_try_patch_weights(const OndaWindows *in, OndaTensor *grad, OndaTensor **parts);
bool onda_try_line_weights(const OndaWindows *in, OndaTensor *grad, OndaTensor **parts); // by winograd.c
