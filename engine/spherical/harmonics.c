// Real spherical harmonics, as polynomials in the unit vector, so that gradients hold at the poles too.
//
// Harmonic (n, +-m) is q(n, m) times the real or imaginary part of (x + iy)^m, where q is the m-th derivative of
// the Legendre polynomial at z, scaled by sqrt((n - m)! / (n + m)!).
#include "spherical/spherical.h"

#include <math.h>

enum { TASK_VALUES = 16384 };

typedef struct {
  int64_t order, count, chunk;
  const double *roots;  // roots[k] is sqrt(k)
  const double *scales; // by n
  const double *units;  // [count, 3]
  double *values;       // [count, channels]: the result, or its gradient
  double *by_units;     // NULL going forward
} Job;

// q(n, m) for n from m to the order, given q(m, m).
static void fill_column(const Job *job, double *q, int64_t m, double first, double z) {
  q[m] = first;
  for (int64_t n = m + 1; n <= job->order; n++) {
    double earlier = n > m + 1 ? job->roots[n - 1 - m] * job->roots[n - 1 + m] * q[n - 2] : 0;
    q[n] = ((double)(2 * n - 1) * z * q[n - 1] - earlier) / (job->roots[n - m] * job->roots[n + m]);
  }
}

static void evaluate(const Job *job, const double *unit, double *values, double *by_unit) {
  double columns[2][ONDA_MAX_ORDER + 2] = {{0}};
  double first = 1, re = 1, im = 0, lower_re = 0, lower_im = 0; // (x + iy)^m, and the power below it
  fill_column(job, columns[0], 0, first, unit[2]);
  for (int64_t m = 0; m <= job->order; m++) {
    double *q = columns[m % 2], *next = columns[1 - m % 2];
    first *= job->roots[2 * m + 1] / job->roots[2 * m + 2];
    fill_column(job, next, m + 1, first, unit[2]);
    for (int64_t n = m; n <= job->order; n++) {
      double scale = job->scales[n] * (m ? job->roots[2] : 1), *centre = values + n * n + n;
      if (!by_unit) {
        centre[-m] = scale * q[n] * im;
        centre[m] = scale * q[n] * re;
        continue;
      }
      double by_re = scale * centre[m], by_im = m ? scale * centre[-m] : 0;
      by_unit[0] += q[n] * (double)m * (by_re * lower_re + by_im * lower_im);
      by_unit[1] += q[n] * (double)m * (by_im * lower_re - by_re * lower_im);
      if (n > m) by_unit[2] += job->roots[n - m] * job->roots[n + m + 1] * next[n] * (by_re * re + by_im * im);
    }
    lower_re = re;
    lower_im = im;
    re = lower_re * unit[0] - lower_im * unit[1];
    im = lower_re * unit[1] + lower_im * unit[0];
  }
}

static void harmonics_task(void *context, int64_t index, int worker) {
  const Job *job = context;
  int64_t channels = (job->order + 1) * (job->order + 1);
  for (int64_t i = index * job->chunk; i < onda_least((index + 1) * job->chunk, job->count); i++)
    evaluate(job, job->units + 3 * i, job->values + i * channels, job->by_units ? job->by_units + 3 * i : NULL);
}

typedef struct {
  int64_t order;
  OndaNormalization normalization;
} Kind;

static bool run(Kind kind, const OndaTensor *units, const OndaTensor *values, double *by_units) {
  double roots[2 * ONDA_MAX_ORDER + 3], scales[ONDA_MAX_ORDER + 1];
  if (!values) return false;
  for (int64_t k = 0; k <= 2 * kind.order + 2; k++) roots[k] = sqrt((double)k);
  for (int64_t n = 0; n <= kind.order; n++) {
    double whole = kind.normalization == ONDA_ORTHONORMAL ? 4 * ONDA_PI : 1;
    scales[n] = kind.normalization == ONDA_SN3D ? 1 : sqrt((double)(2 * n + 1) / whole);
  }
  int64_t count = onda_numel(units) / 3, chunk = onda_divide_up(TASK_VALUES, onda_last_size(values) + 64);
  Job job = {kind.order, count, chunk, roots, scales, units->data, values->data, by_units};
  return onda_parallel(onda_divide_up(count, chunk), harmonics_task, &job);
}

static bool harmonics_backward(OndaNode *node, OndaTensor *grad, OndaTensor **grads) {
  grads[0] = onda_zeros(ONDA_FLOAT64, node->inputs[0].shape);
  return grads[0] && run(*(Kind *)node->context, node->saved[0], onda_dense(grad, ONDA_FLOAT64), grads[0]->data);
}

OndaTensor *onda_harmonics(int64_t order, OndaTensor *directions, OndaNormalization normalization) {
  OndaTensor *real = onda_as_real(directions, "directions");
  if (!real) return NULL;
  if (order < 0 || order > ONDA_MAX_ORDER) return onda_fail("order must be from 0 to %d", ONDA_MAX_ORDER);
  if (onda_last_size(real) != 3)
    return onda_fail("directions must be [..., 3], but have shape %s", ONDA_TEXT(real->shape));
  OndaTensor *wide = onda_to(directions, ONDA_FLOAT64), *lengths = onda_norm(wide, 2, ONDA_SHAPE(-1), true);
  OndaTensor *any_zero = onda_any(onda_logical_not(lengths), ONDA_SCALAR, false);
  if (any_zero && onda_item(any_zero) != 0) return onda_fail("a direction has length 0");
  OndaTensor *units = any_zero ? onda_div(wide, lengths) : NULL;
  OndaTensor *out = units ? onda_empty(ONDA_FLOAT64, onda_with_last(units->shape, (order + 1) * (order + 1))) : NULL;
  Kind kind = {order, normalization};
  if (!out || !run(kind, units, out, NULL)) return NULL;
  OndaList inputs = ONDA_LIST(units);
  return onda_to(onda_record(out, (OndaRecord){harmonics_backward, inputs, inputs, ONDA_CONTEXT(kind)}), real->type);
}
