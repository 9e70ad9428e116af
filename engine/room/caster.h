// Fast rays among a scene's surfaces, through Embree unless the room is convex. It works in single precision, so
// distances are good to about `margin`; what must be exact at an edge uses onda_cast.
#pragma once

#include "kernels/room.h"
#include "room/scene.h"

typedef struct {
  OndaObject object;
  OndaScene *scene;
  OndaTensor *corners;            // int64 [T, 4], as given
  const struct OndaFacet *facets; // by triangle
  OndaPoint centre;               // Embree's origin, which keeps its precision far from ours
  double margin;                  // metres
  void *handle;
  const OndaRoomKernels *kernels;
  const OndaTriangle *triangles; // NULL unless they are so few that packets do better to try all than to ask Embree
  int triangle_count;
  OndaFace faces[ONDA_MOST_FACES]; // of a convex room, which then has `triangles` and no `handle`
} OndaCaster;

// Each row of `triangles` [T, 4] has three of the scene's vertices and a surface, counted from 1. The open scope owns
// the result.
OndaCaster *onda_caster(OndaScene *scene, OndaTensor *triangles);

// All are safe on any thread.
OndaHit onda_first_hit(const OndaCaster *caster, OndaPoint origin, OndaPoint direction, double reach);
// Whether nothing lies between two points, more than `slack` from either.
bool onda_sees(const OndaCaster *caster, OndaPoint from, OndaPoint to, double slack);

// The same for packets, whose points are measured from the caster's centre. This one sets the legs' lengths, and the
// rays' normals and surfaces, and their triangles if those are wanted. A live ray that meets nothing gets `reach` as
// its length, and a bit in the result.
unsigned onda_end_legs(const OndaCaster *caster, OndaRays *rays, OndaLegs *legs, bool triangles);
// Clears `found` for the arrivals that are hidden from a position.
void onda_hide_arrivals(const OndaCaster *caster, const float position[3], OndaArrivals *arrivals);

static inline OndaPoint onda_lane(const OndaLanes *lanes, int i) {
  return (OndaPoint){lanes[0][i], lanes[1][i], lanes[2][i]};
}
