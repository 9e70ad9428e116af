// The inner loops of room acoustics. They are single precision in every build.
#pragma once

#include "kernels/kernels.h"
#include "kernels/rays.h"

enum { ONDA_PULSE_TAPS = 32 };

// A pulse at one fraction of a sample, and its step to the next fraction.
typedef struct {
  alignas(64) float taps[ONDA_PULSE_TAPS];
  float steps[ONDA_PULSE_TAPS];
} OndaPulseShape;

// Some pulses of a diffuse field, as engine/room/diffuse.h describes it.
enum { ONDA_PULSES = 256, ONDA_PULSE_PHASES = 128 };
typedef struct {
  alignas(64) double time[ONDA_PULSES]; // in samples
  int32_t from[ONDA_PULSES];            // the direction of arrival
  float sign[ONDA_PULSES];
  // `place_pulses` sets the rest. The first tap is at sample `start` of a signal that has ONDA_PULSE_TAPS more in
  // front.
  int32_t start[ONDA_PULSES], phase[ONDA_PULSES], frame[ONDA_PULSES];
  float between[ONDA_PULSES], share[ONDA_PULSES];  // of the next phase, and of the next frame
  float amplitude[ONDA_PULSES], rise[ONDA_PULSES]; // without the sign; and its step to the next frame
  int count;
} OndaPulses;

typedef struct {
  const float *amplitudes; // [frames, directions]
  int32_t frames, directions;
  double frames_a_sample;
} OndaPulseLevels;

typedef struct OndaRoomKernels {
  void (*place_pulses)(OndaPulses *pulses, const OndaPulseLevels *levels);
  // Adds pulses to a signal, each with the gain of its direction and the shape of its phase.
  void (*add_pulses)(float *signal, const OndaPulses *pulses, const OndaPulseShape *shapes, const float *gains);
  // Makes the legs that follow those which end on `rays->reflectors`, all but their lengths, and tells whether any ray
  // lives on. They rain, with that weight, if `rain_weight` is over 0.
  bool (*reflect_rays)(OndaRays *rays, const OndaLegs *last, OndaLegs *next, float rain_weight);
  // Both tell whether anything arrives: by specular legs that cross the sphere, and by Lambert's law from their
  // origins.
  bool (*cross_sphere)(const OndaLegs *legs, const OndaSphere *sphere, OndaArrivals *arrivals);
  bool (*catch_rain)(const OndaLegs *legs, const OndaSphere *sphere, OndaArrivals *arrivals);
  // Adds the arrivals' `scale`d energy, or their rain, and returns 0. If the echogram has too few rows for them, it
  // adds nothing, and returns how many it needs.
  int64_t (*deposit)(const OndaEchogram *to, const OndaArrivals *arrivals, const OndaLegs *legs, bool rain,
                     double scale);
  // The first triangle that each live ray meets within its `reach`, which is cut to there; or -1. It tries them all.
  void (*meet_triangles)(const OndaTriangle *triangles, int count, const OndaLanes *origin, const OndaLanes *direction,
                         const OndaFlags live, OndaLanes reach, OndaFlags met);
  // Ends the legs on the faces of a convex room: it sets their lengths, and the rays' normals and surfaces.
  void (*meet_faces)(const OndaFace *faces, int count, OndaRays *rays, OndaLegs *legs);
} OndaRoomKernels;

static inline const OndaRoomKernels *onda_room_kernels() { return onda_kernels(ONDA_FLOAT32)->room; }
