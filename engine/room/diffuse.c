#include "room/diffuse.h"

#include "core/random.h"
#include "ops/ops.h"

#include <math.h>
#include <string.h>

enum { TAPS = 32, PHASES = 128, FARTHEST = 1 << 24, MOST_TERMS = 3, DRAW_BITS = 20 };

// A windowed sinc at each fraction of a sample, and its step to the next fraction.
static struct {
  alignas(64) float taps[TAPS], steps[TAPS];
} shapes[PHASES];

static float sinc_tap(int tap, int phase) {
  double angle = ONDA_PI * (tap + 1 - TAPS / 2.0 - (double)phase / PHASES);
  return angle == 0 ? 1 : (float)(sin(angle) / angle * cos(angle / TAPS));
}

static void fill_shapes(void) {
  if (shapes[0].taps[TAPS / 2 - 1] == 1) return;
  for (int phase = 0; phase < PHASES; phase++) {
    for (int tap = 0; tap < TAPS; tap++) {
      shapes[phase].taps[tap] = sinc_tap(tap, phase);
      shapes[phase].steps[tap] = sinc_tap(tap, phase + 1) - shapes[phase].taps[tap];
    }
  }
}

typedef struct {
  OndaDiffuseField in; // dense: float64 delays, and the others float32
  OndaTensor *padded;  // [N, C, length + 2 TAPS]: the result, or its gradient
  OndaDiffuseField by; // going backward: float64 gradients, with NULL `gains` where those need none
  int64_t lead;        // no pulse is delayed by more
} Job;

typedef struct {
  int64_t drawn[MOST_TERMS], start, frame, phase;
  float sign, between; // `between` two phases
  double share;        // of the next frame
} Pulse;

// Returns whether the pulse falls within the result. `start` is its first tap in the padded rows.
static inline bool draw_pulse(const Job *job, const double *delays, int64_t index, Pulse *pulse) {
  int64_t directions = onda_last_size(job->in.delays), last = job->in.amplitudes->size[1] - 1;
  uint64_t bits = onda_random_bits(job->in.seed, index + 2 * (int64_t)FARTHEST);
  double time = (double)index;
  pulse->sign = bits >> 63 ? 1 : -1;
  for (int64_t term = 0; term < job->in.delays->size[1]; term++, bits >>= DRAW_BITS) {
    pulse->drawn[term] = (int64_t)((bits & ((1 << DRAW_BITS) - 1)) * (uint64_t)directions >> DRAW_BITS);
    time += delays[term * directions + pulse->drawn[term]];
  }
  double start = time + TAPS / 2.0, frame = time < 0 ? 0 : time / (double)job->in.hop;
  if (start < 0 || start >= (double)(job->in.length + TAPS)) return false;
  int64_t place = (int64_t)(start * PHASES);
  pulse->start = place / PHASES;
  pulse->phase = place % PHASES;
  pulse->between = (float)(start * PHASES - (double)place);
  pulse->frame = onda_least((int64_t)frame, last);
  pulse->share = pulse->frame == last ? 0 : frame - (double)pulse->frame;
  return true;
}

static inline void shape_pulse(const Pulse *pulse, float *restrict taps) {
  for (int tap = 0; tap < TAPS; tap++)
    taps[tap] = shapes[pulse->phase].taps[tap] + pulse->between * shapes[pulse->phase].steps[tap];
}

static inline void add_taps(float *restrict to, const float *restrict taps, float gain) {
  for (int tap = 0; tap < TAPS; tap++) to[tap] += gain * taps[tap];
}

static inline float weigh_taps(const float *from, const float *taps) {
  float sums[8] = {0};
  for (int first = 0; first < TAPS; first += 8)
    for (int i = 0; i < 8; i++) sums[i] += from[first + i] * taps[first + i];
  return ((sums[0] + sums[4]) + (sums[1] + sums[5])) + ((sums[2] + sums[6]) + (sums[3] + sums[7]));
}

// Adds the pulse's gradients. `rise` is the amplitude's step to the next frame.
static void weigh_pulse(const Job *job, int64_t item, const Pulse *pulse, const float *taps, double amplitude,
                        double rise) {
  int64_t directions = onda_last_size(job->in.delays), channels = job->padded->size[1], from = pulse->drawn[0];
  const float *gains = (const float *)onda_block(job->in.gains, 1, item) + from;
  double louder = 0, later = 0;
  for (int64_t c = 0; c < channels; c++) {
    if (gains[c * directions] == 0 && !job->by.gains) continue;
    const float *grad = (const float *)onda_row(job->padded, item * channels + c) + pulse->start;
    double heard = pulse->sign * weigh_taps(grad, taps);
    louder += gains[c * directions] * heard;
    later += gains[c * directions] * pulse->sign * PHASES * weigh_taps(grad, shapes[pulse->phase].steps);
    if (job->by.gains) ((double *)onda_row(job->by.gains, item * channels + c))[from] += amplitude * heard;
  }
  double *by_amplitude = (double *)onda_block(job->by.amplitudes, 1, item) + pulse->frame * directions + from;
  by_amplitude[0] += louder * (1 - pulse->share);
  if (pulse->share > 0) by_amplitude[directions] += louder * pulse->share;
  double *by_delays = onda_block(job->by.delays, 1, item);
  for (int64_t term = 0; term < job->in.delays->size[1]; term++)
    by_delays[term * directions + pulse->drawn[term]] += amplitude * later + louder * rise / (double)job->in.hop;
}

