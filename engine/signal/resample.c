// Changing the sample rate, through libsoxr.
#include "core/library.h"
#include "signal/signal.h"

#include <math.h>
#include <soxr.h>

static struct {
  ONDA_SYMBOL(soxr_oneshot);
  ONDA_SYMBOL(soxr_io_spec);
  ONDA_SYMBOL(soxr_quality_spec);
  ONDA_SYMBOL(soxr_runtime_spec);
} soxr;

static const OndaImport imports[] = {ONDA_IMPORT(soxr, soxr_oneshot),
                                     ONDA_IMPORT(soxr, soxr_io_spec),
                                     ONDA_IMPORT(soxr, soxr_quality_spec),
                                     ONDA_IMPORT(soxr, soxr_runtime_spec),
                                     {0}};
static OndaLibrary library = {"libsoxr.so.0", "libsoxr0", imports, false};

OndaTensor *onda_resample(OndaTensor *x, double from_rate, double to_rate) {
  x = onda_as_signal(x, "x");
  if (!x) return NULL;
  double ratio = to_rate / from_rate;
  if (!(from_rate > 0 && ratio >= 1e-4 && ratio <= 1e4))
    return onda_fail("the rates must be positive and within a factor of 10,000, but are %g and %g", from_rate, to_rate);
  if (ratio == 1) return x;
  if (onda_tracks(x)) return onda_fail("resampling has no gradient: detach x, or use onda.signal.warp");
  int64_t length = onda_last_size(x), wanted = (int64_t)ceil((double)length * to_rate / from_rate);
  // libsoxr rounds the length of its output, so zeros after the input make it long enough.
  OndaTensor *in = onda_dense(onda_resize(x, length + (int64_t)ceil(1 / ratio)), ONDA_FLOAT64);
  OndaTensor *out = in ? onda_zeros(ONDA_FLOAT64, onda_with_last(x->shape, wanted)) : NULL;
  if (!out || !onda_library_load(&library)) return NULL;
  soxr_io_spec_t types = soxr.soxr_io_spec(SOXR_FLOAT64_I, SOXR_FLOAT64_I);
  soxr_quality_spec_t quality = soxr.soxr_quality_spec(SOXR_VHQ, 0);
  soxr_runtime_spec_t runtime = soxr.soxr_runtime_spec(1);
  for (int64_t row = 0; row < onda_numel(x) / length; row++) {
    if (onda_interrupt_pending()) return onda_fail("interrupted");
    soxr_error_t problem =
        soxr.soxr_oneshot(from_rate, to_rate, 1, onda_at(in, row * onda_last_size(in)), (size_t)onda_last_size(in),
                          NULL, onda_at(out, row * wanted), (size_t)wanted, NULL, &types, &quality, &runtime);
    if (problem) return onda_fail("libsoxr: %s", problem);
  }
  return onda_dense(out, x->type);
}
