// The distance between two magnitude spectrograms, without storing either. Going forward also gives the
// gradient, since the frames are in the cache then. The tasks of all scales run side by side.
#include "signal/plan.h"
#include "signal/signal.h"

#include <math.h>
#include <string.h>

enum { TASK_SAMPLES = 1 << 15, LONGEST_FRAME = 1 << 16, GATHER_SAMPLES = 1 << 12 };
static const double LEAST_NORM = 1e-8;

// What a node remembers. The windows are its inputs after the two signals.
typedef struct {
  int count;
  OndaFraming framings[ONDA_MOST_SCALES];
  int64_t insets[ONDA_MOST_SCALES]; // how much of the padding at each end a scale leaves out
  OndaDistance distance;
} Settings;

typedef struct {
  OndaSpectralJob spectral;
  int64_t inset, frames, chunk, parts; // `chunk` frames make a task, and `parts` tasks a signal
  int64_t span;                        // the samples under a task's frames
  double (*sums)[3];                   // for each task
  OndaTensor *pieces;                  // [rows, parts, 1 or 2, span]: each task's own part of the gradients, or NULL
  double *factors;                     // for each row, the weight of the second gradient
} Scale;

typedef struct {
  OndaTensor *a, *b, *slope; // padded and dense
  int count;
  Scale scales[ONDA_MOST_SCALES];
  char *work;
  size_t work_bytes;
} Job;

static void distance_task(void *context, int64_t index, int worker) {
  const Job *job = context;
  const Scale *scale = job->scales;
  for (; index >= job->a->size[0] * scale->parts; scale++) index -= job->a->size[0] * scale->parts;
  int64_t first = index % scale->parts * scale->chunk;
  int64_t start = index / scale->parts * job->a->size[1] + scale->inset + first * scale->spectral.hop;
  void *pieces[2] = {NULL, NULL};
  for (int64_t i = 0; scale->pieces && i < scale->pieces->size[2]; i++) {
    pieces[i] = onda_row(scale->pieces, index * scale->pieces->size[2] + i);
    memset(pieces[i], 0, (size_t)scale->span * onda_type_size(job->a->type));
  }
  onda_kernels(job->a->type)
      ->spectral_distance(&scale->spectral, scale->sums[index], onda_at(job->a, start), onda_at(job->b, start),
                          onda_least(scale->chunk, scale->frames - first), pieces,
                          job->work + (size_t)worker * job->work_bytes);
}

// Adds up the pieces that reach into one stretch of the slope, in a fixed order.
static void gather_task(void *context, int64_t index, int worker) {
  const Job *job = context;
  OndaType type = job->a->type;
  int64_t length = job->a->size[1], stretches = onda_divide_up(length, GATHER_SAMPLES), row = index / stretches;
  int64_t low = index % stretches * GATHER_SAMPLES, high = onda_least(low + GATHER_SAMPLES, length);
  OndaMap add = onda_map_kernel(ONDA_ADD, type);
  memset(onda_at(job->slope, row * length + low), 0, (size_t)(high - low) * onda_type_size(type));
  for (const Scale *scale = job->scales; scale < job->scales + job->count; scale++) {
    int64_t step = scale->chunk * scale->spectral.hop, kinds = scale->pieces->size[2];
    for (int64_t part = onda_most(low - scale->inset - scale->span + step, 0) / step; part < scale->parts; part++) {
      int64_t start = scale->inset + part * step, first = onda_most(start, low);
      int64_t count = onda_least(start + scale->span, high) - first;
      if (start >= high) break;
      void *to = onda_at(job->slope, row * length + first);
      for (int64_t kind = 0; kind < kinds; kind++) {
        void *from = onda_at(scale->pieces, ((row * scale->parts + part) * kinds + kind) * scale->span + first - start);
        if (kind == 1) onda_kernels(type)->affine(from, from, scale->factors[row], 0, false, count);
        add(to, (const void *[]){to, from}, count);
      }
    }
  }
}

