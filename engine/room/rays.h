// The sound that image sources leave out, as energy against time: all that was scattered on its way, and specular
// reflections past their order. The two divide the paths between them, so no energy is missed or counted twice.
#pragma once

#include "room/caster.h"

typedef struct {
  int64_t rays;          // that share the source's energy
  int64_t first, stride; // this call follows packets first, first + stride ..., so several calls' results add up
  int64_t bounces, image_order, seed;
  int64_t bins;
  double radius; // of the receiver sphere, over a convex room's mean free path, or else over the mean distance from the
                 // source to the surfaces
  bool directional; // whether to add up the directions of arrival too
} OndaRaySettings;

// Gradients reach all of these but `kinds`. replay.c says what each leaves out.
typedef struct {
  OndaTensor *materials; // [M, 2, ONDA_BANDS]: the share of energy that each reflects, and of that which it scatters
  OndaTensor *emission; // [rows, columns, ONDA_BANDS] or NULL: the source's power, over 0, in cells of equal area. Rows
                        // run upwards, and columns from +x towards +y.
  OndaTensor *source, *listeners; // [3] and [N, 3]
  OndaTensor *per_metre;          // bins
  OndaTensor *vertices;           // those that the caster was made of
  OndaTensor *kinds;              // [S]: each surface's material, from 1
} OndaRayInputs;

typedef struct {
  // float64 [listeners, bins, columns], up to the last bin that any ray reached. The direct sound has 1 at 1 m. An
  // arrival is shared between the two bins whose middles it lies between. OndaEchogram describes the columns.
  OndaTensor *energy;
  double escaped; // the share of the source's energy that left the scene
  double unspent; // the share still under way, in the liveliest band, after the last bounce allowed
} OndaRayResult;

// `energy` is NULL on failure. What one listener gets does not depend on the others.
OndaRayResult onda_trace_rays(OndaCaster *caster, OndaRayInputs inputs, OndaRaySettings settings);
