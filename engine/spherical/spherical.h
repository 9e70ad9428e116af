// Functions on the sphere. Channels are in ACN order, with no Condon-Shortley phase.
#pragma once

#include "ops/ops.h"

enum { ONDA_MAX_ORDER = 127 };

// Each order's squares sum to 1, to 2n + 1, or to (2n + 1) / 4 pi.
typedef enum { ONDA_SN3D, ONDA_N3D, ONDA_ORTHONORMAL } OndaNormalization;

// Real harmonics of directions of any length: [..., 3] -> [..., (order + 1)^2].
OndaTensor *onda_harmonics(int64_t order, OndaTensor *directions, OndaNormalization normalization);
