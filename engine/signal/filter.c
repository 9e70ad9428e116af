// Filters that work through the spectrum of a whole signal.
#include "core/random.h"
#include "signal/signal.h"

#include <math.h>

// The first size / 2 + 1 points, with the weight of their mirror images folded onto them.
static OndaTensor *fold(OndaTensor *x, int64_t size) {
  OndaTensor *weights = onda_full(ONDA_FLOAT64, ONDA_SHAPE(size / 2 + 1), 2);
  if (!weights) return NULL;
  ((double *)weights->data)[0] = 1;
  if (size % 2 == 0) ((double *)weights->data)[size / 2] = 1;
  weights->literal = true;
  return onda_mul(onda_resize(x, size / 2 + 1), weights);
}

OndaTensor *onda_hilbert(OndaTensor *x) {
  x = onda_as_signal(x, "x");
  return x ? onda_fft(fold(onda_rfft(x, 0), onda_last_size(x)), onda_last_size(x), true) : NULL;
}

// A minimum-phase filter has a causal cepstrum.
OndaTensor *onda_minimum_phase_log(OndaTensor *log_magnitude, int64_t size) {
  log_magnitude = onda_as_signal(log_magnitude, "log_magnitude");
  if (!log_magnitude) return NULL;
  int64_t bins = onda_last_size(log_magnitude);
  if (size == 0) size = 2 * (bins - 1);
  if (size < 1 || size / 2 + 1 != bins)
    return onda_fail("%" PRId64 " bins do not belong to a transform of %" PRId64 " points", bins, size);
  return onda_rfft(fold(onda_irfft(log_magnitude, size), size), size);
}

OndaTensor *onda_minimum_phase(OndaTensor *h, int64_t size) {
  h = onda_as_signal(h, "h");
  if (!h) return NULL;
  int64_t taps = onda_last_size(h);
  if (size == 0) size = onda_fast_size(onda_most(16 * taps, 4096));
  if (size < taps) return onda_fail("n_fft is %" PRId64 " but the filter has %" PRId64 " taps", size, taps);
  // The floor, 140 dB under the peak, keeps the logarithm finite at the filter's zeros.
  OndaTensor *magnitude = onda_abs(onda_rfft(h, size));
  OndaTensor *least = onda_shift(onda_scale(onda_amax(magnitude, ONDA_SHAPE(-1), true), 1e-7), 1e-30);
  OndaTensor *log_spectrum = onda_minimum_phase_log(onda_log(onda_maximum(magnitude, least)), size);
  return onda_resize(onda_irfft(onda_exp(log_spectrum), size), taps);
}

OndaTensor *onda_pink_noise(OndaShape shape, double lowest) {
  int64_t size = shape.rank ? shape.size[shape.rank - 1] : 0, top = (size - 1) / 2;
  if (!onda_check_shape(shape)) return NULL;
  double first = fmax(ceil(lowest * (double)size), 1);
  if (!(first <= (double)top))
    return onda_fail("shape %s has no frequency between `lowest` and half the sample rate", ONDA_TEXT(shape));
  OndaTensor *power = onda_reciprocal(onda_arange(ONDA_FLOAT32, first, (double)top, 1));
  OndaTensor *total = onda_scale(onda_sum(power, ONDA_SCALAR, false), 2 / ((double)size * (double)size));
  if (!total) return NULL;
  OndaTensor *bins = onda_randn(ONDA_COMPLEX64, onda_with_last(shape, power->size[0]));
  bins = onda_mul(bins, onda_sqrt(onda_div(power, total)));
  return onda_irfft(onda_pad(bins, ONDA_SHAPE((int64_t)first, size / 2 - top), ONDA_PAD_CONSTANT, 0), size);
}
