// Padding. A negative amount cuts.
#include "ops/ops.h"

// What goes before the first element of dimension `dim`, or after the last.
static OndaTensor *border(OndaTensor *x, int64_t dim, int64_t amount, bool after, OndaPadMode mode, double value) {
  OndaShape shape = x->shape;
  int64_t size = shape.size[x->rank + dim];
  shape.size[x->rank + dim] = amount;
  if (mode == ONDA_PAD_CONSTANT || amount == 0) return onda_expand(onda_full(x->type, ONDA_SCALAR, value), shape);
  int64_t needed = mode == ONDA_PAD_REFLECT ? amount + 1 : mode == ONDA_PAD_CIRCULAR ? amount : 1;
  if (size < needed)
    return onda_fail("this padding by %" PRId64 " needs at least %" PRId64 " elements in dimension %" PRId64
                     " of shape %s",
                     amount, needed, dim, ONDA_TEXT(x->shape));
  if (mode == ONDA_PAD_REPLICATE) return onda_expand(onda_narrow(x, dim, after ? -1 : 1, 1), shape);
  if (mode == ONDA_PAD_CIRCULAR) return onda_narrow(x, dim, after ? 1 : -amount, amount);
  return onda_flip(onda_narrow(x, dim, after ? size - amount : 2, amount), ONDA_SHAPE(dim));
}

OndaTensor *onda_pad(OndaTensor *x, OndaShape amounts, OndaPadMode mode, double value) {
  if (x && (amounts.rank == 0 || amounts.rank % 2 || amounts.rank > 2 * x->rank))
    return onda_fail("padding %s must be {before, after} for each of the last dimensions of shape %s",
                     ONDA_TEXT(amounts), ONDA_TEXT(x->shape));
  for (int i = 0; x && i < amounts.rank; i += 2) {
    int64_t dim = -1 - i / 2, before = amounts.size[i], after = amounts.size[i + 1];
    int64_t kept = x->size[x->rank + dim] + onda_least(before, 0) + onda_least(after, 0);
    if (kept < 0) return onda_fail("padding %s cuts more than shape %s has", ONDA_TEXT(amounts), ONDA_TEXT(x->shape));
    OndaTensor *head = border(x, dim, onda_most(before, 0), false, mode, value);
    OndaTensor *tail = head ? border(x, dim, onda_most(after, 0), true, mode, value) : NULL;
    x = onda_cat(ONDA_LIST(head, onda_narrow(x, dim, 1 - onda_least(before, 0), kept), tail), dim);
  }
  return x;
}

OndaTensor *onda_resize(OndaTensor *x, int64_t length) {
  if (!x || (x->rank > 0 && length == onda_last_size(x))) return x;
  if (length < onda_last_size(x)) return onda_narrow(x, -1, 1, length);
  return onda_pad(x, ONDA_SHAPE(0, length - onda_last_size(x)), ONDA_PAD_CONSTANT, 0);
}
