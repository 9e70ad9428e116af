#include "room/scene.h"

#include "ops/ops.h"

#include <stdlib.h>
#include <string.h>

enum { MOST_VERTICES = 1 << 24, TRIED_PLANES = 512 };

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

const OndaPoint *onda_point(OndaTensor *point, const char *what) {
  if (point && point->rank != 1) return onda_fail("%s must be [3], but it is %s", what, ONDA_TEXT(point->shape));
  return onda_points(onda_unsqueeze(onda_detach(point), 1), what);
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
  OndaPlane best = {.normal = polygon->normal, .bounds = ONDA_NO_RECTANGLE, .first = -1, .largest = polygon->surface};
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

// The planes after the largest ones, hashed by their rounded equations. A slot holds the latest plane to get it.
typedef struct {
  int *slots;
  uint64_t mask;
} Planes;

static int *slot_of(const Planes *known, const Polygon *polygon) {
  OndaPoint normal = polygon->normal;
  normal = onda_times(copysign(1, onda_inner(normal, (OndaPoint){0.31, 0.57, 0.76})), normal);
  double equation[4] = {normal.x, normal.y, normal.z, onda_inner(normal, polygon->corners[0])};
  uint64_t hash = 0;
  for (int i = 0; i < 4; i++) hash = (hash ^ (uint64_t)llrint(1e3 * equation[i])) * 0x9E3779B97F4A7C15U;
  return &known->slots[hash >> 32 & known->mask];
}

// Trying every plane would take the square of a mesh's surfaces. A polygon that misses its plane only gets another.
static int find_plane(OndaScene *scene, const Planes *known, const Polygon *polygon) {
  for (int i = 0; i < onda_least(scene->plane_count, TRIED_PLANES); i++)
    if (lies_in(&scene->planes[i], polygon)) return i;
  int *slot = slot_of(known, polygon);
  if (*slot && lies_in(&scene->planes[*slot], polygon)) return *slot;
  scene->planes[scene->plane_count] = plane_of(polygon);
  return *slot = scene->plane_count++;
}

static void add_surface(OndaScene *scene, const Polygon *polygon, int index, int rank) {
  OndaPlane *plane = &scene->planes[index];
  OndaSurface *surface = &scene->surfaces[polygon->surface];
  OndaFlat *corners = scene->corners + (polygon->corners - scene->vertices);
  *surface = (OndaSurface){corners,         polygon->count,    index,        rank, plane->first,
                           polygon->normal, ONDA_NO_RECTANGLE, polygon->area};
  plane->first = polygon->surface;
  for (int i = 0; i < polygon->count; i++) {
    corners[i] = onda_flatten_point(plane, polygon->corners[i]);
    onda_include(&surface->bounds, corners[i]);
    onda_include(&plane->bounds, corners[i]);
  }
}

OndaBox onda_surface_box(const OndaScene *scene, int surface) {
  const OndaSurface *own = &scene->surfaces[surface];
  OndaPoint margin = {ONDA_TOUCHING, ONDA_TOUCHING, ONDA_TOUCHING};
  OndaBox box = ONDA_NO_BOX;
  for (int i = 0; i < own->corner_count; i++) {
    OndaPoint corner = onda_lift(&scene->planes[own->plane], own->corners[i]);
    box = onda_join_boxes(box, (OndaBox){onda_minus(corner, margin), onda_step(corner, 1, margin)});
  }
  return box;
}

static void destroy(void *object) { onda_release(((OndaScene *)object)->tree); }

static OndaScene *new_scene(const OndaPoint *points, size_t total, size_t count) {
  size_t bytes = total * (sizeof(OndaPoint) + sizeof(OndaFlat)) + count * (sizeof(OndaSurface) + sizeof(OndaPlane));
  OndaScene *scene = onda_object_new(sizeof *scene, bytes, destroy);
  if (!scene) return NULL;
  scene->vertices = memcpy(scene + 1, points, total * sizeof(OndaPoint));
  scene->corners = (OndaFlat *)(scene->vertices + total);
  scene->surfaces = (OndaSurface *)(scene->corners + total);
  scene->planes = (OndaPlane *)(scene->surfaces + count);
  scene->vertex_count = (int)total;
  scene->surface_count = (int)count;
  return scene;
}

OndaScene *onda_scene(OndaTensor *vertices, OndaTensor *counts) {
  const OndaPoint *points = onda_points(vertices, "vertices");
  counts = points ? onda_contiguous(onda_to(counts, ONDA_INT64)) : NULL;
  if (!counts) return NULL;
  int64_t count = onda_numel(counts), total = vertices->size[0], used = 0, slots = 1;
  if (onda_most(total, count) > MOST_VERTICES) return onda_fail("%" PRId64 " vertices are too many", total);
  while (slots < 4 * count) slots *= 2;
  OndaScene *scene = new_scene(points, (size_t)total, (size_t)count);
  Polygon *polygons = onda_scratch(count, sizeof *polygons);
  OndaBox *boxes = onda_scratch(count, sizeof *boxes);
  Planes known = {onda_scratch(slots, sizeof(int)), (uint64_t)slots - 1};
  if (!scene || !polygons || !boxes || !known.slots) return NULL;
  memset(known.slots, 0, (size_t)slots * sizeof(int));
  for (int i = 0; i < count; i++) {
    int64_t corner_count = ((const int64_t *)counts->data)[i];
    if (corner_count < 3 || corner_count > total - used) return onda_fail("surface %d lacks vertices", i + 1);
    polygons[i] = measure(scene->vertices + used, (int)corner_count, i);
    if (!isnormal(polygons[i].area)) return onda_fail("surface %d has no area", i + 1);
    used += corner_count;
  }
  qsort(polygons, (size_t)count, sizeof *polygons, larger_first);
  for (int i = 0; i < count; i++) add_surface(scene, &polygons[i], find_plane(scene, &known, &polygons[i]), i);
  for (int i = 0; i < count; i++) boxes[i] = onda_surface_box(scene, i);
  onda_measure_if_convex(scene);
  scene->tree = onda_retain(onda_tree(boxes, (int)count));
  return scene->tree ? scene : NULL;
}
