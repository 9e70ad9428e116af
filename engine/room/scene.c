#include "room/scene.h"

#include "ops/ops.h"

#include <stdlib.h>

enum { MOST_VERTICES = 1 << 24 };

typedef struct {
  const OndaPoint *corners;
  int count, surface;
  OndaPoint normal;
  double area;
} Polygon;

const OndaPoint *onda_points(OndaTensor *points, const char *what) {
  points = onda_contiguous(onda_to(onda_detach(points), ONDA_FLOAT64));
  if (!points) return NULL;
  if (points->rank != 2 || points->size[1] != 3)
    return onda_fail("%s must be [N, 3], but it is %s", what, ONDA_TEXT(points->shape));
  return points->data;
}

static Polygon measure(const OndaPoint *corners, int count, int surface) {
  OndaPoint sum = {0};
  for (int i = 2; i < count; i++)
    sum = onda_step(sum, 0.5, onda_outer(onda_minus(corners[i - 1], corners[0]), onda_minus(corners[i], corners[0])));
  return (Polygon){corners, count, surface, onda_unit(sum), onda_length(sum)};
}

static int larger_first(const void *left, const void *right) {
  const Polygon *a = left, *b = right;
  return a->area != b->area ? (a->area > b->area ? -1 : 1) : a->surface - b->surface;
}

static bool lies_in(const OndaPlane *plane, const Polygon *polygon) {
  for (int i = 0; i < polygon->count; i++)
    if (fabs(onda_height(plane, polygon->corners[i])) > ONDA_TOUCHING) return false;
  return fabs(onda_inner(plane->normal, polygon->normal)) > 0.99;
}

// The plane through the polygon's mean corner. Beams are bounded by rectangles along its axes, so those follow the
// edge that gives the polygon its tightest one.
static OndaPlane plane_of(const Polygon *polygon) {
  OndaPlane best = {.normal = polygon->normal, .bounds = ONDA_NO_RECTANGLE, .first = -1};
  for (int i = 0; i < polygon->count; i++) best.offset += onda_inner(best.normal, polygon->corners[i]);
  best.offset /= polygon->count;
  double least = INFINITY;
  for (int i = 0; i < polygon->count; i++) {
    OndaPlane plane = best;
    OndaPoint edge = onda_minus(polygon->corners[(i + 1) % polygon->count], polygon->corners[i]);
    if (onda_length(edge) == 0) continue;
    plane.v = onda_unit(onda_outer(plane.normal, edge));
    plane.u = onda_outer(plane.v, plane.normal);
    OndaRectangle bounds = ONDA_NO_RECTANGLE;
    for (int k = 0; k < polygon->count; k++) onda_include(&bounds, onda_flatten_point(&plane, polygon->corners[k]));
    double area = (bounds.upper.u - bounds.lower.u) * (bounds.upper.v - bounds.lower.v);
    if (area < least) {
      least = area;
      best = plane;
    }
  }
  return best;
}

static void add_surface(OndaScene *scene, const Polygon *polygon, OndaFlat *corners) {
  int index = 0;
  while (index < scene->plane_count && !lies_in(&scene->planes[index], polygon)) index++;
  if (index == scene->plane_count) scene->planes[scene->plane_count++] = plane_of(polygon);
  OndaPlane *plane = &scene->planes[index];
  OndaSurface *surface = &scene->surfaces[polygon->surface];
  *surface = (OndaSurface){corners, polygon->count, index, plane->first, polygon->normal, ONDA_NO_RECTANGLE};
  plane->first = polygon->surface;
  for (int i = 0; i < polygon->count; i++) {
    corners[i] = onda_flatten_point(plane, polygon->corners[i]);
    onda_include(&surface->bounds, corners[i]);
    onda_include(&plane->bounds, corners[i]);
  }
}

