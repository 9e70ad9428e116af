// The distance between each segment of one signal and the other signal at every shift within reach.
#include "signal/signal.h"

#include <math.h>

enum { LANES = 32, TASK_SEGMENTS = 32 };

typedef struct {
  int64_t size, reach;
  bool squared;
} Search;

typedef struct {
  Search search;
  OndaTensor *a, *b; // dense rows; b has `reach` zeros before it, and `reach` + LANES after
  OndaTensor *out;   // [rows, segments, shifts]: the result, or its gradient
  OndaTensor *by_a, *by_b;
} Job;

// LANES neighbouring shifts at once, so that the sums stay in vector registers.
static inline void compare_singles(float *sums, const float *a, const float *b, int64_t size, bool squared) {
  float totals[LANES] = {0};
  for (int64_t t = 0; t < size; t++) {
#pragma GCC unroll 32
    for (int lane = 0; lane < LANES; lane++) {
      float error = a[t] - b[t + lane];
      totals[lane] += squared ? error * error : fabsf(error);
    }
  }
  for (int lane = 0; lane < LANES; lane++) sums[lane] = totals[lane] / (float)size;
}

static void search_singles(Search search, float *out, const float *a, const float *b) {
  for (int64_t first = 0; first <= 2 * search.reach; first += LANES) {
    float sums[LANES];
    if (search.squared)
      compare_singles(sums, a, b + first, search.size, true);
    else
      compare_singles(sums, a, b + first, search.size, false);
    for (int64_t lane = 0; lane < onda_least(LANES, 2 * search.reach + 1 - first); lane++)
      out[first + lane] = sums[lane];
  }
}

static void search_doubles(Search search, double *out, const double *a, const double *b) {
  for (int64_t shift = 0; shift <= 2 * search.reach; shift++) {
    double total = 0;
    for (int64_t t = 0; t < search.size; t++) {
      double error = a[t] - b[t + shift];
      total += search.squared ? error * error : fabs(error);
    }
    out[shift] = total / (double)search.size;
  }
}

static void search_task(void *context, int64_t index, int worker) {
  const Job *job = context;
  int64_t segments = job->out->size[1], end = onda_least((index + 1) * TASK_SEGMENTS, job->out->size[0] * segments);
  for (int64_t i = index * TASK_SEGMENTS; i < end; i++) {
    int64_t row = i / segments, start = i % segments * job->search.size;
    void *a = onda_at(job->a, row * job->a->size[1] + start), *b = onda_at(job->b, row * job->b->size[1] + start);
    if (job->a->type == ONDA_FLOAT32)
      search_singles(job->search, onda_at(job->out, i * job->out->size[2]), a, b);
    else
      search_doubles(job->search, onda_at(job->out, i * job->out->size[2]), a, b);
  }
}

// A loss keeps one shift of each segment, so nearly all are skipped here. Everything is float64.
static void backward_task(void *context, int64_t row, int worker) {
  const Job *job = context;
  int64_t shifts = job->out->size[2], count = job->out->size[1] * shifts, size = job->search.size;
  const double *grad = onda_at(job->out, row * count), *a = job->a->data, *b = job->b->data;
  for (int64_t i = 0; i < count; i++) {
    if (grad[i] == 0) continue;
    int64_t in_a = row * job->a->size[1] + i / shifts * size,
            in_b = row * job->b->size[1] + i / shifts * size + i % shifts;
    for (int64_t t = 0; t < size; t++) {
      double error = a[in_a + t] - b[in_b + t];
      double slope = (job->search.squared ? 2 * error : (error > 0) - (error < 0)) * grad[i] / (double)size;
      ((double *)job->by_a->data)[in_a + t] += slope;
      ((double *)job->by_b->data)[in_b + t] -= slope;
    }
  }
}

static bool search_backward(OndaNode *node, OndaTensor *grad, OndaTensor **grads) {
  Job job = {*(Search *)node->context, onda_dense(node->saved[0], ONDA_FLOAT64),
             onda_dense(node->saved[1], ONDA_FLOAT64), onda_dense(grad, ONDA_FLOAT64)};
  grads[0] = job.by_a = onda_zeros(ONDA_FLOAT64, node->inputs[0].shape);
  grads[1] = job.by_b = onda_zeros(ONDA_FLOAT64, node->inputs[1].shape);
  return job.a && job.b && job.out && job.by_a && job.by_b && onda_parallel(job.a->size[0], backward_task, &job);
}

static OndaTensor *as_rows(OndaTensor *x, OndaShape shape, OndaType type) {
  return onda_reshape(onda_expand(onda_to(x, type), shape), ONDA_SHAPE(-1, shape.size[shape.rank - 1]));
}

OndaTensor *onda_shifted_distance(OndaTensor *a, OndaTensor *b, int64_t size, int64_t reach, bool squared) {
  OndaShape shape;
  if (!onda_as_signal(a, "a") || !onda_as_signal(b, "b")) return NULL;
  int64_t length = onda_last_size(a);
  if (length != onda_last_size(b))
    return onda_fail("the signals differ in length: %s and %s", ONDA_TEXT(a->shape), ONDA_TEXT(b->shape));
  if (size < 1 || size > length || reach < 0 || reach > length)
    return onda_fail("size must be from 1, and reach from 0, to the %" PRId64 " samples of the signals", length);
  if (!onda_broadcast_shapes(a->shape, b->shape, &shape)) return NULL;
  if (shape.rank == ONDA_MAX_RANK) return onda_fail("the signals may have at most %d dimensions", ONDA_MAX_RANK - 1);
  OndaType type = onda_inexact_type(onda_result_type((OndaTensor *[]){a, b}, 2));
  Job job = {{size, reach, squared}, onda_contiguous(as_rows(a, shape, type))};
  job.b = onda_contiguous(onda_pad(as_rows(b, shape, type), ONDA_SHAPE(reach, reach + LANES), ONDA_PAD_CONSTANT, 0));
  job.out = job.a && job.b ? onda_empty(type, ONDA_SHAPE(job.a->size[0], length / size, 2 * reach + 1)) : NULL;
  if (!job.out || !onda_parallel(onda_divide_up(job.a->size[0] * (length / size), TASK_SEGMENTS), search_task, &job))
    return NULL;
  shape = onda_with_last(shape, length / size);
  shape.size[shape.rank++] = 2 * reach + 1;
  OndaList inputs = ONDA_LIST(job.a, job.b);
  return onda_reshape(onda_record(job.out, (OndaRecord){search_backward, inputs, inputs, ONDA_CONTEXT(job.search)}),
                      shape);
}
