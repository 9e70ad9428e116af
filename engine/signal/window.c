// Window functions.
#include "signal/signal.h"

#include <math.h>

static double height(OndaWindow kind, double share) {
  double angle = 2 * ONDA_PI * share;
  switch (kind) {
  case ONDA_HANN: return 0.5 - 0.5 * cos(angle);
  case ONDA_HAMMING: return 0.54 - 0.46 * cos(angle);
  case ONDA_BLACKMAN: return 0.42 - 0.5 * cos(angle) + 0.08 * cos(2 * angle);
  case ONDA_BARTLETT: return 1 - fabs(2 * share - 1);
  default: return 1;
  }
}

OndaTensor *onda_window(OndaWindow kind, int64_t size, bool periodic, OndaType type) {
  OndaTensor *window = onda_empty(ONDA_FLOAT64, ONDA_SHAPE(size));
  if (!window) return NULL;
  double *at = window->data;
  int64_t period = periodic ? size : size - 1;
  for (int64_t t = 0; t < size; t++)
    at[t] = size == 1 ? 1 : 2 * t > period ? at[period - t] : height(kind, (double)t / (double)period);
  return onda_dense(window, type);
}
