// Recognising a convex room.
#include "room/scene.h"

// The side of a plane that all vertices are on: 1 or -1, or 0 if they are on both or on neither.
static double side_of_vertices(const OndaScene *scene, const OndaPlane *plane) {
  bool above = false, below = false;
  for (int i = 0; i < scene->vertex_count && !(above && below); i++) {
    above = above || onda_height(plane, scene->vertices[i]) > ONDA_TOUCHING;
    below = below || onda_height(plane, scene->vertices[i]) < -ONDA_TOUCHING;
  }
  return above - below;
}

static bool is_on_other_plane(const OndaScene *scene, const OndaPlane *own, OndaPoint start, OndaPoint end) {
  for (const OndaPlane *plane = scene->planes; plane < scene->planes + scene->plane_count; plane++)
    if (plane != own && fmax(fabs(onda_height(plane, start)), fabs(onda_height(plane, end))) <= ONDA_TOUCHING)
      return true;
  return false;
}

// Whether a plane's largest surface is a whole face, so that other planes hold all its edges.
static bool is_whole_face(const OndaScene *scene, const OndaPlane *plane) {
  const OndaSurface *face = &scene->surfaces[plane->largest];
  for (int i = 0, last = face->corner_count - 1; i < face->corner_count; last = i++)
    if (!is_on_other_plane(scene, plane, onda_lift(plane, face->corners[last]), onda_lift(plane, face->corners[i])))
      return false;
  return true;
}

void onda_measure_if_convex(OndaScene *scene) {
  double volume = 0, area = 0;
  if (scene->plane_count > ONDA_MOST_FACES) return;
  for (OndaPlane *plane = scene->planes; plane < scene->planes + scene->plane_count; plane++) {
    plane->inwards = side_of_vertices(scene, plane);
    if (plane->inwards == 0 || !is_whole_face(scene, plane)) return;
    double own = scene->surfaces[plane->largest].area;
    area += own;
    volume += own * plane->inwards * onda_height(plane, scene->vertices[0]) / 3;
  }
  scene->volume = volume;
  scene->area = area;
}

bool onda_is_well_inside(const OndaScene *scene, OndaPoint point) {
  for (int i = 0; onda_is_convex(scene) && i < scene->plane_count; i++)
    if (!(scene->planes[i].inwards * onda_height(&scene->planes[i], point) > ONDA_TOUCHING)) return false;
  return onda_is_convex(scene);
}
