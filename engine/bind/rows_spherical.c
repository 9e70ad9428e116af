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
ROW(spherical, radiate,
    "coefficients: Tensor, offsets: Tensor, k: Tensor, weights?: Tensor, advance?: Tensor, reference: number = 0.5, "
    "nearest: number = 0.05",
    "Tensor", onda_radiate(TENSOR(0), TENSOR(1), TENSOR(2), (OndaRadiateOptions){TENSOR(3), TENSOR(4), NUMBER(5), NUMBER(6)}),
    "The summed spectra [..., listeners, bins, frames] of moving spherical-wave sources. `coefficients` [..., sources, "
    "(order + 1)^2, bins, frames] give each source's pressure at the `reference` radius in SN3D harmonics, `offsets` "
    "[..., listeners, sources, frames, 3] lead from sources to listeners, and k [bins] holds the wave numbers, which "
    "get no gradient. `weights` [..., sources, frames] scale the sources. "
    "`advance`, which broadcasts to [..., listeners, sources, frames], takes that many metres off the "
    "time of travel. Within `nearest`, the wave at that radius is scaled by (r / nearest)^n, so it is finite everywhere.",
    "onda.spherical.radiate(onda.complex(onda.randn(2, 9, 3, 2), onda.randn(2, 9, 3, 2)), onda.randn(2, 2, 2, 3),\n"
    "  { 0, 1, 9 }, onda.rand(2, 2), onda.rand(2, 1, 2))")
