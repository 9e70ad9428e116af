// Reading a signal between its samples: a delay that may change with time.
#include "signal/signal.h"

#include <math.h>

enum { TAPS = 16, PHASES = 512, TASK_POINTS = 8192 };

// A Kaiser-windowed sinc, within 1e-3 of an ideal delay up to 0.35 of the sample rate.
static double kernel(double offset) {
  const double beta = 7.2, share = 2 * offset / TAPS;
  double top = 0, bottom = 0, term = 1, full = 1;
  for (int k = 1; k < 24; k++) {
    top += term;
    bottom += full;
    term *= beta * beta * (1 - share * share) / (4 * k * k);
    full *= beta * beta / (4 * k * k);
  }
  double sinc = offset == 0 ? 1 : offset == floor(offset) ? 0 : sin(ONDA_PI * offset) / (ONDA_PI * offset);
  return sinc * top / bottom;
}

// Row p weighs the TAPS samples around a point p / PHASES past sample TAPS / 2 - 1. Rows are interpolated.
static double weights[PHASES + 1][TAPS];

static void fill_weights(void) {
  if (weights[0][TAPS / 2 - 1] == 1) return;
  for (int phase = 0; phase <= PHASES; phase++)
    for (int tap = 0; tap < TAPS; tap++) weights[phase][tap] = kernel(tap + 1 - TAPS / 2. - (double)phase / PHASES);
}

typedef struct {
  OndaTensor *x, *delays; // float64 rows; x has TAPS zeros on each side
  OndaTensor *out;        // the result, or its gradient
  OndaTensor *by_x, *by_delays;
} Warp;

// Where sample t reads from: the first of its samples, or NULL outside the signal, and the weights around it.
static inline double *locate(const Warp *warp, int64_t row, int64_t t, int *phase, double *between) {
  int64_t length = onda_last_size(warp->x);
  double position = (double)t - ((double *)warp->delays->data)[row * warp->delays->size[1] + t] + TAPS / 2. + 1;
  if (!(position >= 0 && position < (double)(length - TAPS))) return NULL;
  int64_t steps = (int64_t)(position * PHASES);
  *phase = (int)(steps % PHASES);
  *between = position * PHASES - (double)steps;
  return (double *)warp->x->data + row * length + steps / PHASES;
}

static inline double dot(const double *a, const double *b) {
  double sums[4] = {0};
#pragma GCC unroll 16
  for (int i = 0; i < TAPS; i++) sums[i % 4] += a[i] * b[i];
  return (sums[0] + sums[2]) + (sums[1] + sums[3]);
}

static void warp_task(void *context, int64_t index, int worker) {
  const Warp *warp = context;
  int64_t length = warp->out->size[1], parts = onda_divide_up(length, TASK_POINTS), row = index / parts;
  int64_t first = index % parts * TASK_POINTS;
  for (int64_t t = first; t < onda_least(first + TASK_POINTS, length); t++) {
    int phase = 0;
    double between = 0, value = 0;
    const double *from = locate(warp, row, t, &phase, &between);
    if (from) value = (1 - between) * dot(from, weights[phase]) + between * dot(from, weights[phase + 1]);
    ((double *)warp->out->data)[row * length + t] = value;
  }
}

static void warp_backward_task(void *context, int64_t row, int worker) {
  const Warp *warp = context;
  for (int64_t t = 0, length = warp->out->size[1]; t < length; t++) {
    int phase = 0;
    double between = 0, grad = ((double *)warp->out->data)[row * length + t];
    const double *from = locate(warp, row, t, &phase, &between);
    if (!from) continue;
    const double *low = weights[phase], *high = weights[phase + 1];
    double *to = (double *)warp->by_x->data + (from - (double *)warp->x->data);
    for (int tap = 0; tap < TAPS; tap++) to[tap] += grad * (low[tap] + between * (high[tap] - low[tap]));
    ((double *)warp->by_delays->data)[row * length + t] = grad * PHASES * (dot(from, low) - dot(from, high));
  }
}

static bool warp_backward(OndaNode *node, OndaTensor *grad, OndaTensor **grads) {
  Warp warp = {node->saved[0], node->saved[1], onda_dense(grad, ONDA_FLOAT64)};
  grads[0] = warp.by_x = onda_zeros(ONDA_FLOAT64, warp.x->shape);
  grads[1] = warp.by_delays = onda_zeros(ONDA_FLOAT64, warp.delays->shape);
  return warp.out && grads[0] && grads[1] && onda_parallel(warp.x->size[0], warp_backward_task, &warp);
}

bool onda_warped_shape(const OndaTensor *x, const OndaTensor *delays, int64_t hold, OndaShape *shape) {
  if (hold < 1 || hold > ONDA_MAX_ELEMENTS / onda_last_size(delays))
    return onda_fail("hold must be at least 1 and leave the result under 2^40 samples, got %" PRId64, hold);
  if (!onda_broadcast_batches(x, delays, shape)) return false;
  *shape = onda_with_last(*shape, onda_last_size(delays) * hold);
  return true;
}

OndaTensor *onda_warp(OndaTensor *x, OndaTensor *delays, int64_t hold) {
  OndaShape shape;
  x = onda_as_signal(x, "x");
  if (!x || !onda_as_signal(delays, "delays") || !onda_warped_shape(x, delays, hold, &shape)) return NULL;
  if (hold > 1) {
    OndaTensor *held = onda_expand(onda_reshape(delays, ONDA_SHAPE(-1, 1)), ONDA_SHAPE(onda_numel(delays), hold));
    delays = onda_reshape(held, onda_with_last(delays->shape, onda_last_size(delays) * hold));
  }
  Warp warp = {onda_as_rows(onda_pad(x, ONDA_SHAPE(TAPS, TAPS), ONDA_PAD_CONSTANT, 0), shape, ONDA_FLOAT64),
               onda_as_rows(delays, shape, ONDA_FLOAT64)};
  warp.out = warp.x && warp.delays ? onda_empty(ONDA_FLOAT64, warp.delays->shape) : NULL;
  fill_weights();
  if (!warp.out || !onda_parallel(warp.out->size[0] * onda_divide_up(warp.out->size[1], TASK_POINTS), warp_task, &warp))
    return NULL;
  OndaList inputs = ONDA_LIST(warp.x, warp.delays);
  return onda_reshape(onda_to(onda_record(warp.out, (OndaRecord){warp_backward, inputs, .saved = inputs}), x->type),
                      shape);
}
