// A cheap time warp for the inside of networks: straight lines between samples, and the end samples held outside.
#include "signal/signal.h"

#include <math.h>

typedef struct {
  OndaTensor *x, *delays; // dense, and not broadcast
  OndaTensor *x_rows;     // for each row of the result, the row of x that it reads; and likewise
  OndaTensor *delay_rows;
  OndaTensor *out; // the result, or its gradient
  int64_t hold;
  OndaTensor *by_x, *by_delays; // float64, with a row for each of the result's; NULL when not needed
} Warp;

static inline double get(const OndaTensor *x, int64_t i) {
  return x->type == ONDA_FLOAT32 ? ((float *)x->data)[i] : ((double *)x->data)[i];
}

// Output t reads between samples t + offset and the next, `share` of the way.
typedef struct {
  int64_t offset;
  double share;
} Reading;

static Reading reading_of(const Warp *warp, int64_t row, int64_t frame) {
  double ahead = -get(warp->delays, ((int64_t *)warp->delay_rows->data)[row] * onda_last_size(warp->delays) + frame);
  if (isnan(ahead)) return (Reading){0, NAN};
  ahead = fmin(fmax(ahead, -0x1p50), 0x1p50);
  return (Reading){(int64_t)floor(ahead), ahead - floor(ahead)};
}

static inline int64_t within(int64_t i, int64_t length) { return onda_least(onda_most(i, 0), length - 1); }

static void blend(float *restrict out, const float *restrict x, int64_t count, float share) {
  for (int64_t t = 0; t < count; t++) out[t] = x[t] + share * (x[t + 1] - x[t]);
}

static void warp_task(void *context, int64_t row, int worker) {
  const Warp *warp = context;
  int64_t length = onda_last_size(warp->x), frames = onda_last_size(warp->delays);
  int64_t from = ((int64_t *)warp->x_rows->data)[row] * length, to = row * frames * warp->hold;
  bool single = warp->x->type == ONDA_FLOAT32;
  for (int64_t frame = 0; frame < frames; frame++) {
    Reading reading = reading_of(warp, row, frame);
    for (int64_t t = frame * warp->hold, end = t + warp->hold; t < end;) {
      int64_t at = t + reading.offset, inside = at < 0 ? 0 : onda_least(end - t, length - 1 - at);
      if (single && inside > 0) {
        blend((float *)warp->out->data + to + t, (float *)warp->x->data + from + at, inside, (float)reading.share);
        t += inside;
        continue;
      }
      double low = get(warp->x, from + within(at, length)), high = get(warp->x, from + within(at + 1, length));
      if (single)
        ((float *)warp->out->data)[to + t++] = (float)(low + reading.share * (high - low));
      else
        ((double *)warp->out->data)[to + t++] = low + reading.share * (high - low);
    }
  }
}

static void backward_task(void *context, int64_t row, int worker) {
  const Warp *warp = context;
  int64_t length = onda_last_size(warp->x), frames = onda_last_size(warp->delays);
  int64_t from = ((int64_t *)warp->x_rows->data)[row] * length;
  double *by_x = warp->by_x ? (double *)warp->by_x->data + row * length : NULL;
  for (int64_t frame = 0; frame < frames; frame++) {
    Reading reading = reading_of(warp, row, frame);
    double slope = 0;
    for (int64_t t = frame * warp->hold; t < (frame + 1) * warp->hold; t++) {
      int64_t low = within(t + reading.offset, length), high = within(t + reading.offset + 1, length);
      double grad = get(warp->out, row * frames * warp->hold + t);
      slope += grad * (get(warp->x, from + low) - get(warp->x, from + high));
      if (!by_x) continue;
      by_x[low] += grad * (1 - reading.share);
      by_x[high] += grad * reading.share;
    }
    if (warp->by_delays) ((double *)warp->by_delays->data)[row * frames + frame] = slope;
  }
}

// The row of x, counted from 0, that each row of `shape` is broadcast from.
static OndaTensor *rows_of(const OndaTensor *x, OndaShape shape) {
  OndaShape own = onda_with_last(x->shape, 1);
  OndaTensor *rows = onda_reshape(onda_arange(ONDA_INT64, 0, (double)onda_count(own) - 1, 1), own);
  return onda_contiguous(onda_expand(rows, onda_with_last(shape, 1)));
}

static bool run(Warp warp, OndaTask task) {
  if (!warp.out) return false;
  warp.x_rows = rows_of(warp.x, warp.out->shape);
  warp.delay_rows = rows_of(warp.delays, warp.out->shape);
  return warp.x_rows && warp.delay_rows && onda_parallel(onda_numel(warp.x_rows), task, &warp);
}

static bool warp_backward(OndaNode *node, OndaTensor *grad, OndaTensor **grads) {
  Warp warp = {node->saved[0], node->saved[1], .out = onda_dense(grad, grad->type), .hold = *(int64_t *)node->context};
  for (int i = 0; i < 2; i++) {
    if (!onda_needs(node, i)) continue;
    grads[i] = onda_zeros(ONDA_FLOAT64, onda_with_last(grad->shape, onda_last_size(node->saved[i])));
    if (!grads[i]) return false;
  }
  warp.by_x = grads[0];
  warp.by_delays = grads[1];
  return run(warp, backward_task);
}

OndaTensor *onda_warp_linear(OndaTensor *x, OndaTensor *delays, int64_t hold) {
  OndaShape shape;
  x = onda_contiguous(onda_as_signal(x, "x"));
  delays = x ? onda_contiguous(onda_as_signal(delays, "delays")) : NULL;
  if (!delays || !onda_warped_shape(x, delays, hold, &shape)) return NULL;
  OndaTensor *out = onda_empty(x->type, shape);
  if (!run((Warp){x, delays, .out = out, .hold = hold}, warp_task)) return NULL;
  OndaList inputs = ONDA_LIST(x, delays);
  return onda_record(out, (OndaRecord){warp_backward, inputs, inputs, ONDA_CONTEXT(hold)});
}
