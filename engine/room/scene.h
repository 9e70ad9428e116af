// Planar two-sided polygons, grouped by the plane that they lie in, and rays among them.
#pragma once

#include "core/tensor.h"
#include "room/tree.h"

// Metres. Surfaces this close to one plane share it, and a point this close to a surface is on it.
#define ONDA_TOUCHING 1e-4

// A point of a plane, along its two axes.
typedef struct {
  double u, v;
} OndaFlat;

typedef struct {
  OndaFlat lower, upper;
} OndaRectangle;

typedef struct {
  const OndaFlat *corners;
  int corner_count;
  int plane;
  int rank;         // by falling area
  int next;         // the next larger surface in the plane, or -1
  OndaPoint normal; // by the right-hand rule from the order of the corners
  OndaRectangle bounds;
  double area;
} OndaSurface;

typedef struct {
  OndaPoint normal, u, v; // orthonormal
  double offset;          // normal . p, for p in the plane
  OndaRectangle bounds;   // of all its surfaces
  int first;              // its smallest surface, which wins where several overlap
  int largest;
  double inwards; // in a convex room, 1 or -1: the sign of the heights inside it
} OndaPlane;

typedef struct {
  OndaObject object;
  OndaPoint *vertices;
  OndaFlat *corners; // the vertices again, each in the plane of its surface
  OndaSurface *surfaces;
  OndaPlane *planes;
  int vertex_count, surface_count, plane_count;
  OndaTree *tree;      // of the surfaces
  double volume, area; // of a convex room; 0 for any other scene
} OndaScene;

// `vertices` [V, 3] holds the corners of one polygon after another, and `counts` [S] how many each has.
// The open scope owns the result.
OndaScene *onda_scene(OndaTensor *vertices, OndaTensor *counts);

// The rows of a tensor [N, 3], and a tensor [3]. `what` names it in the message.
const OndaPoint *onda_points(OndaTensor *points, const char *what);
const OndaPoint *onda_point(OndaTensor *point, const char *what);

// A little larger than the surface.
OndaBox onda_surface_box(const OndaScene *scene, int surface);

// convex.c. A convex room is a closed convex polyhedron, each of whose faces is one surface. Smaller ones may lie on
// those. Inside it nothing is hidden, no edge diffracts and no ray escapes.
enum { ONDA_MOST_FACES = 32 };
void onda_measure_if_convex(OndaScene *scene);
static inline bool onda_is_convex(const OndaScene *scene) { return scene->volume > 0; }
// Whether the scene is a convex room, and the point is inside it and touches no face.
bool onda_is_well_inside(const OndaScene *scene, OndaPoint point);

// surfaces.c. All are safe on any thread.

typedef struct {
  int surface; // -1 when the ray meets nothing
  double distance;
} OndaHit;

// The first surface that a ray meets within `reach`, apart from those in the plane that it leaves (or -1).
OndaHit onda_cast(const OndaScene *scene, OndaPoint origin, OndaPoint direction, double reach, int leaves);

// The surface that reflects at a point of `surface`: itself, or a smaller one that lies on it there.
int onda_topmost(const OndaScene *scene, int surface, OndaPoint point);

// Whether that may be another one anywhere.
bool onda_may_be_covered(const OndaScene *scene, int surface);

// The surface nearest to a point, and how far it is.
OndaHit onda_nearest_surface(const OndaScene *scene, OndaPoint point);

// Lists the first planes that have a surface `within` metres of a point, and returns how many.
enum { ONDA_MOST_TOUCHED = 8 };
int onda_touched_planes(const OndaScene *scene, OndaPoint point, double within, int planes[ONDA_MOST_TOUCHED]);

static inline double onda_height(const OndaPlane *plane, OndaPoint point) {
  return onda_inner(plane->normal, point) - plane->offset;
}

static inline OndaPoint onda_mirror(const OndaPlane *plane, OndaPoint point) {
  return onda_step(point, -2 * onda_height(plane, point), plane->normal);
}

static inline OndaFlat onda_flatten_point(const OndaPlane *plane, OndaPoint point) {
  return (OndaFlat){onda_inner(plane->u, point), onda_inner(plane->v, point)};
}

static inline OndaPoint onda_lift(const OndaPlane *plane, OndaFlat point) {
  return onda_step(onda_step(onda_times(plane->offset, plane->normal), point.u, plane->u), point.v, plane->v);
}

#define ONDA_NO_RECTANGLE ((OndaRectangle){{INFINITY, INFINITY}, {-INFINITY, -INFINITY}})

static inline void onda_include(OndaRectangle *bounds, OndaFlat point) {
  if (point.u < bounds->lower.u) bounds->lower.u = point.u;
  if (point.v < bounds->lower.v) bounds->lower.v = point.v;
  if (point.u > bounds->upper.u) bounds->upper.u = point.u;
  if (point.v > bounds->upper.v) bounds->upper.v = point.v;
}

static inline bool onda_within(const OndaRectangle *bounds, OndaFlat point, double margin) {
  return point.u >= bounds->lower.u - margin && point.u <= bounds->upper.u + margin &&
         point.v >= bounds->lower.v - margin && point.v <= bounds->upper.v + margin;
}
