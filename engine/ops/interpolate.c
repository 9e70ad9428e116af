// Piecewise-linear curves, and resizing by interpolation.
#include "ops/ops.h"

enum { BLOCK = 512, TASK_POINTS = 32 * BLOCK };
enum { MOST_SHARED_SUMS = 1 << 12 }; // of the gradients by knots and values, up to which each task has its own

// The operands of interp: dense, and but for x in float64.
typedef struct {
  OndaTensor *x, *knots, *values;
  int64_t points, count, rows;
  OndaTensor *curves;                      // [rows, points]: the result, or its gradient
  int64_t chunk;                           // points in a task
  OndaTensor *by_x, *by_knots, *by_values; // the last two have a part for each task; the first two may be NULL
} Curves;

typedef struct {
  int64_t low, high; // knots; the same one past the ends
  double share;      // of the high knot
  double per_unit;   // d(share) / dx
} Segment;

// Points usually come in order, so the previous segment is tried before searching.
static inline void locate(Segment *segment, const double *knots, int64_t count, double x) {
  if (!(x >= knots[segment->low] && x < knots[segment->high])) {
    int64_t low = 0, high = count - 1;
    if (x < knots[0]) high = 0;
    if (x >= knots[high]) low = high;
    while (high - low > 1) *(x >= knots[(low + high) / 2] ? &low : &high) = (low + high) / 2;
    *segment = (Segment){low, high, 0, low == high ? 0 : 1 / (knots[high] - knots[low])};
  }
  segment->share = segment->low == segment->high ? 0 : (x - knots[segment->low]) * segment->per_unit;
}

static bool read_curves(Curves *job, OndaTensor *const *operands) {
  *job = (Curves){onda_dense(operands[0], operands[0]->type), onda_dense(operands[1], ONDA_FLOAT64),
                  onda_dense(operands[2], ONDA_FLOAT64), onda_numel(operands[0]), onda_numel(operands[1])};
  job->rows = onda_numel(operands[2]) / job->count;
  job->chunk = BLOCK * onda_divide_up(TASK_POINTS / BLOCK, onda_most(job->rows, 1));
  return job->x && job->knots && job->values;
}

static void read_block(double *block, const OndaTensor *x, int64_t first, int64_t count) {
  onda_convert((OndaRun){block, ONDA_FLOAT64, 1}, (OndaRun){onda_at(x, first), x->type, 1}, count);
}

// Finds the segment of x[first], and gives the end of the points from there on that lie in it.
static int64_t locate_run(Segment *at, const Curves *job, const double *x, int64_t first, int64_t count) {
  const double *knot = job->knots->data;
  locate(at, knot, job->count, x[first]);
  double start = knot[at->low], end = knot[at->high];
  do first++;
  while (first < count && x[first] >= start && x[first] < end);
  return first;
}

static void interp_task(void *context, int64_t index, int worker) {
  const Curves *job = context;
  double x[BLOCK], y[BLOCK];
  Segment at = {};
  for (int64_t first = index * job->chunk; first < onda_least((index + 1) * job->chunk, job->points); first += BLOCK) {
    int64_t count = onda_least(BLOCK, job->points - first);
    read_block(x, job->x, first, count);
    for (int64_t row = 0; row < job->rows; row++) {
      const double *value = onda_at(job->values, row * job->count);
      for (int64_t i = 0, end = 0; i < count; i = end) {
        end = locate_run(&at, job, x, i, count);
        double start = ((double *)job->knots->data)[at.low], low = value[at.low], rise = value[at.high] - low;
        y[i] = low + at.share * rise;
        for (int64_t k = i + 1; k < end; k++) y[k] = low + (x[k] - start) * at.per_unit * rise;
      }
      onda_convert((OndaRun){onda_at(job->curves, row * job->points + first), job->curves->type, 1},
                   (OndaRun){y, ONDA_FLOAT64, 1}, count);
    }
  }
}

// Adds the gradients of one block of one row.
static void weigh_block(const Curves *job, int64_t index, int64_t row, const double *x, int64_t first, int64_t count) {
  const double *value = onda_at(job->values, row * job->count), *knot = job->knots->data;
  double *by_value = onda_row(job->by_values, index * job->rows + row), grad[BLOCK];
  Segment at = {};
  read_block(grad, job->curves, row * job->points + first, count);
  for (int64_t i = 0, end = 0; i < count; i = end) {
    end = locate_run(&at, job, x, i, count);
    double slope = (value[at.high] - value[at.low]) * at.per_unit, low = grad[i] * (1 - at.share),
           high = grad[i] * at.share;
    for (int64_t k = i + 1; k < end; k++) {
      double share = (x[k] - knot[at.low]) * at.per_unit;
      low += grad[k] * (1 - share);
      high += grad[k] * share;
    }
    by_value[at.low] += low;
    by_value[at.high] += high;
    if (!job->by_x) continue;
    for (int64_t k = i; k < end; k++) ((double *)job->by_x->data)[first + k] += grad[k] * slope;
    ((double *)onda_row(job->by_knots, index))[at.low] -= slope * low;
    ((double *)onda_row(job->by_knots, index))[at.high] -= slope * high;
  }
}

static void weigh_task(void *context, int64_t index, int worker) {
  const Curves *job = context;
  double x[BLOCK];
  for (int64_t first = index * job->chunk; first < onda_least((index + 1) * job->chunk, job->points); first += BLOCK) {
    int64_t count = onda_least(BLOCK, job->points - first);
    read_block(x, job->x, first, count);
    for (int64_t row = 0; row < job->rows; row++) weigh_block(job, index, row, x, first, count);
  }
}

