// Spherical Bessel and Hankel functions of real arguments, and ratios of them, all computed in double precision.
#include "spherical/spherical.h"

#include <complex.h>
#include <math.h>

enum { TASK_VALUES = 4096 };

// Each fills values[0..order] and, where it has them, slopes[0..order] by each of its arguments.
typedef double complex Orders[ONDA_MAX_ORDER + 2];

// Upward recurrence loses j_n once n passes x. There the ratios j_n / j_(n-1) come from a continued fraction.
static void fill_bessel(double *j, int64_t order, double x) {
  int64_t stable = x < 1 ? 0 : (int64_t)fmin(x, (double)order);
  j[0] = x == 0 ? 1 : sin(x) / x;
  for (int64_t n = 1; n <= stable; n++) j[n] = (double)(2 * n - 1) / x * j[n - 1] - (n > 1 ? j[n - 2] : cos(x) / x);
  double ratio = 0;
  for (int64_t n = stable < order ? order + 60 : 0; n > stable; n--) {
    ratio = x / ((double)(2 * n + 1) - x * ratio);
    if (n <= order) j[n] = ratio;
  }
  for (int64_t n = stable + 1; n <= order; n++) j[n] *= j[n - 1];
}

// Overflow gives minus infinity, as in SciPy.
static void fill_neumann(double *y, int64_t order, double x) {
  y[0] = -cos(x) / x;
  for (int64_t n = 1; n <= order; n++)
    y[n] = isinf(y[n - 1]) ? y[n - 1] : (double)(2 * n - 1) / x * y[n - 1] - (n > 1 ? y[n - 2] : sin(x) / x);
}

static double slope_of(const double *f, int64_t n) {
  return ((n ? (double)n * f[n - 1] : 0) - (double)(n + 1) * f[n + 1]) / (double)(2 * n + 1);
}

static void evaluate_plain(bool hankel, int64_t order, double x, Orders values, Orders slopes) {
  double j[ONDA_MAX_ORDER + 2] = {0}, y[ONDA_MAX_ORDER + 2] = {0};
  fill_bessel(j, order + 1, x);
  if (hankel) fill_neumann(y, order + 1, x);
  for (int64_t n = 0; n <= order; n++) {
    values[n] = __builtin_complex(j[n], -y[n]);
    slopes[n] = __builtin_complex(slope_of(j, n), -slope_of(y, n));
  }
}

// With q_n = x h_n(x) / h_(n-1)(x), the recurrence is q_(n+1) = 2n + 1 - x^2 / q_n from q_1 = 1 + ix. It is finite
// at x = 0, where the functions themselves are not. And h_n' / h_n = x / q_n - (n + 1) / x.
static void evaluate_ratio(int64_t order, const double *at, bool delayed, Orders values, Orders slopes[3]) {
  double k = at[0], r = at[1], r0 = at[2], x = k * r, x0 = k * r0;
  double complex ratio = r0 / r * (delayed ? cexp(-I * (x - x0)) : 1), q = 1 + I * x, q0 = 1 + I * x0;
  double complex growth = delayed ? -I : 0, growth0 = growth; // x / q_n, with i added when the delay is left out
  for (int64_t n = 0; n <= order; n++) {
    values[n] = ratio;
    slopes[0][n] = ratio * (r * growth - r0 * growth0);
    slopes[1][n] = ratio * (k * growth - (double)(n + 1) / r);
    slopes[2][n] = -ratio * (k * growth0 - (double)(n + 1) / r0);
    double complex inverse = conj(q) / (creal(q) * creal(q) + cimag(q) * cimag(q));
    double complex inverse0 = conj(q0) / (creal(q0) * creal(q0) + cimag(q0) * cimag(q0));
    ratio *= r0 / r * q * inverse0;
    growth = x * inverse + (delayed ? 0 : I);
    growth0 = x0 * inverse0 + (delayed ? 0 : I);
    q = (double)(2 * n + 3) - x * x * inverse;
    q0 = (double)(2 * n + 3) - x0 * x0 * inverse0;
  }
}

typedef struct {
  enum { BESSEL, HANKEL, RATIO, UNDELAYED_RATIO } function;
  int64_t order;
} Kind;

typedef struct {
  Kind kind;
  const OndaTensor *arguments; // float64 [..., 1 or 3]
  double complex *values;      // [..., order + 1]: the result, or its gradient
  double *by_arguments;        // NULL going forward
} Job;

static int64_t chunk_of(Kind kind) { return TASK_VALUES / (kind.order + 1); }

