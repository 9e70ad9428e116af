#include "room/diffuse.h"

#include "core/random.h"
#include "core/threads.h"

#include <string.h>

enum { TAPS = 32, PHASES = 128, FARTHEST = 1 << 24 };

typedef struct {
  float x, y, z, sign;
} Pulse;

typedef struct {
  const OndaPoint *points;
  Pulse *pulses; // from time -lead on
  int64_t length, lead;
  float *out, *work;
  float shapes[PHASES][TAPS]; // a pulse at each fraction of a sample
} Job;

static void fill_shapes(Job *job) {
  for (int phase = 0; phase < PHASES; phase++) {
    for (int tap = 0; tap < TAPS; tap++) {
      double angle = ONDA_PI * (tap + 1 - TAPS / 2.0 - (phase + 0.5) / PHASES);
      job->shapes[phase][tap] = (float)(sin(angle) / angle * cos(angle / TAPS));
    }
  }
}

static void add_shape(float *restrict to, const float *restrict shape, float sign) {
  for (int tap = 0; tap < TAPS; tap++) to[tap] += sign * shape[tap];
}

static void sum_pulses(void *context, int64_t index, int worker) {
  const Job *job = context;
  OndaPoint point = job->points[index];
  int64_t padded = job->length + 2 * (int64_t)TAPS;
  float *sum = job->work + worker * padded;
  memset(sum, 0, (size_t)padded * sizeof *sum);
  for (int64_t i = 0; i < job->length + 2 * job->lead; i++) {
    Pulse pulse = job->pulses[i];
    double start = (double)(i - job->lead) + TAPS / 2.0 + onda_inner(point, (OndaPoint){pulse.x, pulse.y, pulse.z});
    if (start < 0 || start >= (double)(job->length + TAPS)) continue;
    uint64_t place = (uint64_t)(int64_t)(start * PHASES);
    add_shape(sum + place / PHASES, job->shapes[place % PHASES], pulse.sign);
  }
  memcpy(job->out + index * job->length, sum + TAPS - 1, (size_t)job->length * sizeof *sum);
}

OndaTensor *onda_diffuse_field(const OndaPoint *points, int64_t count, int64_t length, int64_t seed) {
  OndaTensor *out = onda_empty(ONDA_FLOAT32, ONDA_SHAPE(count, length));
  Job *job = out ? onda_scratch(1, sizeof *job) : NULL;
  if (!job) return NULL;
  *job = (Job){.points = points, .length = length, .lead = TAPS, .out = out->data};
  for (int64_t i = 0; i < count; i++) {
    if (!(onda_length(points[i]) < FARTHEST)) return onda_fail("point %" PRId64 " is too far away", i + 1);
    job->lead = onda_most(job->lead, (int64_t)onda_length(points[i]) + TAPS);
  }
  job->pulses = onda_scratch(length + 2 * job->lead, sizeof *job->pulses);
  job->work = onda_scratch(onda_threads() * (length + 2 * (int64_t)TAPS), sizeof *job->work);
  if (!job->pulses || !job->work) return NULL;
  fill_shapes(job);
  for (int64_t i = 0; i < length + 2 * job->lead; i++) {
    uint64_t bits = onda_random_bits(seed, i - job->lead + 2 * (int64_t)FARTHEST);
    OndaPoint way =
        onda_on_sphere((double)(bits >> 40) * 0x1p-23 - 1, (double)(bits >> 16 & 0xFFFFFF) * 0x1p-23 * ONDA_PI);
    job->pulses[i] = (Pulse){(float)way.x, (float)way.y, (float)way.z, bits & 1 ? 1 : -1};
  }
  return onda_parallel(count, sum_pulses, job) ? out : NULL;
}