static bool interp_backward(OndaNode *node, OndaTensor *grad, OndaTensor **grads) {
  Curves job;
  if (!read_curves(&job, node->saved) || !(job.curves = onda_dense(grad, grad->type))) return false;
  if (job.rows * job.count > MOST_SHARED_SUMS) job.chunk = onda_most(job.points, 1);
  int64_t tasks = onda_divide_up(job.points, job.chunk);
  if (onda_needs(node, 0) || onda_needs(node, 1)) {
    job.by_x = grads[0] = onda_zeros(ONDA_FLOAT64, job.x->shape);
    job.by_knots = grads[1] = onda_zeros(ONDA_FLOAT64, ONDA_SHAPE(tasks, job.count));
    if (!job.by_x || !job.by_knots) return false;
  }
  job.by_values = onda_zeros(ONDA_FLOAT64, ONDA_SHAPE(tasks, job.rows, job.count));
  if (!job.by_values || !onda_parallel(tasks, weigh_task, &job)) return false;
  grads[2] = onda_reshape(onda_sum(job.by_values, ONDA_SHAPE(1), false), job.values->shape);
  return true;
}

static OndaTensor *composed_interp(const OndaNode *node, OndaTensor *const *inputs) {
  Curves in;
  int64_t points = onda_numel(inputs[0]);
  OndaTensor *x = onda_dense(inputs[0], ONDA_FLOAT64);
  OndaTensor *ends = x && read_curves(&in, inputs) ? onda_empty(ONDA_INT64, ONDA_SHAPE(2, points)) : NULL;
  if (!ends) return NULL;
  Segment at = {0};
  for (int64_t i = 0, *end = ends->data; i < points; i++) {
    locate(&at, in.knots->data, onda_numel(in.knots), ((double *)x->data)[i]);
    end[i] = at.low + 1;
    end[points + i] = at.high + 1;
  }
  OndaTensor *low = onda_select(ends, 1, 1), *high = onda_select(ends, 1, 2), *knots = onda_to(inputs[1], ONDA_FLOAT64);
  OndaTensor *start = onda_index_select(knots, 1, low), *values = onda_to(inputs[2], ONDA_FLOAT64);
  OndaTensor *share = onda_div_or_zero(onda_sub(onda_flatten(inputs[0], 1, -1), start),
                                       onda_sub(onda_index_select(knots, 1, high), start));
  OndaTensor *out = onda_lerp(onda_index_select(values, -1, low), onda_index_select(values, -1, high), share);
  return onda_reshape(out, *(OndaShape *)node->context);
}

OndaTensor *onda_interp(OndaTensor *x, OndaTensor *knots, OndaTensor *values) {
  if (!x || !knots || !values) return NULL;
  OndaList inputs = ONDA_LIST(x, knots, values);
  if (onda_is_complex(onda_result_type(inputs.items, 3))) return onda_fail("x, knots and values must be real");
  if (knots->rank != 1 || knots->size[0] == 0 || values->rank == 0 || onda_last_size(values) != knots->size[0])
    return onda_fail("knots must be [count] and values [..., count], but they are %s and %s", ONDA_TEXT(knots->shape),
                     ONDA_TEXT(values->shape));
  OndaView result = {0}; // only for its shape
  for (int i = 0; i < values->rank - 1 + x->rank; i++)
    if (!onda_view_append(&result, i < values->rank - 1 ? values->size[i] : x->size[i - values->rank + 1], 0, 0))
      return NULL;
  Curves job;
  // The values set the precision, so that exact positions do not widen a single-precision curve.
  OndaType type = onda_inexact_type(values->literal ? onda_result_type(inputs.items, 3) : values->type);
  if (!read_curves(&job, inputs.items) || !(job.curves = onda_empty(type, result.shape))) return NULL;
  const double *knot = job.knots->data;
  for (int64_t i = 1; i < job.count; i++)
    if (!(knot[i] > knot[i - 1]))
      return onda_fail("knots must increase, but knot %" PRId64 " is %g after %g", i + 1, knot[i], knot[i - 1]);
  if (!onda_parallel(onda_divide_up(job.points, job.chunk), interp_task, &job)) return NULL;
  return onda_record(job.curves, (OndaRecord){interp_backward, inputs, inputs, ONDA_CONTEXT(result.shape),
                                              .composed = composed_interp});
}

static OndaTensor *resize_last(OndaTensor *x, int64_t size, bool nearest, bool align_corners) {
  if (!x) return NULL;
  double old = (double)onda_last_size(x), ratio = old / (double)size;
  OndaTensor *steps = onda_arange(ONDA_FLOAT64, 0, (double)size - 1, 1);
  if (nearest) {
    OndaTensor *places = onda_floor(onda_div(onda_scale(steps, old), onda_number((double)size)));
    return onda_index_select(x, -1, onda_shift(places, 1));
  }
  OndaTensor *places = align_corners ? onda_linspace(ONDA_FLOAT64, 0, old - 1, size)
                                     : onda_shift(onda_scale(steps, ratio), (ratio - 1) / 2);
  return onda_interp(places, onda_arange(ONDA_FLOAT64, 0, old - 1, 1), x);
}

OndaTensor *onda_interpolate(OndaTensor *x, OndaShape sizes, bool nearest, bool align_corners) {
  if (x && (sizes.rank == 0 || sizes.rank > x->rank || onda_numel(x) == 0))
    return onda_fail("size %s does not suit the last dimensions of shape %s", ONDA_TEXT(sizes), ONDA_TEXT(x->shape));
  for (int back = 1; back <= sizes.rank; back++) {
    int64_t size = sizes.size[sizes.rank - back];
    if (size < 1) return onda_fail("every size must be at least 1, but size is %s", ONDA_TEXT(sizes));
    x = onda_transpose(resize_last(onda_transpose(x, -back, -1), size, nearest, align_corners), -back, -1);
  }
  return onda_contiguous(x);
}
