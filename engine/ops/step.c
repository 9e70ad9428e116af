// The update of Adam and its kin, in place and without history.
#include "ops/ops.h"

enum { TASK_ELEMENTS = 1 << 15 };

typedef struct {
  OndaTensor *arrays[4]; // dense: x, the two averages, and the gradient
  const double *settings;
} Step;

static void step_task(void *context, int64_t index, int worker) {
  const Step *step = context;
  OndaTensor *const *arrays = step->arrays;
  int64_t first = index * TASK_ELEMENTS;
  onda_kernels(arrays[0]->type)
      ->adaptive_step(onda_at(arrays[0], first), onda_at(arrays[1], first), onda_at(arrays[2], first),
                      onda_at(arrays[3], first), step->settings,
                      onda_least(TASK_ELEMENTS, onda_numel(arrays[0]) - first));
}

bool onda_adaptive_step(OndaTensor *x, OndaTensor *mean, OndaTensor *square, OndaTensor *grad,
                        const double settings[4]) {
  OndaTensor *given[4] = {x, mean, square, grad};
  Step step = {.settings = settings};
  for (int i = 0; i < 4; i++) {
    if (!onda_is_inexact(given[i]->type) || onda_is_complex(given[i]->type) ||
        !onda_same_shape(given[i]->shape, x->shape))
      return onda_fail("every tensor must be real and floating, with shape %s", ONDA_TEXT(x->shape));
    if (i < 3 && !onda_before_write(given[i])) return false;
    if (!(step.arrays[i] = onda_dense(given[i], x->type))) return false;
  }
  bool ok = onda_parallel_flushed(onda_divide_up(onda_numel(x), TASK_ELEMENTS), step_task, &step);
  for (int i = 0; i < 3; i++) {
    given[i]->storage->version++;
    ok = ok && (step.arrays[i] == given[i] || onda_copy_into(given[i], step.arrays[i]));
  }
  return ok;
}
