// Window functions.
#include "signal/signal.h"

#include <math.h>

// A single-precision window rounds its angles and cosines as PyTorch's does, so that spectra track PyTorch's closely.
static double cosine(int64_t t, int64_t period, bool wide) {
  double step = 2 * ONDA_PI / (double)period;
  return wide ? cos(step * (double)t) : (float)cos((double)((float)step * (float)t));
}

static double height(OndaWindow kind, int64_t t, int64_t period, bool wide) {
  switch (kind) {
  case ONDA_HANN: return 0.5 - 0.5 * cosine(t, period, wide);
  case ONDA_HAMMING: return 0.54 - 0.46 * cosine(t, period, wide);
  case ONDA_BLACKMAN: return 0.42 - 0.5 * cosine(t, period, wide) + 0.08 * cosine(2 * t, period, wide);
  case ONDA_BARTLETT: return 1 - fabs(2 * (double)t / (double)period - 1);
  default: return 1;
  }
}

OndaTensor *onda_window(OndaWindow kind, int64_t size, bool periodic, OndaType type) {
  OndaTensor *window = onda_empty(ONDA_FLOAT64, ONDA_SHAPE(size));
  for (int64_t t = 0; window && t < size; t++)
    ((double *)window->data)[t] = size == 1 ? 1 : height(kind, t, periodic ? size : size - 1, onda_is_double(type));
  return onda_dense(window, type);
}
