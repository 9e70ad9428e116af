// Linear algebra beyond products and square systems.
#include "bind/bind.h"

// clang-format off
ROW(linalg, svd, "a: Tensor", "Tensor u, Tensor s, Tensor vh", onda_svd(TENSOR(0)),
    "The thin decomposition a = u diag(s) vh of real or complex a [..., m, n], with k = min(m, n): u [..., m, k], "
    "falling s [..., k] and vh [..., k, n]. It is computed in double precision. Only s has a gradient.",
    "onda.linalg.svd(onda.randn(4, 3))")
