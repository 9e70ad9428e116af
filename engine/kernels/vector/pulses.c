// Adding up the pulses of a diffuse field.
#include "kernels/vector/room.h"

#if !defined(ONDA_DOUBLE)

void VARIANT(add_pulses)(float *signal, const OndaPulse *pulses, int count, const float *gains) {
  for (const OndaPulse *pulse = pulses; pulse < pulses + count; pulse++) {
    float gain = pulse->amplitude * gains[pulse->from], between = pulse->between, *to = signal + pulse->start;
    const OndaPulseShape *shape = pulse->shape;
    if (gain == 0) continue;
#pragma GCC unroll 8
    for (int at = 0; at < ONDA_PULSE_TAPS; at += LANES)
      store(to + at, load(to + at) + gain * (load(shape->taps + at) + between * load(shape->steps + at)));
  }
}

#endif
