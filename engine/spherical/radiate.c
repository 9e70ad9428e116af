// Outgoing spherical waves from many sources to many listeners, frame by frame.
//
// Without its time of travel, h_n(k r) / h_n(k r0) is (r0 / r) T_n. The Hankel functions' recurrence gives
// T_(n+1) = T_(n-1) + a_n (T_n r0 / r - T_(n-1)), where a_n = (2n + 1) h_n(k r0) / (k r0 h_(n+1)(k r0)) is finite at
// k = 0 and the same for every listener. The geometry is composed of plain ops, and only the sum over bins is fused.
#include "spherical/spherical.h"

#include <complex.h>
#include <math.h>
#include <string.h>

enum { TASK_FRAMES = 8 };

typedef struct {
  OndaTensor *coefficients; // [..., sources, channels, frames, bins] with adjacent bins; dense going backward
  OndaTensor *ways;         // [batch, listeners, sources, frames, 2 + channels]
  OndaTensor *k, *steps;
  OndaTensor *out; // [batch, listeners, frames, bins], or its gradient
  OndaTensor *by_coefficients, *by_ways;
  char *work;
} Job;

// One frame of one item.
static void radiate_frame(const Job *job, int64_t index, int worker) {
  const OndaKernels *kernels = onda_kernels(job->out->type);
  int lead = job->coefficients->rank - 4;
  const int64_t *size = job->coefficients->size + lead, *stride = job->coefficients->stride + lead;
  int64_t sources = size[0], channels = size[1], frames = size[2], bins = size[3], listeners = job->out->size[1];
  int64_t item = index / frames, frame = index % frames;
  OndaRadiation one = {job->steps->size[0], bins, job->k->data, job->steps->data, .gap = stride[1]};
  for (int64_t source = 0; source < sources; source++) {
    int64_t first = ((item * sources + source) * channels * frames + frame) * bins;
    one.coefficients = (char *)onda_block(job->coefficients, lead + 1, item * sources + source) +
                       frame * stride[2] * (int64_t)onda_type_size(job->out->type);
    for (int64_t row = item * listeners; row < (item + 1) * listeners; row++) {
      int64_t way = ((row * sources + source) * frames + frame) * (2 + channels);
      void *spectrum = onda_at(job->out, (row * frames + frame) * bins);
      one.way = onda_at(job->ways, way);
      if (!job->by_ways && source == 0) memset(spectrum, 0, (size_t)bins * onda_type_size(job->out->type));
      if (job->by_ways)
        kernels->radiate_backward(&one, spectrum, onda_at(job->by_coefficients, first), onda_at(job->by_ways, way),
                                  job->work + worker * channels * 64);
      else
        kernels->radiate(&one, spectrum);
    }
  }
}

// Neighbouring frames, which are neighbours in memory too.
static void radiate_task(void *context, int64_t index, int worker) {
  const Job *job = context;
  int64_t end = onda_least((index + 1) * TASK_FRAMES, job->out->size[0] * job->out->size[2]);
  for (int64_t frame = index * TASK_FRAMES; frame < end; frame++) radiate_frame(job, frame, worker);
}

static bool run(Job job) {
  return job.out && onda_parallel(onda_divide_up(job.out->size[0] * job.out->size[2], TASK_FRAMES), radiate_task, &job);
}

static bool radiate_backward(OndaNode *node, OndaTensor *grad, OndaTensor **grads) {
  Job job = {node->saved[0], node->saved[1], node->saved[2], node->saved[3], onda_dense(grad, node->saved[0]->type)};
  grads[0] = job.by_coefficients = onda_zeros(job.coefficients->type, job.coefficients->shape);
  grads[1] = job.by_ways = onda_empty(job.ways->type, job.ways->shape);
  job.work = onda_scratch(onda_threads(), (size_t)onda_last_size(job.ways) * 64);
  return grads[0] && grads[1] && job.work && run(job);
}

// a_n as [order, 2, bins]. With x = k r0 it is (2n + 1) / q, where q runs from 1 + ix by q' = 2n + 3 - x^2 / q.
static OndaTensor *recurrence_steps(int64_t order, OndaTensor *k, double reference, OndaType type) {
  k = onda_dense(k, ONDA_FLOAT64);
  OndaTensor *steps = k ? onda_empty(ONDA_FLOAT64, ONDA_SHAPE(order, 2, k->size[0])) : NULL;
  for (int64_t bin = 0, bins = steps ? k->size[0] : 0; bin < bins; bin++) {
    double x = ((double *)k->data)[bin] * reference, *to = (double *)steps->data + bin;
    double complex q = 1 + I * x;
    for (int64_t n = 0; n < order; n++, to += 2 * bins) {
      to[0] = creal((double)(2 * n + 1) / q);
      to[bins] = cimag((double)(2 * n + 1) / q);
      q = (double)(2 * n + 3) - x * x / q;
    }
  }
  return steps ? onda_dense(steps, type) : NULL;
}

