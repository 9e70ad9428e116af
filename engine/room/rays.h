// The sound that image sources leave out, as energy against time: all that was scattered on its way, and specular
// reflections past their order. The two divide the paths between them, so no energy is missed or counted twice.
#pragma once

#include "room/caster.h"

typedef struct {
  int64_t rays;          // that share the source's energy
  int64_t first, stride; // this call follows packets first, first + stride ..., so several calls' results add up
  int64_t bounces, image_order, seed;
  int64_t bins;
  double bin_length; // metres
} OndaRaySettings;

typedef struct {
  OndaTensor *energy; // float64 [listeners, bins, ONDA_BANDS], by path length; the direct sound has 1 at 1 m
  double escaped;     // the share of the source's energy that left the scene
  double unspent;     // the share still under way, in the liveliest band, after the last bounce allowed
} OndaRayResult;

// `energy` is NULL on failure. What one listener gets does not depend on the others.
OndaRayResult onda_trace_rays(const OndaCaster *caster, OndaPoint source, const OndaPoint *listeners, int64_t count,
                              const OndaRaySettings *settings);
