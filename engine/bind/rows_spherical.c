// Functions on the sphere.
#include "bind/bind.h"
#include "spherical/spherical.h"

// clang-format off
ROW(spherical, harmonics, "order: integer, directions: Tensor, normalization: sn3d|n3d|orthonormal = sn3d", "Tensor",
    onda_harmonics(INTEGER(0), TENSOR(1), (OndaNormalization)CHOICE(2)),
    "Real spherical harmonics of directions of any length: [..., 3] -> [..., (order + 1)^2], in ACN order with no "
    "Condon-Shortley phase. By default they are the AmbiX gains of a plane wave from each direction.",
    "onda.spherical.harmonics(3, onda.randn(2, 3))")
