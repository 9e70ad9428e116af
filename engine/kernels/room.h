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

typedef struct {
  const OndaPulseShape *shape;
  int64_t start;   // the sample of its first tap
  int32_t from;    // the direction
  float between;   // the share of a step
  float amplitude; // with its sign
} OndaPulse;

// Filters whose log spectra are weighted sums of the rows of a basis.
enum { ONDA_LEAST_MIXED_BINS = 4 };
typedef struct {
  OndaFilterJob filter;
  const float *basis; // complex [rows, bins]
  int64_t rows;
} OndaMixedFilters;

typedef struct OndaRoomKernels {
  // Adds pulses to a signal, each with the gain of its direction.
  void (*add_pulses)(float *signal, const OndaPulse *pulses, int count, const float *gains);
  // As `filters` of kernels.h, from `weights` [count, rows]. `work` holds a vector more for each row of the basis.
  void (*mixed_filters)(const OndaMixedFilters *job, float *taps, const float *weights, int count, void *work);
  // Sets the gradient by the weights and, if it is given, that by the log spectra.
  void (*mixed_filters_backward)(const OndaMixedFilters *job, float *by_weights, float *by_spectra, const float *weights,
                                 const void *const *tap_gradients, int count, void *work);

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
  // Ends the legs on the faces of a convex room: it sets their lengths, and the rays' normals and surfaces.
  void (*meet_faces)(const OndaFace *faces, int count, OndaRays *rays, OndaLegs *legs);
} OndaRoomKernels;

static inline const OndaRoomKernels *onda_room_kernels() { return onda_kernels(ONDA_FLOAT32)->room; }
