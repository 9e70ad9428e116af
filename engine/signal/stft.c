// The short-time Fourier transform and its inverse.
#include "signal/frames.h"

bool onda_settle_framing(OndaFraming *framing, OndaType type) {
  int64_t size = framing->size;
  OndaTensor *window = framing->window;
  if (size < 1) return onda_fail("n_fft must be at least 1");
  if (framing->hop == 0) framing->hop = onda_most(size / 4, 1);
  if (framing->window_length == 0) framing->window_length = window ? onda_last_size(window) : size;
  int64_t length = framing->window_length, before = (size - length) / 2;
  if (framing->hop < 1) return onda_fail("hop must be at least 1");
  if (length < 1 || length > size)
    return onda_fail("the window has %" PRId64 " samples, but must have 1 to n_fft (%" PRId64 ")", length, size);
  if (window && (window->rank != 1 || window->size[0] != length))
    return onda_fail("window must have shape [%" PRId64 "], but has %s", length, ONDA_TEXT(window->shape));
  window = window ? onda_to(window, type) : onda_window(ONDA_HANN, length, true, type);
  if (length < size) window = onda_pad(window, ONDA_SHAPE(before, size - length - before), ONDA_PAD_CONSTANT, 0);
  return (framing->window = onda_contiguous(window));
}

OndaTensor *onda_pad_for_frames(OndaTensor *x, const OndaFraming *framing) {
  if (!x) return NULL;
  int64_t margin = framing->center ? framing->size / 2 : 0;
  int64_t least = framing->size - 2 * margin;
  if (framing->center && framing->pad_mode == ONDA_PAD_REFLECT) least = margin + 1;
  if (onda_last_size(x) < least)
    return onda_fail("the signal has %" PRId64 " samples (%s) but n_fft = %" PRId64 " needs at least %" PRId64,
                     onda_last_size(x), ONDA_TEXT(x->shape), framing->size, least);
  return margin ? onda_pad(x, ONDA_SHAPE(margin, margin), framing->pad_mode, 0) : x;
}

OndaTensor *onda_stft(OndaTensor *x, OndaFraming framing) {
  x = onda_as_signal(x, "x");
  if (!x || !onda_settle_framing(&framing, x->type)) return NULL;
  if (!(x = onda_pad_for_frames(x, &framing))) return NULL;
  if (onda_frames_fuse(&framing, (onda_last_size(x) - framing.size) / framing.hop + 1))
    return onda_analyze_frames(x, &framing);
  OndaTensor *frames = onda_unfold(x, -1, framing.size, framing.hop);
  return onda_transpose(onda_rfft(onda_mul(frames, framing.window), 0), -1, -2);
}

// Dividing by the windows' summed squares needs every sample to lie under some window.
static bool check_covered(OndaTensor *weight, const OndaFraming *framing) {
  OndaPicked least = onda_extreme(onda_detach(weight), 1, false, false);
  if (!least.values) return false;
  if (onda_item(least.values) > 1e-11) return true;
  return onda_fail("no window covers sample %.0f of %" PRId64 " (window %" PRId64 ", hop %" PRId64
                   "): use a smaller hop "
                   "or length, centred frames, or a window without zeros",
                   onda_item(least.indices), weight->size[0], framing->window_length, framing->hop);
}

OndaTensor *onda_istft(OndaTensor *spectra, OndaFraming framing, int64_t length) {
  if (!spectra || !onda_settle_framing(&framing, onda_real_type(onda_result_type(&spectra, 1)))) return NULL;
  int64_t size = framing.size, count = onda_last_size(spectra), margin = framing.center ? size / 2 : 0;
  if (spectra->rank < 2 || spectra->size[spectra->rank - 2] != size / 2 + 1 || count == 0)
    return onda_fail("n_fft = %" PRId64 " needs spectra of shape [..., %" PRId64 ", frames], but they have %s", size,
                     size / 2 + 1, ONDA_TEXT(spectra->shape));
  double span = (double)(count - 1) * (double)framing.hop;
  if (span > (double)ONDA_MAX_ELEMENTS) return onda_fail("hop is too large");
  if (length == 0) length = (int64_t)span + size - 2 * margin;
  if (length < 1) return onda_fail("length must be at least 1");
  OndaTensor *starts = onda_arange(ONDA_INT64, (double)-margin, span - (double)margin, (double)framing.hop);
  OndaTensor *weight =
      onda_overlap_add(onda_expand(onda_square(framing.window), ONDA_SHAPE(count, size)), starts, length);
  if (!check_covered(weight, &framing)) return NULL;
  if (onda_frames_fuse(&framing, count)) {
    OndaTensor *all = onda_synthesize_frames(spectra, &framing);
    return all ? onda_div(onda_resize(onda_narrow(all, -1, margin + 1, onda_last_size(all) - margin), length), weight)
               : NULL;
  }
  OndaTensor *frames = onda_mul(onda_irfft(onda_transpose(spectra, -1, -2), size), framing.window);
  return onda_div(onda_overlap_add(frames, starts, length), weight);
}