static void visit_pulses(void *context, int64_t item, int worker) {
  const Job *job = context;
  int64_t directions = onda_last_size(job->in.delays), channels = job->padded->size[1], width = job->padded->size[2];
  const double *delays = onda_block(job->in.delays, 1, item);
  const float *amplitudes = onda_block(job->in.amplitudes, 1, item), *gains = onda_block(job->in.gains, 1, item);
  float *rows = onda_block(job->padded, 1, item), taps[TAPS];
  Pulse pulse = {0};
  for (int64_t i = -job->lead; i < job->in.length + job->lead; i++) {
    if (!draw_pulse(job, delays, i, &pulse)) continue;
    const float *level = amplitudes + pulse.frame * directions + pulse.drawn[0];
    float rise = pulse.share > 0 ? level[directions] - level[0] : 0, amplitude = level[0] + (float)pulse.share * rise;
    shape_pulse(&pulse, taps);
    if (job->by.delays) {
      weigh_pulse(job, item, &pulse, taps, amplitude, rise);
      continue;
    }
    for (int64_t c = 0; c < channels; c++) {
      float gain = gains[c * directions + pulse.drawn[0]];
      if (gain != 0) add_taps(rows + c * width + pulse.start, taps, pulse.sign * amplitude * gain);
    }
  }
}

static bool field_backward(OndaNode *node, OndaTensor *grad, OndaTensor **grads) {
  Job job = *(Job *)node->context;
  job.in.delays = node->saved[0];
  job.in.amplitudes = node->saved[1];
  job.in.gains = node->saved[2];
  job.padded = onda_dense(grad, ONDA_FLOAT32);
  for (int i = 0; i < 3; i++)
    if (!(grads[i] = onda_zeros(ONDA_FLOAT64, node->inputs[i].shape))) return false;
  job.by = (OndaDiffuseField){grads[0], grads[1], onda_needs(node, 2) ? grads[2] : NULL};
  return job.padded && onda_parallel(grad->size[0], visit_pulses, &job);
}

static bool check_shapes(OndaDiffuseField field) {
  const OndaTensor *delays = field.delays;
  bool fits = field.hop > 0 && field.length > 0 && delays->size[1] <= MOST_TERMS;
  for (const OndaTensor **x = (const OndaTensor *[]){delays, field.amplitudes, field.gains, NULL}; *x; x++)
    fits = fits && (*x)->rank == 3 && (*x)->size[0] == delays->size[0] && (*x)->size[2] == delays->size[2] &&
           onda_numel(*x);
  return fits || onda_fail("delays %s, amplitudes %s and gains %s do not fit each other", ONDA_TEXT(delays->shape),
                           ONDA_TEXT(field.amplitudes->shape), ONDA_TEXT(field.gains->shape));
}

OndaTensor *onda_diffuse_field(OndaDiffuseField field) {
  field.delays = onda_contiguous(onda_to(field.delays, ONDA_FLOAT64));
  field.amplitudes = onda_contiguous(onda_to(field.amplitudes, ONDA_FLOAT32));
  field.gains = onda_contiguous(onda_to(field.gains, ONDA_FLOAT32));
  if (!field.delays || !field.amplitudes || !field.gains || !check_shapes(field)) return NULL;
  OndaTensor *farthest = onda_amax(onda_abs(onda_detach(field.delays)), ONDA_SHAPE(1, 3), false);
  farthest = onda_sum(farthest, ONDA_SCALAR, false);
  if (!farthest) return NULL;
  if (!(onda_item(farthest) < FARTHEST)) return onda_fail("a point is too far from the room");
  OndaShape shape = onda_with_last(field.gains->shape, field.length + 2 * (int64_t)TAPS);
  Job job = {field, onda_zeros(ONDA_FLOAT32, shape), .lead = (int64_t)onda_item(farthest) + TAPS};
  fill_shapes();
  if (!job.padded || !onda_parallel(shape.size[0], visit_pulses, &job)) return NULL;
  OndaList inputs = ONDA_LIST(field.delays, field.amplitudes, field.gains);
  return onda_narrow(onda_record(job.padded, (OndaRecord){field_backward, inputs, inputs, ONDA_CONTEXT(job)}), 3, TAPS,
                     field.length);
}
