#include "room/diffuse.h"

#include "core/random.h"
#include "kernels/room.h"
#include "ops/ops.h"

#include <math.h>
#include <string.h>

enum {
  TAPS = ONDA_PULSE_TAPS,
  PHASES = ONDA_PULSE_PHASES,
  FARTHEST = 1 << 24,
  LONGEST = 1 << 30,
  MOST_TERMS = 3,
  DRAW_BITS = 20
};

// A windowed sinc at each fraction of a sample, and its step to the next fraction.
static OndaPulseShape shapes[PHASES];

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

// Pulses, and the directions that each drew after its first.
typedef struct {
  OndaPulses pulses;
  int32_t others[MOST_TERMS - 1][ONDA_PULSES];
} Draws;

// Of ONDA_PULSES pulses from number `first` on, it keeps those that fall within the result.
static void draw_pulses(const Job *job, int64_t item, int64_t first, Draws *restrict draws) {
  const OndaDiffuseField in = job->in;
  const double *delays = onda_block(in.delays, 1, item), end = (double)in.length + TAPS / 2.0;
  const int64_t terms = in.delays->size[1], directions = in.delays->size[2];
  OndaPulses *pulses = &draws->pulses;
  int count = 0;
  for (int64_t index = first; index < first + ONDA_PULSES; index++) {
    uint64_t bits = onda_random_bits(in.seed, index + 2 * (int64_t)FARTHEST);
    double time = (double)index;
    pulses->sign[count] = (const float[]){-1, 1}[bits >> 63];
#pragma GCC unroll 3
    for (int64_t term = 0; term < MOST_TERMS; term++, bits >>= DRAW_BITS) {
      int64_t drawn = (int64_t)((bits & ((1 << DRAW_BITS) - 1)) * (uint64_t)directions >> DRAW_BITS);
      (term ? draws->others[term - 1] : pulses->from)[count] = (int32_t)drawn;
      if (term < terms) time += delays[term * directions + drawn];
    }
    pulses->time[count] = time;
    if (time >= -TAPS / 2.0 && time < end) count++;
  }
  pulses->count = count;
  onda_room_kernels()->place_pulses(pulses, &(OndaPulseLevels){onda_block(in.amplitudes, 1, item),
                                                               (int32_t)in.amplitudes->size[1], (int32_t)directions,
                                                               1 / (double)in.hop});
}

static void add_pulses(void *context, int64_t item, int worker) {
  const Job *job = context;
  int64_t channels = job->padded->size[1];
  Draws draws;
  for (int64_t first = -job->lead; first < job->in.length + job->lead; first += ONDA_PULSES) {
    draw_pulses(job, item, first, &draws);
    for (int64_t row = item * channels; row < (item + 1) * channels; row++)
      onda_room_kernels()->add_pulses(onda_row(job->padded, row), &draws.pulses, shapes, onda_row(job->in.gains, row));
  }
}

static inline float weigh_taps(const float *from, const float *taps) {
  float sums[8] = {0};
  for (int first = 0; first < TAPS; first += 8)
    for (int i = 0; i < 8; i++) sums[i] += from[first + i] * taps[first + i];
  return ((sums[0] + sums[4]) + (sums[1] + sums[5])) + ((sums[2] + sums[6]) + (sums[3] + sums[7]));
}

// Adds the gradients of pulse i.
static void weigh_pulse(const Job *job, int64_t item, const Draws *draws, int i) {
  const OndaPulses *pulses = &draws->pulses;
  const OndaPulseShape *shape = shapes + pulses->phase[i];
  int64_t directions = job->in.delays->size[2], channels = job->padded->size[1], from = pulses->from[i];
  const float *gains = (const float *)onda_block(job->in.gains, 1, item) + from;
  double louder = 0, later = 0, amplitude = pulses->amplitude[i], share = pulses->share[i];
  for (int64_t c = 0; c < channels; c++) {
    if (gains[c * directions] == 0 && !job->by.gains) continue;
    const float *grad = (const float *)onda_row(job->padded, item * channels + c) + pulses->start[i];
    double slope = pulses->sign[i] * weigh_taps(grad, shape->steps);
    double heard = pulses->sign[i] * weigh_taps(grad, shape->taps) + pulses->between[i] * slope;
    louder += gains[c * directions] * heard;
    later += gains[c * directions] * PHASES * slope;
    if (job->by.gains) ((double *)onda_row(job->by.gains, item * channels + c))[from] += amplitude * heard;
  }
  double *by_amplitude = (double *)onda_block(job->by.amplitudes, 1, item) + pulses->frame[i] * directions + from;
  by_amplitude[0] += louder * (1 - share);
  if (share > 0) by_amplitude[directions] += louder * share;
  double *by_delays = onda_block(job->by.delays, 1, item);
  for (int64_t term = 0; term < job->in.delays->size[1]; term++)
    by_delays[term * directions + (term ? draws->others[term - 1][i] : from)] +=
        amplitude * later + louder * pulses->rise[i] / (double)job->in.hop;
}

static void weigh_pulses(void *context, int64_t item, int worker) {
  const Job *job = context;
  Draws draws;
  for (int64_t first = -job->lead; first < job->in.length + job->lead; first += ONDA_PULSES) {
    draw_pulses(job, item, first, &draws);
    for (int i = 0; i < draws.pulses.count; i++) weigh_pulse(job, item, &draws, i);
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
  return job.padded && onda_parallel(grad->size[0], weigh_pulses, &job);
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

// The most that any pulse can be delayed by, either way. It is NaN if a delay is.
static double farthest_delay(const OndaTensor *delays) {
  double farthest[MOST_TERMS] = {};
  for (int64_t row = 0; row < delays->size[0] * delays->size[1]; row++) {
    const double *own = onda_row(delays, row);
    double most = farthest[row % delays->size[1]];
    for (int64_t k = 0; k < delays->size[2]; k++)
      if (!(fabs(own[k]) <= most) && !isnan(most)) most = fabs(own[k]);
    farthest[row % delays->size[1]] = most;
  }
  return farthest[0] + farthest[1] + farthest[2];
}

OndaTensor *onda_diffuse_field(OndaDiffuseField field) {
  field.delays = onda_contiguous(onda_to(field.delays, ONDA_FLOAT64));
  field.amplitudes = onda_contiguous(onda_to(field.amplitudes, ONDA_FLOAT32));
  field.gains = onda_contiguous(onda_to(field.gains, ONDA_FLOAT32));
  if (!field.delays || !field.amplitudes || !field.gains || !check_shapes(field)) return NULL;
  if (field.length > LONGEST) return onda_fail("%" PRId64 " samples are over the limit of 2^30", field.length);
  double farthest = farthest_delay(field.delays);
  if (!(farthest < FARTHEST)) return onda_fail("a point is too far from the room");
  OndaShape shape = onda_with_last(field.gains->shape, field.length + 2 * (int64_t)TAPS);
  Job job = {field, onda_zeros(ONDA_FLOAT32, shape), .lead = (int64_t)farthest + TAPS};
  fill_shapes();
  if (!job.padded || !onda_parallel(shape.size[0], add_pulses, &job)) return NULL;
  OndaList inputs = ONDA_LIST(field.delays, field.amplitudes, field.gains);
  return onda_narrow(onda_record(job.padded, (OndaRecord){field_backward, inputs, inputs, ONDA_CONTEXT(job)}), 3, TAPS,
                     field.length);
}
