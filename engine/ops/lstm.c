// Long short-term memory down the columns of planes. Columns are independent, so each task takes a few through all
// steps.
#include "ops/sliding.h"

enum { FEWEST_COLUMNS = 32 }; // in a task; with fewer, reading the weights would set the pace

// Dense, with the batch first. OndaRecurrence describes each.
typedef struct {
  OndaTensor *x, *weights, *bias, *state, *out, *trace, *by_sums, *by_state;
  char *work;
  size_t work_bytes;
  int64_t tile;
} Job;

static void *item_of(const OndaTensor *x, int64_t item) { return x ? onda_at(x, item * x->stride[0]) : NULL; }

static void lstm_task(void *context, int64_t index, int worker) {
  const Job *job = context;
  int64_t columns = job->x->size[3], tiles = onda_divide_up(columns, job->tile), item = index / tiles;
  int64_t first = index % tiles * job->tile;
  OndaRecurrence one = {job->x->size[1],
                        job->out->size[1],
                        job->x->size[2],
                        columns,
                        job->weights->data,
                        item_of(job->bias, 0),
                        item_of(job->state, item),
                        item_of(job->x, item),
                        item_of(job->out, item),
                        item_of(job->trace, item),
                        item_of(job->by_sums, item),
                        item_of(job->by_state, item)};
  const OndaKernels *kernels = onda_kernels(job->x->type);
  (job->by_sums ? kernels->lstm_backward : kernels->lstm)(&one, first, onda_least(job->tile, columns - first),
                                                          job->work + (size_t)worker * job->work_bytes);
}

static bool run(Job job) {
  if (!job.x || !job.weights || !job.out) return false;
  // No sum depends on how the columns are cut, so here the number of threads may decide.
  int64_t items = job.x->size[0], columns = job.x->size[3], parts = onda_divide_up(columns, ONDA_RUN);
  while (items * parts % onda_threads() != 0 && columns / (parts + 1) >= FEWEST_COLUMNS) parts++;
  int64_t lanes = onda_kernels(job.x->type)->lanes;
  job.tile = onda_divide_up(columns, parts * lanes) * lanes;
  job.work_bytes = (size_t)(job.x->size[1] + 6 * job.out->size[1]) * ONDA_RUN * onda_type_size(job.x->type);
  job.work = onda_scratch(onda_threads(), job.work_bytes);
  return job.work && onda_parallel_flushed(job.x->size[0] * onda_divide_up(job.x->size[3], job.tile), lstm_task, &job);
}

static bool lstm_backward(OndaNode *node, OndaTensor *grad, OndaTensor **grads) {
  OndaTensor *x = node->saved[0], *weights = node->saved[1], *state = node->saved[2], *out = node->saved[3];
  Job job = {.weights = onda_dense(onda_transpose(weights, 1, 2), x->type), .state = state, .trace = node->saved[4]};
  job.out = onda_dense(grad, x->type);
  grads[0] = job.x = onda_empty(x->type, x->shape);
  grads[3] = job.by_state = onda_empty(x->type, state->shape);
  job.by_sums = onda_empty(x->type, ONDA_SHAPE(x->size[0], weights->size[0], x->size[2], x->size[3]));
  if (!job.by_state || !job.by_sums || !run(job)) return false;
  if (onda_needs(node, 2)) grads[2] = onda_sum(job.by_sums, ONDA_SHAPE(1, 3, 4), false);
  if (!onda_needs(node, 1)) return true;
  OndaTensor *earlier = onda_narrow(onda_cat(ONDA_LIST(onda_narrow(state, 3, 1, 1), out), 3), 3, 1, x->size[2]);
  OndaTensor *both = onda_cat(ONDA_LIST(x, earlier), 2);
  OndaSliding pointwise = {.stride = {1, 1}, .dilation = {1, 1}, .groups = 1};
  if (!both) return false;
  grads[1] = onda_slide_weights(ONDA_SHAPE(weights->size[0], weights->size[1], 1, 1), both, job.by_sums, pointwise);
  grads[1] = onda_reshape(grads[1], weights->shape);
  return true;
}

static OndaTensor *first_state(OndaTensor *given, const char *name, OndaShape shape, OndaType type) {
  if (given && (!onda_broadcasts_to(given->shape, shape) || onda_is_complex(given->type)))
    return onda_fail("%s must be real with shape %s, but has shape %s", name, ONDA_TEXT(shape),
                     ONDA_TEXT(given->shape));
  return given ? onda_expand(onda_to(given, type), shape) : onda_zeros(type, shape);
}

static bool check_shapes(const OndaTensor *x, const OndaTensor *weight, const OndaTensor *bias) {
  if (x->rank != 4 || onda_numel(x) == 0)
    return onda_fail("x must be [batch, inputs, steps, columns] and not empty, but has shape %s", ONDA_TEXT(x->shape));
  int64_t hidden = weight->rank == 2 ? weight->size[0] / 4 : 0;
  if (hidden > 0 && onda_same_shape(weight->shape, ONDA_SHAPE(4 * hidden, x->size[1] + hidden)) &&
      onda_same_shape(bias->shape, ONDA_SHAPE(4 * hidden)))
    return true;
  return onda_fail("x %s needs a weight [4 * hidden, %" PRId64
                   " + hidden] and a bias [4 * hidden], but they are %s and %s",
                   ONDA_TEXT(x->shape), x->size[1], ONDA_TEXT(weight->shape), ONDA_TEXT(bias->shape));
}

OndaList onda_lstm(OndaTensor *x, OndaTensor *weight, OndaTensor *bias, OndaTensor *h, OndaTensor *c) {
  OndaList failed = {0};
  if (!onda_as_real(x, "x") || !onda_as_real(weight, "weight") || !onda_as_real(bias, "bias") ||
      !check_shapes(x, weight, bias))
    return failed;
  OndaType type = onda_inexact_type(onda_result_type((OndaTensor *[]){x, weight}, 2));
  int64_t batch = x->size[0], hidden = weight->size[0] / 4, steps = x->size[2], columns = x->size[3];
  h = first_state(h, "h", ONDA_SHAPE(batch, hidden, columns), type);
  c = h ? first_state(c, "c", h->shape, type) : NULL;
  OndaTensor *inputs[4] = {x, weight, bias, c ? onda_stack(ONDA_LIST(h, c), 3) : NULL};
  bool tracked = false;
  for (int i = 0; i < 4; i++) {
    if (!(inputs[i] = onda_contiguous(onda_to(inputs[i], type)))) return failed;
    tracked |= onda_tracks(inputs[i]);
  }
  Job job = {inputs[0], inputs[1], inputs[2], inputs[3],
             onda_empty(type, ONDA_SHAPE(batch, hidden, steps + 1, columns))};
  job.trace = tracked ? onda_empty(type, ONDA_SHAPE(batch, 5 * hidden, steps, columns)) : NULL;
  OndaTensor **results = onda_scratch(3, sizeof(OndaTensor *));
  if (!results || (tracked && !job.trace) || !run(job)) return failed;
  OndaList saved = ONDA_LIST(job.x, job.weights, job.state, job.out, job.trace);
  OndaTensor *out = onda_record(job.out, (OndaRecord){lstm_backward, {inputs, 4}, .saved = saved});
  results[0] = onda_narrow(out, 3, 1, steps);
  results[1] = onda_select(out, 3, steps);
  results[2] = onda_select(out, 3, steps + 1);
  return results[0] && results[1] && results[2] ? (OndaList){results, 3} : failed;
}
