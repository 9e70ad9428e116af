// An optimiser's update in one pass.
#include "kernels/vector/functions.h"
#include "kernels/vector/variant.h"

void VARIANT(adaptive_step)(void *x, void *mean, void *square, const void *grad, const double settings[4],
                            int64_t count) {
  for (int64_t i = 0; i < count; i += LANES) {
    int64_t left = count - i;
    vec g = load_some((const real *)grad + i, left);
    vec m = load_some((real *)mean + i, left), v = load_some((real *)square + i, left);
    m += (g - m) * (real)settings[0];
    v += (g * g - v) * (real)settings[1];
    store_some((real *)mean + i, m, left);
    store_some((real *)square + i, v, left);
    store_some((real *)x + i,
               load_some((real *)x + i, left) - m / (square_root(v) + (real)settings[2]) * (real)settings[3], left);
  }
}
