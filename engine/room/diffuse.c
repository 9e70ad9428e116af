#include "room/diffuse.h"

#include "core/random.h"
#include "kernels/room.h"
#include "ops/ops.h"

#include <math.h>
#include <string.h>

enum { AT_ONCE = 256 }; // pulses that are drawn before they are added
enum { TAPS = ONDA_PULSE_TAPS, PHASES = 128, FARTHEST = 1 << 24, MOST_TERMS = 3, DRAW_BITS = 20 };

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

// One item's tensors, as the loops over its pulses read them.
typedef struct {
  const double *delays;
  const float *amplitudes, *gains;
  int64_t directions, terms, last_frame, seed;
  double frames_a_sample, end;
} Item;

static Item item_of(const Job *job, int64_t item) {
  const OndaDiffuseField *in = &job->in;
  return (Item){onda_block(in->delays, 1, item), onda_block(in->amplitudes, 1, item), onda_block(in->gains, 1, item),
                in->delays->size[2], in->delays->size[1], in->amplitudes->size[1] - 1, in->seed, 1 / (double)in->hop,
                (double)(in->length + TAPS)};
}

// What went into a pulse.
typedef struct {
  int64_t drawn[MOST_TERMS], frame;
  float sign, share, rise; // the share of the next frame, and the amplitude's step to it
} Draw;

// Returns whether the pulse falls within the result. Its `start` counts in the padded rows.
static inline bool draw_pulse(const Item *item, int64_t index, OndaPulse *pulse, Draw *draw) {
  uint64_t bits = onda_random_bits(item->seed, index + 2 * (int64_t)FARTHEST);
  double time = (double)index;
  draw->sign = (float)(2 * (int)(bits >> 63) - 1);
#pragma GCC unroll 3
  for (int64_t term = 0; term < MOST_TERMS; term++, bits >>= DRAW_BITS) {
    draw->drawn[term] = (int64_t)((bits & ((1 << DRAW_BITS) - 1)) * (uint64_t)item->directions >> DRAW_BITS);
    if (term < item->terms) time += item->delays[term * item->directions + draw->drawn[term]];
  }
  double start = time + TAPS / 2.0, frame = (time < 0 ? 0 : time) * item->frames_a_sample;
  if (start < 0 || start >= item->end) return false;
  int64_t place = (int64_t)(start * PHASES);
  draw->frame = onda_least((int64_t)frame, item->last_frame);
  const float *level = item->amplitudes + draw->frame * item->directions + draw->drawn[0];
  bool held = draw->frame == item->last_frame;
  draw->share = held ? 0 : (float)(frame - (double)draw->frame);
  draw->rise = level[held ? 0 : item->directions] - level[0];
  *pulse = (OndaPulse){shapes + (uint64_t)place % PHASES, (int64_t)((uint64_t)place / PHASES), (int32_t)draw->drawn[0],
                       (float)(start * PHASES - (double)place), draw->sign * (level[0] + draw->share * draw->rise)};
  return true;
}

static void add_pulses(void *context, int64_t index, int worker) {
  const Job *job = context;
  const Item item = item_of(job, index);
  int64_t channels = job->padded->size[1], end = job->in.length + job->lead;
  OndaPulse pulses[AT_ONCE];
  Draw draw;
  for (int64_t i = -job->lead; i < end;) {
    int count = 0;
    for (; i < end && count < AT_ONCE; i++) count += draw_pulse(&item, i, &pulses[count], &draw);
    for (int64_t c = 0; c < channels; c++)
      onda_room_kernels()->add_pulses(onda_row(job->padded, index * channels + c), pulses, count,
                                      item.gains + c * item.directions);
  }
}

static inline float weigh_taps(const float *from, const float *taps) {
  float sums[8] = {0};
  for (int first = 0; first < TAPS; first += 8)
    for (int i = 0; i < 8; i++) sums[i] += from[first + i] * taps[first + i];
  return ((sums[0] + sums[4]) + (sums[1] + sums[5])) + ((sums[2] + sums[6]) + (sums[3] + sums[7]));
}

// Adds one pulse's gradients.
static void weigh_pulse(const Job *job, int64_t index, const Item *item, const OndaPulse *pulse, const Draw *draw) {
  int64_t directions = item->directions, channels = job->padded->size[1];
  const float *gains = item->gains + pulse->from;
  double louder = 0, later = 0;
  for (int64_t c = 0; c < channels; c++) {
    if (gains[c * directions] == 0 && !job->by.gains) continue;
    const float *grad = (const float *)onda_row(job->padded, index * channels + c) + pulse->start;
    double slope = weigh_taps(grad, pulse->shape->steps);
    double heard = weigh_taps(grad, pulse->shape->taps) + pulse->between * slope;
    louder += gains[c * directions] * draw->sign * heard;
    later += gains[c * directions] * PHASES * slope;
    if (job->by.gains) ((double *)onda_row(job->by.gains, index * channels + c))[pulse->from] += pulse->amplitude * heard;
  }
  double *by_amplitude = (double *)onda_block(job->by.amplitudes, 1, index) + draw->frame * directions + pulse->from;
  by_amplitude[0] += louder * (1 - draw->share);
  if (draw->share > 0) by_amplitude[directions] += louder * draw->share;
  double *by_delays = onda_block(job->by.delays, 1, index), rise = draw->share > 0 ? draw->rise : 0;
  for (int64_t term = 0; term < item->terms; term++)
    by_delays[term * directions + draw->drawn[term]] += pulse->amplitude * later + louder * rise * item->frames_a_sample;
}

static void weigh_pulses(void *context, int64_t index, int worker) {
  const Job *job = context;
  const Item item = item_of(job, index);
  OndaPulse pulse;
  Draw draw;
  for (int64_t i = -job->lead; i < job->in.length + job->lead; i++)
    if (draw_pulse(&item, i, &pulse, &draw)) weigh_pulse(job, index, &item, &pulse, &draw);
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
