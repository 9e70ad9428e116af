// Checking and laying out the signals that ops are given.
#include "signal/signal.h"

OndaTensor *onda_as_signal(OndaTensor *x, const char *what) {
  if (x && (x->rank == 0 || onda_last_size(x) == 0))
    return onda_fail("%s must be [..., samples] with at least one sample, but has shape %s", what, ONDA_TEXT(x->shape));
  return onda_as_real(x, what);
}

bool onda_broadcast_batches(const OndaTensor *a, const OndaTensor *b, OndaShape *batch) {
  return onda_broadcast_shapes(onda_with_last(a->shape, 1), onda_with_last(b->shape, 1), batch) ||
         onda_fail("shapes %s and %s do not broadcast before their last dimension", ONDA_TEXT(a->shape),
                   ONDA_TEXT(b->shape));
}

OndaTensor *onda_as_rows(OndaTensor *x, OndaShape shape, OndaType type) {
  if (!x) return NULL;
  int64_t length = onda_last_size(x);
  x = onda_expand(onda_to(x, type), onda_with_last(shape, length));
  return onda_contiguous(onda_reshape(x, ONDA_SHAPE(-1, length)));
}
