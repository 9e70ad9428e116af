#include "core/random.h"

#include "core/threads.h"
#include "kernels/kernels.h"

#include <math.h>

enum { TASK_DRAWS = 8192 };

static OndaRandomState current;

OndaRandomState onda_random_state(void) { return current; }

void onda_set_random_state(OndaRandomState state) { current = state; }

typedef struct {
  OndaRandomState state;
  OndaRun out;
  int64_t count;
  double deviation; // 0 for uniform numbers
} Draw;

static void draw_task(void *context, int64_t index, int worker) {
  const Draw *draw = context;
  int64_t first = index * TASK_DRAWS, count = onda_least(TASK_DRAWS, draw->count - first);
  void *out = onda_run_from(draw->out, first).data;
  for (int64_t i = 0; i < count; i++) {
    uint64_t bits = onda_random_bits(draw->state.seed, draw->state.drawn + first + i);
    if (draw->out.type == ONDA_FLOAT32)
      ((float *)out)[i] = (float)(int32_t)(bits >> 40) * 0x1p-24F;
    else
      ((double *)out)[i] = (double)(int64_t)(bits >> 11) * 0x1p-53;
  }
  if (draw->deviation > 0) onda_kernels(draw->out.type)->normal(out, count / 2, draw->deviation);
}

static OndaTensor *draw_tensor(OndaType type, OndaShape shape, double deviation) {
  if (!onda_is_inexact(type)) return onda_fail("dtype must be floating or complex, not %s", onda_type_names[type]);
  if (!onda_check_shape(shape)) return NULL;
  // Normal numbers come in pairs, so there is a spare element.
  OndaTensor *x = onda_empty(type, ONDA_SHAPE(onda_count(shape) + 1));
  if (!x) return NULL;
  onda_set_dense(x, shape);
  int64_t count = onda_count(shape) * (onda_is_complex(type) ? 2 : 1);
  Draw draw = {current, {x->data, onda_real_type(type), 1}, count + count % 2, deviation};
  current.drawn += draw.count;
  return onda_parallel(onda_divide_up(draw.count, TASK_DRAWS), draw_task, &draw) ? x : NULL;
}

OndaTensor *onda_rand(OndaType type, OndaShape shape) { return draw_tensor(type, shape, 0); }

OndaTensor *onda_randn(OndaType type, OndaShape shape) {
  return draw_tensor(type, shape, onda_is_complex(type) ? sqrt(0.5) : 1);
}

static int64_t draw_below(int64_t limit) {
  uint64_t unbiased = UINT64_MAX - UINT64_MAX % (uint64_t)limit, bits = 0;
  do bits = onda_random_bits(current.seed, current.drawn++);
  while (bits >= unbiased);
  return (int64_t)(bits % (uint64_t)limit);
}

OndaTensor *onda_randint(int64_t first, int64_t last, OndaShape shape) {
  if (last < first) return onda_fail("last (%" PRId64 ") is below first (%" PRId64 ")", last, first);
  OndaTensor *x = onda_empty(ONDA_INT64, shape);
  for (int64_t i = 0, count = x ? onda_numel(x) : 0; i < count; i++)
    ((int64_t *)x->data)[i] = first + draw_below(last - first + 1);
  return x;
}

OndaTensor *onda_randperm(int64_t count) {
  OndaTensor *x = onda_empty(ONDA_INT64, ONDA_SHAPE(count));
  if (!x) return NULL;
  int64_t *order = x->data;
  for (int64_t i = 0; i < count; i++) {
    int64_t other = draw_below(i + 1);
    order[i] = other == i ? 0 : order[other];
    order[other] = i + 1;
  }
  return x;
}
