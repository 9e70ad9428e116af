// Functions on the sphere.
#include "bind/bind.h"
#include "spherical/spherical.h"

// clang-format off
ROW(spherical, harmonics, "order: integer, directions: Tensor, normalization: sn3d|n3d|orthonormal = sn3d", "Tensor",
    onda_harmonics(INTEGER(0), TENSOR(1), (OndaNormalization)CHOICE(2)),
    "Real spherical harmonics of directions of any length: [..., 3] -> [..., (order + 1)^2], in ACN order with no "
    "Condon-Shortley phase. By default they are the AmbiX gains of a plane wave from each direction.",
    "onda.spherical.harmonics(3, onda.randn(2, 3))")
ROW(spherical, bessel, "order: integer, kr: Tensor", "Tensor", onda_bessel(INTEGER(0), TENSOR(1)),
    "The spherical Bessel functions j_0 to j_order: [...] -> [..., order + 1].",
    "onda.spherical.bessel(4, onda.tensor { 0.5, 3, 20 })")
ROW(spherical, hankel, "order: integer, kr: Tensor", "Tensor", onda_hankel(INTEGER(0), TENSOR(1)),
    "The spherical Hankel functions of the second kind, j_n - i y_n, which are outgoing waves: [...] -> "
    "[..., order + 1]. They overflow as kr goes to 0, where `hankel_ratio` does not.",
    "onda.spherical.hankel(3, onda.tensor { 1.5, 3, 20 })")
ROW(spherical, hankel_ratio, "order: integer, k: Tensor, r: Tensor, reference: Tensor, delay: boolean = true", "Tensor",
    onda_hankel_ratio(INTEGER(0), TENSOR(1), TENSOR(2), TENSOR(3), FLAG(4)),
    "h_n(k r) / h_n(k reference), which carries each order of an outgoing wave from one radius to another: the "
    "arguments broadcast to [...], and the result is [..., order + 1]. At k = 0 it is (reference / r)^(n + 1). "
    "Without `delay` it leaves out the time of travel, exp(-ik (r - reference)).",
    "onda.spherical.hankel_ratio(3, onda.tensor { 0.1, 2, 9 }, onda.tensor { 3 }, onda.tensor { 1.7 })")
