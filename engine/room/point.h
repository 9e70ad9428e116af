// Points and directions in three dimensions.
#pragma once

#include <math.h>

typedef struct {
  double x, y, z;
} OndaPoint;

// a + t b
static inline OndaPoint onda_step(OndaPoint a, double t, OndaPoint b) {
  return (OndaPoint){a.x + t * b.x, a.y + t * b.y, a.z + t * b.z};
}

static inline OndaPoint onda_minus(OndaPoint a, OndaPoint b) { return (OndaPoint){a.x - b.x, a.y - b.y, a.z - b.z}; }
static inline OndaPoint onda_times(double t, OndaPoint a) { return (OndaPoint){t * a.x, t * a.y, t * a.z}; }
static inline double onda_inner(OndaPoint a, OndaPoint b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
static inline double onda_length(OndaPoint a) { return sqrt(onda_inner(a, a)); }
static inline OndaPoint onda_unit(OndaPoint a) { return onda_times(1 / onda_length(a), a); }

static inline OndaPoint onda_outer(OndaPoint a, OndaPoint b) {
  return (OndaPoint){a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}

// A direction after it reflects from a plane with this unit normal.
static inline OndaPoint onda_bounce(OndaPoint direction, OndaPoint normal) {
  return onda_step(direction, -2 * onda_inner(direction, normal), normal);
}

// The unit vector at a height from -1 to 1 and an angle round the z axis. Equal steps in both cover equal areas.
static inline OndaPoint onda_on_sphere(double height, double angle) {
  double radius = sqrt(1 - height * height);
  return (OndaPoint){radius * cos(angle), radius * sin(angle), height};
}
