// New tensors, copies and conversions.
#include "ops/ops.h"

#include <math.h>

static OndaTensor *ramp(double first, double step, int64_t count) {
  OndaTensor *x = onda_empty(ONDA_FLOAT64, ONDA_SHAPE(count));
  for (int64_t i = 0; x && i < count; i++) ((double *)x->data)[i] = first + (double)i * step;
  return x;
}

OndaTensor *onda_arange(OndaType type, double first, double last, double step) {
  double steps = (last - first) / step;
  if (!isfinite(steps) || steps > (double)ONDA_MAX_ELEMENTS)
    return onda_fail("cannot count from %g to %g in steps of %g", first, last, step);
  // The slack keeps `last` in a range such as 0 to 0.3 by 0.1.
  return onda_dense(ramp(first, step, (int64_t)fmax(floor(steps + 1e-9) + 1, 0)), type);
}

OndaTensor *onda_linspace(OndaType type, double first, double last, int64_t count) {
  OndaTensor *x = ramp(first, count > 1 ? (last - first) / (double)(count - 1) : 0, count);
  if (x && count > 1) ((double *)x->data)[count - 1] = last;
  return onda_dense(x, type);
}

OndaTensor *onda_eye(OndaType type, int64_t rows, int64_t columns) {
  OndaTensor *x = onda_zeros(type, ONDA_SHAPE(rows, columns));
  double one = 1;
  if (x)
    onda_convert((OndaRun){x->data, type, columns + 1}, (OndaRun){&one, ONDA_FLOAT64, 0}, onda_least(rows, columns));
  return x;
}

OndaTensor *onda_clone(OndaTensor *x) { return x ? onda_recorded_copy(x, x->type) : NULL; }

OndaTensor *onda_contiguous(OndaTensor *x) {
  if (!x || !onda_is_dense(x)) return onda_clone(x);
  return onda_evaluate(x) ? x : NULL;
}

OndaTensor *onda_to(OndaTensor *x, OndaType type) {
  if (!x || x->type == type) return x;
  if (type == ONDA_BOOL) return onda_ne(x, onda_number(0));
  if (onda_is_complex(x->type) && !onda_is_complex(type))
    return onda_fail("converting %s to %s would drop the imaginary part: use real or abs", onda_type_names[x->type],
                     onda_type_names[type]);
  return onda_recorded_copy(x, type);
}

OndaTensor *onda_as_real(OndaTensor *x, const char *what) {
  if (!x) return NULL;
  if (onda_is_complex(x->type))
    return onda_fail("%s must be real, but is %s %s", what, onda_type_names[x->type], ONDA_TEXT(x->shape));
  return onda_to(x, x->literal ? ONDA_FLOAT32 : onda_inexact_type(x->type));
}
