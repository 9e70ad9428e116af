// The least distance between each segment of one signal and the other signal, over shifts that have a price.
#include "signal/signal.h"

#include <math.h>

enum { TASK_SEGMENTS = 128 };

typedef struct {
  OndaShiftSearch search;
  OndaTensor *a, *b;      // dense rows; b has the reach in zeros before it, and a vector more after
  OndaTensor *out, *best; // float64 and int64 [rows, segments]: the costs, or their gradient; and their shifts
  OndaTensor *by_a, *by_b;
} Job;

static void *segment_of(const Job *job, const OndaTensor *x, int64_t index, int64_t shift) {
  int64_t segments = job->out->size[1];
  return onda_at(x, index / segments * x->size[1] + index % segments * job->search.size + shift);
}

static void search_task(void *context, int64_t index, int worker) {
  const Job *job = context;
  for (int64_t i = index * TASK_SEGMENTS; i < onda_least((index + 1) * TASK_SEGMENTS, onda_numel(job->out)); i++)
    ((double *)job->out->data)[i] = onda_kernels(job->a->type)
                                        ->best_shift(&job->search, segment_of(job, job->a, i, 0),
                                                     segment_of(job, job->b, i, 0), onda_at(job->best, i));
}

static void backward_task(void *context, int64_t row, int worker) {
  const Job *job = context;
  for (int64_t i = row * job->out->size[1]; i < (row + 1) * job->out->size[1]; i++) {
    int64_t shift = ((int64_t *)job->best->data)[i];
    onda_kernels(job->a->type)
        ->shift_backward(&job->search, segment_of(job, job->by_a, i, 0), segment_of(job, job->by_b, i, shift),
                         segment_of(job, job->a, i, 0), segment_of(job, job->b, i, shift),
                         ((double *)job->out->data)[i]);
  }
}

static bool search_backward(OndaNode *node, OndaTensor *grad, OndaTensor **grads) {
  Job job = {*(OndaShiftSearch *)node->context, node->saved[0], node->saved[1], .best = node->saved[2]};
  OndaTensor *prices = onda_index_select(node->saved[3], 1, onda_shift(onda_flatten(job.best, 1, 2), 1));
  job.out = onda_dense(onda_mul(grad, onda_shift(onda_reshape(prices, grad->shape), 1)), ONDA_FLOAT64);
  grads[0] = job.by_a = onda_zeros(job.a->type, job.a->shape);
  grads[1] = job.by_b = onda_zeros(job.b->type, job.b->shape);
  return job.out && job.by_a && job.by_b && onda_parallel(job.a->size[0], backward_task, &job);
}

// The least penalty in each vector of them.
static OndaTensor *floors_of(OndaTensor *penalty) {
  int64_t lanes = onda_kernels(penalty->type)->lanes;
  OndaTensor *padded = onda_pad(penalty, ONDA_SHAPE(0, lanes - 1), ONDA_PAD_CONSTANT, INFINITY);
  OndaTensor *floors = onda_amin(onda_unfold(padded, 1, lanes, lanes), ONDA_SHAPE(2), false);
  OndaTensor *least = onda_amin(floors, ONDA_SCALAR, false);
  if (least && !(onda_item(least) >= 0)) return onda_fail("no penalty may be under 0");
  return least ? onda_contiguous(floors) : NULL;
}

OndaTensor *onda_shifted_distance(OndaTensor *a, OndaTensor *b, int64_t size, OndaTensor *penalty, bool squared) {
  OndaShape shape;
  if (!onda_as_signal(a, "a") || !onda_as_signal(b, "b") || !onda_as_signal(penalty, "penalty")) return NULL;
  int64_t length = onda_last_size(a), shifts = onda_last_size(penalty);
  if (length != onda_last_size(b))
    return onda_fail("the signals differ in length: %s and %s", ONDA_TEXT(a->shape), ONDA_TEXT(b->shape));
  if (size < 1 || size > length)
    return onda_fail("size must be from 1 to the %" PRId64 " samples of the signals", length);
  if (penalty->rank != 1 || shifts % 2 == 0 || onda_tracks(penalty))
    return onda_fail("penalty must be [2 * reach + 1] and need no gradient, but has shape %s",
                     ONDA_TEXT(penalty->shape));
  if (!onda_broadcast_shapes(a->shape, b->shape, &shape)) return NULL;
  OndaType type = onda_inexact_type(onda_result_type((OndaTensor *[]){a, b}, 2));
  penalty = onda_dense(penalty, type);
  OndaTensor *floors = penalty ? floors_of(penalty) : NULL;
  if (!floors) return NULL;
  Job job = {{size, shifts, penalty->data, floors->data, squared}, onda_as_rows(a, shape, type)};
  job.b = onda_pad(onda_as_rows(b, shape, type), ONDA_SHAPE(shifts / 2, shifts / 2 + ONDA_MOST_LANES),
                   ONDA_PAD_CONSTANT, 0);
  job.out = job.a && job.b ? onda_empty(ONDA_FLOAT64, ONDA_SHAPE(job.a->size[0], length / size)) : NULL;
  job.best = job.out ? onda_empty(ONDA_INT64, job.out->shape) : NULL;
  if (!job.best || !onda_parallel(onda_divide_up(onda_numel(job.out), TASK_SEGMENTS), search_task, &job)) return NULL;
  OndaList saved = ONDA_LIST(job.a, job.b, job.best, penalty);
  OndaTensor *out =
      onda_record(job.out, (OndaRecord){search_backward, ONDA_LIST(job.a, job.b), saved, ONDA_CONTEXT(job.search)});
  return onda_reshape(onda_to(out, type), onda_with_last(shape, length / size));
}