static void radial_task(void *context, int64_t index, int worker) {
  const Job *job = context;
  int64_t width = onda_last_size(job->arguments), order = job->kind.order, chunk = chunk_of(job->kind);
  Orders values, slopes[3];
  for (int64_t i = index * chunk; i < onda_least((index + 1) * chunk, onda_numel(job->arguments) / width); i++) {
    const double *at = onda_at(job->arguments, i * width);
    double complex *out = job->values + i * (order + 1);
    if (width == 1)
      evaluate_plain(job->kind.function == HANKEL, order, *at, values, slopes[0]);
    else
      evaluate_ratio(order, at, job->kind.function == RATIO, values, slopes);
    for (int64_t n = 0; n <= order; n++) {
      if (!job->by_arguments) out[n] = values[n];
      // An order that overflowed but was not used must not spoil the gradient.
      for (int64_t a = 0; job->by_arguments && out[n] != 0 && a < width; a++)
        job->by_arguments[i * width + a] += creal(out[n]) * creal(slopes[a][n]) + cimag(out[n]) * cimag(slopes[a][n]);
    }
  }
}

static bool run(Kind kind, const OndaTensor *arguments, const OndaTensor *values, double *by_arguments) {
  if (!values) return false;
  Job job = {kind, arguments, values->data, by_arguments};
  return onda_parallel(onda_divide_up(onda_numel(values) / (kind.order + 1), chunk_of(kind)), radial_task, &job);
}

static bool radial_backward(OndaNode *node, OndaTensor *grad, OndaTensor **grads) {
  grads[0] = onda_zeros(ONDA_FLOAT64, node->inputs[0].shape);
  return grads[0] && run(*(Kind *)node->context, node->saved[0], onda_dense(grad, ONDA_COMPLEX128), grads[0]->data);
}

static OndaTensor *radial(Kind kind, OndaTensor *arguments) {
  if (kind.order < 0 || kind.order > ONDA_MAX_ORDER) return onda_fail("order must be from 0 to %d", ONDA_MAX_ORDER);
  arguments = onda_contiguous(arguments);
  OndaTensor *out = arguments ? onda_empty(ONDA_COMPLEX128, onda_with_last(arguments->shape, kind.order + 1)) : NULL;
  if (!run(kind, arguments, out, NULL)) return NULL;
  OndaList inputs = ONDA_LIST(arguments);
  return onda_record(out, (OndaRecord){radial_backward, inputs, inputs, ONDA_CONTEXT(kind)});
}

// x as float64, if it is real, finite, and positive or perhaps zero.
static OndaTensor *checked(OndaTensor *x, const char *what, bool zero_allowed) {
  x = onda_as_real(x, what) ? onda_to(x, ONDA_FLOAT64) : NULL;
  OndaTensor *fits = onda_logical_and((zero_allowed ? onda_ge : onda_gt)(x, onda_number(0)), onda_isfinite(x));
  fits = onda_all(fits, ONDA_SCALAR, false);
  if (fits && onda_item(fits) == 0)
    return onda_fail("%s must be finite and %s 0", what, zero_allowed ? "at least" : "over");
  return fits ? x : NULL;
}

static OndaType precision(OndaList inputs) { return onda_real_type(onda_result_type(inputs.items, inputs.count)); }

OndaTensor *onda_bessel(int64_t order, OndaTensor *kr) {
  OndaTensor *out = radial((Kind){BESSEL, order}, onda_unsqueeze(checked(kr, "kr", true), -1));
  return out ? onda_contiguous(onda_to(onda_real(out), precision(ONDA_LIST(kr)))) : NULL;
}

OndaTensor *onda_hankel(int64_t order, OndaTensor *kr) {
  OndaTensor *out = radial((Kind){HANKEL, order}, onda_unsqueeze(checked(kr, "kr", true), -1));
  return out ? onda_to(out, onda_complex_type(precision(ONDA_LIST(kr)))) : NULL;
}

OndaTensor *onda_hankel_ratio(int64_t order, OndaTensor *k, OndaTensor *r, OndaTensor *reference, bool delay) {
  OndaTensor *parts[3] = {checked(k, "k", true)};
  parts[1] = parts[0] ? checked(r, "r", false) : NULL;
  parts[2] = parts[1] ? checked(reference, "reference", false) : NULL;
  OndaShape shape;
  if (!parts[2] || !onda_broadcast_shapes(k->shape, r->shape, &shape) ||
      !onda_broadcast_shapes(shape, reference->shape, &shape))
    return NULL;
  for (int i = 0; i < 3; i++)
    if (!(parts[i] = onda_expand(parts[i], shape))) return NULL;
  OndaTensor *out = radial((Kind){delay ? RATIO : UNDELAYED_RATIO, order}, onda_stack((OndaList){parts, 3}, -1));
  return onda_to(out, onda_complex_type(precision(ONDA_LIST(k, r, reference))));
}