OndaScene *onda_scene(OndaTensor *vertices, OndaTensor *counts) {
  const OndaPoint *points = onda_points(vertices, "vertices");
  counts = points ? onda_contiguous(onda_to(counts, ONDA_INT64)) : NULL;
  if (!counts) return NULL;
  int64_t count = onda_numel(counts), total = vertices->size[0], used = 0;
  if (total > MOST_VERTICES) return onda_fail("%" PRId64 " vertices are too many", total);
  OndaScene *scene = onda_scratch(1, sizeof *scene);
  OndaSurface *surfaces = onda_scratch(count, sizeof *surfaces);
  OndaPlane *planes = onda_scratch(count, sizeof *planes);
  Polygon *polygons = onda_scratch(count, sizeof *polygons);
  OndaFlat *corners = onda_scratch(total, sizeof *corners);
  if (!scene || !surfaces || !planes || !polygons || !corners) return NULL;
  for (int i = 0; i < count; i++) {
    int64_t corner_count = ((const int64_t *)counts->data)[i];
    if (corner_count < 3 || corner_count > total - used) return onda_fail("surface %d lacks vertices", i + 1);
    polygons[i] = measure(points + used, (int)corner_count, i);
    if (!isnormal(polygons[i].area)) return onda_fail("surface %d has no area", i + 1);
    used += corner_count;
  }
  qsort(polygons, (size_t)count, sizeof *polygons, larger_first);
  *scene = (OndaScene){surfaces, planes, (int)count, 0};
  for (int i = 0; i < count; i++) add_surface(scene, &polygons[i], corners + (polygons[i].corners - points));
  return scene;
}

// Counts the edges to one side. Each edge is taken from its lower end, so two polygons that share one agree on it.
static bool covers(const OndaSurface *surface, OndaFlat point) {
  if (!onda_within(&surface->bounds, point, 0)) return false;
  bool inside = false;
  for (int i = 0, before = surface->corner_count - 1; i < surface->corner_count; before = i++) {
    bool rises = surface->corners[before].v < surface->corners[i].v;
    OndaFlat low = surface->corners[rises ? before : i], high = surface->corners[rises ? i : before];
    if (low.v <= point.v && point.v < high.v)
      inside ^= (point.u - low.u) * (high.v - low.v) < (point.v - low.v) * (high.u - low.u);
  }
  return inside;
}

OndaHit onda_cast(const OndaScene *scene, OndaPoint origin, OndaPoint direction, double reach, int leaves) {
  OndaHit hit = {-1, reach};
  for (int i = 0; i < scene->plane_count; i++) {
    const OndaPlane *plane = &scene->planes[i];
    double distance = -onda_height(plane, origin) / onda_inner(plane->normal, direction);
    if (i == leaves || !(distance > 0 && distance < hit.distance)) continue;
    OndaFlat point = onda_flatten_point(plane, onda_step(origin, distance, direction));
    int surface = plane->first;
    while (surface >= 0 && !covers(&scene->surfaces[surface], point)) surface = scene->surfaces[surface].next;
    if (surface >= 0) hit = (OndaHit){surface, distance};
  }
  return hit;
}

int onda_topmost(const OndaScene *scene, int surface, OndaPoint point) {
  const OndaPlane *plane = &scene->planes[scene->surfaces[surface].plane];
  int top = plane->first;
  while (top != surface && !covers(&scene->surfaces[top], onda_flatten_point(plane, point)))
    top = scene->surfaces[top].next;
  return top;
}

static double edge_distance(OndaFlat a, OndaFlat b, OndaFlat point) {
  double u = b.u - a.u, v = b.v - a.v;
  double share = fmin(fmax(((point.u - a.u) * u + (point.v - a.v) * v) / (u * u + v * v), 0), 1);
  return hypot(a.u + share * u - point.u, a.v + share * v - point.v);
}

double onda_surface_distance(const OndaScene *scene, int surface, OndaPoint point) {
  const OndaSurface *polygon = &scene->surfaces[surface];
  const OndaPlane *plane = &scene->planes[polygon->plane];
  OndaFlat foot = onda_flatten_point(plane, point);
  double aside = covers(polygon, foot) ? 0 : INFINITY;
  for (int i = 0, before = polygon->corner_count - 1; aside > 0 && i < polygon->corner_count; before = i++)
    aside = fmin(aside, edge_distance(polygon->corners[before], polygon->corners[i], foot));
  return hypot(aside, onda_height(plane, point));
}
