// Fast rays among a scene's surfaces, through Embree. It works in single precision, so distances are good to about
// `margin`; what must be exact at an edge uses onda_cast.
#pragma once

#include "room/scene.h"

enum { ONDA_BANDS = 8 };

// Shares of energy, by band: what a surface reflects, and how much of that it scatters.
typedef struct {
  float reflection[ONDA_BANDS], scattering[ONDA_BANDS];
} OndaMaterial;

typedef struct {
  OndaObject object;
  const OndaScene *scene;
  const OndaMaterial *materials; // by surface
  const int *surface_of;         // by triangle
  OndaPoint centre;              // Embree's origin, which keeps its precision far from ours
  double margin;                 // metres
  void *handle;
} OndaCaster;

// `vertices` and `counts` are as for onda_scene. Each row of `triangles` [T, 4] has three vertices and a surface,
// counted from 1, and `materials` is [S, 2, ONDA_BANDS]. The open scope owns the result.
OndaCaster *onda_caster(OndaTensor *vertices, OndaTensor *counts, OndaTensor *triangles, OndaTensor *materials);

// Both are safe on any thread.
OndaHit onda_first_hit(const OndaCaster *caster, OndaPoint origin, OndaPoint direction, double reach);
// Whether nothing lies between two points, more than `slack` from either.
bool onda_sees(const OndaCaster *caster, OndaPoint from, OndaPoint to, double slack);
