// Adding up the pulses of a diffuse field.
#include "kernels/vector/room.h"

#if !defined(ONDA_DOUBLE)

void VARIANT(place_pulses)(OndaPulses *restrict pulses, const OndaPulseLevels *given) {
  const OndaPulseLevels levels = *given;
  const double last = levels.frames - 1;
  const int count = pulses->count;
  for (int i = 0; i < count; i++) {
    double start = pulses->time[i] + ONDA_PULSE_TAPS / 2.0, frame = pulses->time[i] * levels.frames_a_sample;
    frame = frame > 0 ? frame : 0;
    frame = frame < last ? frame : last;
    pulses->start[i] = (int32_t)start;
    double phase = (start - pulses->start[i]) * ONDA_PULSE_PHASES;
    pulses->phase[i] = (int32_t)phase;
    pulses->between[i] = (float)(phase - pulses->phase[i]);
    pulses->frame[i] = (int32_t)frame;
    pulses->share[i] = (float)(frame - pulses->frame[i]);
  }
  for (int i = 0; i < count; i++) {
    const float *level = levels.amplitudes + (int64_t)pulses->frame[i] * levels.directions + pulses->from[i];
    pulses->rise[i] = level[pulses->share[i] > 0 ? levels.directions : 0] - level[0];
    pulses->amplitude[i] = level[0] + pulses->share[i] * pulses->rise[i];
  }
}

void VARIANT(add_pulses)(float *restrict signal, const OndaPulses *restrict pulses, const OndaPulseShape *shapes,
                         const float *gains) {
  for (int i = 0; i < pulses->count; i++) {
    float gain = pulses->sign[i] * pulses->amplitude[i] * gains[pulses->from[i]], between = pulses->between[i];
    float *to = signal + pulses->start[i];
    const OndaPulseShape *shape = shapes + pulses->phase[i];
    if (gain == 0) continue;
#pragma GCC unroll 8
    for (int at = 0; at < ONDA_PULSE_TAPS; at += LANES)
      store(to + at, load(to + at) + gain * (load(shape->taps + at) + between * load(shape->steps + at)));
  }
}

#endif
