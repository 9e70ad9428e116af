// New tensors, copies and conversions.
#include "ops/ops.h"

#include <math.h>

enum { BLOCK = 512, TASK_BLOCKS = 32 };

typedef struct {
  OndaTensor *x;
  double first, step;
} Ramp;

static void ramp_task(void *context, int64_t index, int worker) {
  const Ramp job = *(Ramp *)context;
  int64_t end = onda_least((index + 1) * TASK_BLOCKS * BLOCK, job.x->size[0]);
  double block[BLOCK];
  for (int64_t start = index * TASK_BLOCKS * BLOCK; start < end; start += BLOCK) {
    int count = (int)onda_least(BLOCK, end - start);
    for (int i = 0; i < count; i++) block[i] = job.first + ((double)start + i) * job.step;
    onda_convert((OndaRun){onda_at(job.x, start), job.x->type, 1}, (OndaRun){block, ONDA_FLOAT64, 1}, count);
  }
}

static OndaTensor *ramp(OndaType type, double first, double step, int64_t count) {
  Ramp job = {onda_empty(type, ONDA_SHAPE(count)), first, step};
  return job.x && onda_parallel(onda_divide_up(count, (int64_t)TASK_BLOCKS * BLOCK), ramp_task, &job) ? job.x : NULL;
}

OndaTensor *onda_arange(OndaType type, double first, double last, double step) {
  double steps = (last - first) / step;
  if (!isfinite(steps) || steps > (double)ONDA_MAX_ELEMENTS)
    return onda_fail("cannot count from %g to %g in steps of %g", first, last, step);
  // The slack keeps `last` in a range such as 0 to 0.3 by 0.1.
  return ramp(type, first, step, (int64_t)fmax(floor(steps + 1e-9) + 1, 0));
}

OndaTensor *onda_linspace(OndaType type, double first, double last, int64_t count) {
  OndaTensor *x = ramp(type, first, count > 1 ? (last - first) / (double)(count - 1) : 0, count);
  if (x && count > 1) onda_convert((OndaRun){onda_at(x, count - 1), type, 1}, (OndaRun){&last, ONDA_FLOAT64, 1}, 1);
  return x;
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