// [..., 3] -> [..., 2 + channels]: r0 / r, the metres of travel, and each channel's gain.
static OndaTensor *find_ways(int64_t order, OndaTensor *offsets, OndaRadiateOptions options) {
  OndaTensor *degrees = onda_floor(onda_sqrt(onda_arange(ONDA_FLOAT64, 0, (double)(order * (order + 2)), 1)));
  offsets = onda_shift(onda_to(offsets, ONDA_FLOAT64), 1e-30); // the centre itself has no direction
  OndaTensor *distance = onda_norm(offsets, 2, ONDA_SHAPE(-1), true);
  OndaTensor *r = onda_clamp(distance, onda_number(options.nearest), NULL);
  OndaTensor *ratio = onda_div(onda_number(options.reference), r), *lag = onda_shift(r, -options.reference);
  OndaTensor *gains = onda_mul(onda_harmonics(order, offsets, ONDA_SN3D), ratio);
  OndaTensor *inside = gains ? onda_any(onda_lt(distance, r), ONDA_SCALAR, false) : NULL;
  if (!inside) return NULL;
  if (onda_item(inside) != 0) gains = onda_mul(gains, onda_pow(onda_div(distance, r), degrees));
  if (options.weights) gains = onda_mul(gains, onda_unsqueeze(options.weights, -1));
  if (options.advance) lag = onda_sub(lag, onda_unsqueeze(options.advance, -1));
  return onda_cat(ONDA_LIST(ratio, lag, gains), -1);
}

// Sets *order, and *shape to that of the result with bins last.
static bool check_shapes(const OndaTensor *coefficients, const OndaTensor *offsets, const OndaTensor *k, int64_t *order,
                         OndaShape *shape) {
  int lead = coefficients->rank - 4;
  const int64_t *size = coefficients->size + onda_most(lead, 0);
  *order = lead < 0 ? -1 : (int64_t)sqrt((double)size[1]) - 1;
  if (*order < 0 || (*order + 1) * (*order + 1) != size[1] || onda_numel(coefficients) == 0)
    return onda_fail("coefficients must be [..., sources, (order + 1)^2, bins, frames], but have shape %s",
                     ONDA_TEXT(coefficients->shape));
  OndaShape wanted = coefficients->shape;
  int64_t listeners = offsets->rank == wanted.rank ? onda_most(offsets->size[lead], 1) : 1;
  for (int i = 0; i < 4; i++) wanted.size[lead + i] = (int64_t[]){listeners, size[0], size[3], 3}[i];
  if (!onda_same_shape(offsets->shape, wanted) || !onda_same_shape(k->shape, ONDA_SHAPE(size[2])))
    return onda_fail("coefficients %s need offsets such as %s and k [%" PRId64 "], but they are %s and %s",
                     ONDA_TEXT(coefficients->shape), ONDA_TEXT(wanted), size[2], ONDA_TEXT(offsets->shape),
                     ONDA_TEXT(k->shape));
  *shape = wanted;
  shape->rank--;
  shape->size[lead + 1] = size[3];
  shape->size[lead + 2] = size[2];
  return true;
}

static bool fits_pairs(OndaTensor *x, const char *name, const OndaTensor *offsets) {
  OndaShape pairs = offsets->shape;
  pairs.rank--;
  if (!x || (onda_broadcasts_to(x->shape, pairs) && !onda_is_complex(x->type))) return true;
  return onda_fail("%s must be real and broadcast to the listeners, sources and frames %s, but has shape %s", name,
                   ONDA_TEXT(pairs), ONDA_TEXT(x->shape));
}

OndaTensor *onda_radiate(OndaTensor *coefficients, OndaTensor *offsets, OndaTensor *k, OndaRadiateOptions options) {
  int64_t order = 0;
  OndaShape shape;
  if (!coefficients || !onda_as_real(offsets, "offsets") || !onda_as_real(k, "k") ||
      !check_shapes(coefficients, offsets, k, &order, &shape))
    return NULL;
  if (onda_tracks(k)) return onda_fail("k has no gradient: detach it");
  if (!(options.reference > 0 && options.nearest > 0)) return onda_fail("reference and nearest must be over 0");
  if (options.weights && options.weights->rank > 1 && !(options.weights = onda_unsqueeze(options.weights, -3)))
    return NULL;
  if (!fits_pairs(options.weights, "weights", offsets) || !fits_pairs(options.advance, "advance", offsets)) return NULL;
  OndaType type = onda_real_type(onda_inexact_type(onda_result_type(&coefficients, 1)));
  const int64_t *size = coefficients->size + coefficients->rank - 4, listeners = shape.size[shape.rank - 3];
  coefficients = onda_transpose(onda_to(coefficients, onda_complex_type(type)), -1, -2);
  if (!coefficients) return NULL;
  bool in_place = coefficients->stride[coefficients->rank - 1] == 1 && !onda_tracks(coefficients) &&
                  !onda_tracks(offsets) && !onda_tracks(options.weights) && !onda_tracks(options.advance);
  Job job = {in_place ? coefficients : onda_contiguous(coefficients)};
  OndaTensor *ways = job.coefficients ? onda_to(find_ways(order, offsets, options), type) : NULL;
  job.ways = onda_contiguous(onda_reshape(ways, ONDA_SHAPE(-1, listeners, size[0], size[3], 2 + size[1])));
  job.k = job.ways ? onda_dense(k, type) : NULL;
  job.steps = job.k ? recurrence_steps(order, k, options.reference, type) : NULL;
  if (!job.steps) return NULL;
  job.out = onda_empty(job.coefficients->type, ONDA_SHAPE(job.ways->size[0], listeners, size[3], size[2]));
  if (!run(job)) return NULL;
  OndaList inputs = ONDA_LIST(job.coefficients, job.ways),
           saved = ONDA_LIST(job.coefficients, job.ways, job.k, job.steps);
  return onda_transpose(
      onda_reshape(onda_record(job.out, (OndaRecord){radiate_backward, inputs, .saved = saved}), shape), -1, -2);
}
