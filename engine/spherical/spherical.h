// Functions on the sphere. Channels are in ACN order, with no Condon-Shortley phase.
#pragma once

#include "ops/ops.h"

enum { ONDA_MAX_ORDER = 127 };

// Each order's squares sum to 1, to 2n + 1, or to (2n + 1) / 4 pi.
typedef enum { ONDA_SN3D, ONDA_N3D, ONDA_ORTHONORMAL } OndaNormalization;

// Real harmonics of directions of any length: [..., 3] -> [..., (order + 1)^2].
OndaTensor *onda_harmonics(int64_t order, OndaTensor *directions, OndaNormalization normalization);

// Functions of every order up to one: [...] -> [..., order + 1]. Hankel functions are of the second kind, j - iy.
OndaTensor *onda_bessel(int64_t order, OndaTensor *kr);
OndaTensor *onda_hankel(int64_t order, OndaTensor *kr);

// h_n(k r) / h_n(k reference), also at k = 0. Without `delay`, it is multiplied by exp(ik (r - reference)).
OndaTensor *onda_hankel_ratio(int64_t order, OndaTensor *k, OndaTensor *r, OndaTensor *reference, bool delay);

typedef struct {
  OndaTensor *weights; // [..., sources, frames], or NULL
  OndaTensor *advance; // [..., listeners, sources, frames], or NULL: metres taken off the time of travel
  double reference;    // the radius at which the coefficients give the pressure
  double nearest;      // within this radius, order n falls as r^n
} OndaRadiateOptions;
// The spectra [..., listeners, bins, frames] of sources with SN3D coefficients [..., sources, channels, bins, frames],
// at offsets [..., listeners, sources, frames, 3] from them.
OndaTensor *onda_radiate(OndaTensor *coefficients, OndaTensor *offsets, OndaTensor *k, OndaRadiateOptions options);
