// The inner loops of room acoustics. They are single precision in every build.
#pragma once

#include "kernels/kernels.h"
#include "kernels/rays.h"

typedef struct OndaRoomKernels {
  // Makes the legs that follow those which end on `rays->materials`, all but their lengths, and tells whether any ray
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
} OndaRoomKernels;

static inline const OndaRoomKernels *onda_room_kernels() { return onda_kernels(ONDA_FLOAT32)->room; }