static bool lay_out(Job *job, const Settings *settings, int index) {
  const OndaFraming *framing = &settings->framings[index];
  const OndaPlan *plan = onda_plan_in_lanes(framing->size / 2, job->a->type);
  if (!plan) return false;
  OndaDistance distance = settings->distance;
  Scale *scale = &job->scales[index];
  int64_t rows = job->a->size[0], hop = onda_least(framing->hop, job->a->size[1]);
  scale->inset = settings->insets[index];
  scale->frames = (job->a->size[1] - 2 * scale->inset - framing->size) / hop + 1;
  scale->chunk =
      onda_least(ONDA_MOST_LANES * onda_divide_up(TASK_SAMPLES / ONDA_MOST_LANES, framing->size), scale->frames);
  scale->parts = onda_divide_up(scale->frames, scale->chunk);
  scale->span = (scale->chunk - 1) * hop + framing->size;
  double share = 1 / ((double)scale->frames * (double)(plan->fft.size + 1));
  scale->spectral = (OndaSpectralJob){.plan = &plan->fft,
                                      .window = framing->window->data,
                                      .hop = hop,
                                      .skip = (framing->size - framing->window_length) / 4 * 2,
                                      .linear = distance.linear * share,
                                      .log = distance.log * share,
                                      .squares = distance.convergence != 0,
                                      .eps = distance.eps,
                                      .clamp = distance.clamp};
  if (onda_fft_work(&plan->fft) > job->work_bytes) job->work_bytes = onda_fft_work(&plan->fft);
  scale->sums = onda_scratch(rows * scale->parts, sizeof *scale->sums);
  scale->factors = onda_scratch(rows, sizeof *scale->factors);
  if (job->slope)
    scale->pieces = onda_empty(job->a->type, ONDA_SHAPE(rows, scale->parts, 1 + scale->spectral.squares, scale->span));
  return scale->sums && scale->factors && (scale->pieces || !job->slope);
}

// One row's distance at one scale, from its tasks' sums.
static double finish_row(const Scale *scale, int64_t row, double convergence) {
  double sums[3] = {0};
  for (int64_t i = 0; i < 3 * scale->parts; i++) sums[i % 3] += scale->sums[row * scale->parts + i / 3][i % 3];
  double error = sqrt(sums[1]), weight = scale->spectral.squares ? convergence / fmax(sqrt(sums[2]), LEAST_NORM) : 0;
  scale->factors[row] = error == 0 ? 0 : weight / error;
  return sums[0] + weight * error;
}

// Each row's distance. Sets *slope, when given, to its gradient with respect to `a`.
static OndaTensor *measure(OndaTensor *a, OndaTensor *b, const Settings *settings, OndaTensor **slope) {
  Job job = {a, b, slope ? onda_empty(a->type, a->shape) : NULL, settings->count};
  int64_t rows = a->size[0], tasks = 0;
  OndaTensor *out = onda_zeros(ONDA_FLOAT64, ONDA_SHAPE(rows, 1));
  if (!out || (slope && !job.slope)) return NULL;
  for (int i = 0; i < job.count; i++) {
    if (!lay_out(&job, settings, i)) return NULL;
    tasks += rows * job.scales[i].parts;
  }
  job.work = onda_scratch(onda_threads(), job.work_bytes);
  if (!job.work || !onda_parallel(tasks, distance_task, &job)) return NULL;
  for (int64_t row = 0; row < rows; row++)
    for (int i = 0; i < job.count; i++)
      ((double *)out->data)[row] += finish_row(&job.scales[i], row, settings->distance.convergence);
  if (slope && !onda_parallel(rows * onda_divide_up(a->size[1], GATHER_SAMPLES), gather_task, &job)) return NULL;
  if (slope) *slope = job.slope;
  return onda_dense(out, a->type);
}

static bool distance_backward(OndaNode *node, OndaTensor *grad, OndaTensor **grads) {
  for (int i = 0; i < 2; i++)
    if (onda_needs(node, i)) grads[i] = onda_mul(node->saved[i], grad);
  return true;
}

static OndaTensor *magnitudes(OndaTensor *padded, OndaFraming framing, OndaDistance distance) {
  framing.center = false;
  framing.window_length = 0;
  OndaTensor *power = onda_squared_magnitude(onda_stft(padded, framing)), *eps = onda_number(distance.eps);
  return eps ? onda_sqrt(distance.clamp ? onda_clamp(power, eps, NULL) : onda_add(power, eps)) : NULL;
}

