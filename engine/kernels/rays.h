// Packets of rays of sound, a ray to a lane.
#pragma once

#include <stdint.h>

enum { ONDA_PACKET = 16, ONDA_BANDS = 8, ONDA_MOMENTS = 8 };

// Of a ray's first energy: where it is no longer followed.
#define ONDA_FAINTEST 1e-10F

// Metres within which rain is averaged.
#define ONDA_NEAR 0.5F

// Shares of energy, by band: what a surface reflects, and how much of that it scatters.
typedef struct {
  float reflection[ONDA_BANDS], scattering[ONDA_BANDS];
} OndaMaterial;

// The same as rays use it. Each pair is for a mirrored ray, and then for a scattered one.
typedef struct {
  float reflection[ONDA_BANDS];
  float shares[2][ONDA_BANDS];  // of the reflected energy
  float chances[2][ONDA_BANDS]; // of a ray's going that way
} OndaReflector;

typedef float OndaLanes[ONDA_PACKET];
typedef int32_t OndaFlags[ONDA_PACKET]; // -1 or 0

// Each ray's way from one reflection to the next. Energies are shares of the ray's first.
typedef struct {
  alignas(64) OndaLanes origin[3];
  OndaLanes direction[3];
  OndaLanes length, before;                 // metres: its own, and the ray's up to its origin
  OndaFlags specular;                       // whether a receiver sphere that it crosses counts its energy
  OndaFlags scattered;                      // whether it left its origin by Lambert's law
  OndaLanes normal[3];                      // at the origin, on the ray's side
  OndaFlags scatters;                       // whether the origin sends rain
  float energy[ONDA_PACKET][2][ONDA_BANDS]; // the leg's, and that of the rain
  bool rains;                               // whether any origin may
} OndaLegs;

// What rays carry from leg to leg, and the surfaces at which their last legs end.
typedef struct {
  alignas(64) OndaFlags live;
  OndaFlags unmirrored;                           // whether image sources lack the ray's path so far
  uint32_t state[ONDA_PACKET], step[ONDA_PACKET]; // of its random numbers
  float odds[ONDA_PACKET][ONDA_BANDS];            // how likely each band was to come this way, against their mean
  OndaLanes normal[3];
  int32_t triangle[ONDA_PACKET], surface[ONDA_PACKET];
  const OndaReflector *reflectors[ONDA_PACKET];
  float reach, margin; // metres: of a whole ray, and from a surface to the next leg's origin
} OndaRays;

typedef struct {
  float position[3], radius, margin;
} OndaSphere;

// What may reach a listener from a packet of legs, if the listener sees `from`. The weight times the leg's energy, or
// its rain, is the energy that flows through a square metre; for a crossing it must be divided by the sphere's volume.
typedef struct {
  alignas(64) OndaFlags found;
  OndaLanes from[3], weight, length;
  OndaLanes toward[3]; // the direction that it comes from
  OndaLanes chord;     // metres of a crossing within the sphere
} OndaArrivals;

// A row has the energy in each band. It may go on with the moments of the directions of arrival, each weighed by the
// sum of those energies.
typedef struct {
  float *sums;        // [rows, columns]
  int64_t rows, bins; // the rows so far, and the most that are wanted
  int columns;
  float per_metre;
} OndaEchogram;

// Bin i has its middle at i + 0.5.
static inline float onda_place_in_bins(float metres, float per_metre) {
  float place = metres * per_metre - 0.5F;
  return place > 0 ? place : 0;
}

// The spherical harmonics of orders 1 and 2 of a unit vector, as in AmbiX.
static inline void onda_moments_of(float x, float y, float z, float moments[ONDA_MOMENTS]) {
  const float root = 1.7320508F;
  moments[0] = y;
  moments[1] = z;
  moments[2] = x;
  moments[3] = root * x * y;
  moments[4] = root * y * z;
  moments[5] = 1.5F * z * z - 0.5F;
  moments[6] = root * x * z;
  moments[7] = root / 2 * (x * x - y * y);
}

// A point p has the height normal . p - offset.
typedef struct {
  float normal[3], offset;
} OndaHalfSpace;

// It holds the points of its plane that are above all three sides.
typedef struct {
  OndaHalfSpace plane, sides[3];
  int sharing; // how many triangles, from this one on, lie in its plane
} OndaTriangle;

// A face of a convex room, whose normal points inwards.
typedef struct {
  OndaHalfSpace plane;
  int32_t surface;
} OndaFace;