// The same from plain ops, for the frame sizes that the kernel does not take, for a window that is learned, for
// the convergence's gradient by b, and for second derivatives.
static OndaTensor *composed(OndaTensor *a, OndaTensor *b, const OndaFraming *framing, OndaDistance distance) {
  a = magnitudes(a, *framing, distance);
  b = magnitudes(b, *framing, distance);
  OndaTensor *errors = onda_add(onda_scale(onda_abs(onda_sub(a, b)), distance.linear),
                                onda_scale(onda_abs(onda_log(onda_div(a, b))), distance.log));
  OndaShape planes = ONDA_SHAPE(-1, -2);
  errors = onda_mean(errors, planes, false);
  if (distance.convergence == 0) return errors;
  OndaTensor *size = onda_clamp(onda_norm(b, 2, planes, false), onda_number(LEAST_NORM), NULL);
  return onda_add(errors,
                  onda_scale(onda_div(onda_norm(onda_sub(a, b), 2, planes, false), size), distance.convergence));
}

// `inputs` are the two padded signals [rows, samples], and the windows. The result is [rows, 1].
static OndaTensor *composed_scales(OndaTensor *const *inputs, const Settings *settings) {
  OndaTensor *total = NULL;
  for (int i = 0; i < settings->count; i++) {
    OndaFraming framing = settings->framings[i];
    int64_t first = settings->insets[i] + 1, length = inputs[0]->size[1] - 2 * settings->insets[i];
    framing.window = inputs[2 + i];
    OndaTensor *one = composed(onda_narrow(inputs[0], 2, first, length), onda_narrow(inputs[1], 2, first, length),
                               &framing, settings->distance);
    total = i ? onda_add(total, one) : one;
  }
  return onda_unsqueeze(total, 2);
}

static OndaTensor *composed_again(const OndaNode *node, OndaTensor *const *inputs) {
  return composed_scales(inputs, node->context);
}

static OndaTensor *fused(OndaTensor *const *inputs, const Settings *settings) {
  OndaTensor *a = inputs[0], *b = inputs[1], *slopes[2] = {NULL, NULL};
  OndaTensor *out = measure(a, b, settings, onda_tracks(a) ? &slopes[0] : NULL);
  if (out && onda_tracks(b)) out = measure(b, a, settings, &slopes[1]);
  return onda_record(out, (OndaRecord){distance_backward,
                                       {inputs, 2 + settings->count},
                                       {slopes, 2},
                                       ONDA_CONTEXT(*settings),
                                       .composed = composed_again});
}

static bool suits_kernel(const OndaFraming *framing) {
  return framing->size % 2 == 0 && framing->size <= LONGEST_FRAME && onda_is_smooth(framing->size) &&
         !onda_tracks(framing->window);
}

OndaTensor *onda_spectral_distance(OndaTensor *a, OndaTensor *b, const OndaFraming *framings, int count,
                                   OndaDistance distance) {
  OndaShape shape;
  if (!onda_as_signal(a, "a") || !onda_as_signal(b, "b")) return NULL;
  if (onda_last_size(a) != onda_last_size(b))
    return onda_fail("the signals differ in length: %s and %s", ONDA_TEXT(a->shape), ONDA_TEXT(b->shape));
  if (!(distance.eps >= 1e-30)) return onda_fail("eps must be at least 1e-30, or silence has no logarithm");
  OndaType type = onda_inexact_type(onda_result_type((OndaTensor *[]){a, b}, 2));
  if (!onda_broadcast_shapes(a->shape, b->shape, &shape)) return NULL;
  Settings settings = {count, .distance = distance};
  OndaTensor *inputs[2 + ONDA_MOST_SCALES] = {a, b};
  const OndaFraming *longest = settings.framings;
  bool suits = !(distance.convergence != 0 && onda_tracks(b));
  for (int i = 0; i < count; i++) {
    OndaFraming *framing = &settings.framings[i];
    *framing = framings[i];
    if (!onda_settle_framing(framing, type)) return NULL;
    inputs[2 + i] = framing->window;
    suits = suits && suits_kernel(framing);
    if (framing->size > longest->size) longest = framing;
  }
  // The padding for the longest frames holds that for the others.
  for (int i = 0; i < count; i++) settings.insets[i] = longest->center ? longest->size / 2 - framings[i].size / 2 : 0;
  for (int i = 0; i < 2; i++)
    if (!(inputs[i] = onda_as_rows(onda_pad_for_frames(onda_to(inputs[i], type), longest), shape, type))) return NULL;
  shape.rank--;
  return onda_reshape((suits ? fused : composed_scales)(inputs, &settings), shape);
}
