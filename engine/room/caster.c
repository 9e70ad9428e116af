#include "room/caster.h"

#include "core/library.h"
#include "ops/ops.h"

#include <string.h>

// Debian 12 has Embree 3, and later systems have 4, whose queries need no context.
#if __has_include(<embree4/rtcore.h>)
#include <embree4/rtcore.h>
#define EMBREE "4"
#define QUERY(ray) ray, NULL
#else
#include <embree3/rtcore.h>
#define EMBREE "3"
#define QUERY(ray) plain_context(&(struct RTCIntersectContext){0}), ray

static struct RTCIntersectContext *plain_context(struct RTCIntersectContext *context) {
  rtcInitIntersectContext(context);
  return context;
}
#endif

enum { FEW_A_LANE = 32 }; // triangles, up to which trying all is faster than Embree's tree

typedef struct OndaFacet {
  float normal[3];
  int surface;
  bool covered; // whether a smaller surface may lie on it
} Facet;

static struct {
  ONDA_SYMBOL(rtcNewDevice);
  ONDA_SYMBOL(rtcGetDeviceError);
  ONDA_SYMBOL(rtcNewScene);
  ONDA_SYMBOL(rtcSetSceneFlags);
  ONDA_SYMBOL(rtcSetSceneBuildQuality);
  ONDA_SYMBOL(rtcCommitScene);
  ONDA_SYMBOL(rtcReleaseScene);
  ONDA_SYMBOL(rtcNewGeometry);
  ONDA_SYMBOL(rtcSetNewGeometryBuffer);
  ONDA_SYMBOL(rtcCommitGeometry);
  ONDA_SYMBOL(rtcAttachGeometry);
  ONDA_SYMBOL(rtcReleaseGeometry);
  ONDA_SYMBOL(rtcIntersect1);
  ONDA_SYMBOL(rtcOccluded1);
  ONDA_SYMBOL(rtcIntersect16);
  ONDA_SYMBOL(rtcOccluded16);
  RTCDevice device;
} embree;

static OndaLibrary library = {"libembree" EMBREE ".so." EMBREE, "libembree" EMBREE "-" EMBREE,
                              (OndaImport[]){ONDA_IMPORT(embree, rtcNewDevice),
                                             ONDA_IMPORT(embree, rtcGetDeviceError),
                                             ONDA_IMPORT(embree, rtcNewScene),
                                             ONDA_IMPORT(embree, rtcSetSceneFlags),
                                             ONDA_IMPORT(embree, rtcSetSceneBuildQuality),
                                             ONDA_IMPORT(embree, rtcCommitScene),
                                             ONDA_IMPORT(embree, rtcReleaseScene),
                                             ONDA_IMPORT(embree, rtcNewGeometry),
                                             ONDA_IMPORT(embree, rtcSetNewGeometryBuffer),
                                             ONDA_IMPORT(embree, rtcCommitGeometry),
                                             ONDA_IMPORT(embree, rtcAttachGeometry),
                                             ONDA_IMPORT(embree, rtcReleaseGeometry),
                                             ONDA_IMPORT(embree, rtcIntersect1),
                                             ONDA_IMPORT(embree, rtcOccluded1),
                                             ONDA_IMPORT(embree, rtcIntersect16),
                                             ONDA_IMPORT(embree, rtcOccluded16),
                                             {0}}};

// One thread builds the tree, so that it is the same every time and no second pool starts.
static bool start_embree(void) {
  if (!onda_library_load(&library)) return false;
  if (!embree.device) embree.device = embree.rtcNewDevice("threads=1");
  return embree.device || onda_fail("Embree cannot start: its error is %d", (int)embree.rtcGetDeviceError(NULL));
}

static void destroy(void *object) {
  const OndaCaster *caster = object;
  if (caster->handle) embree.rtcReleaseScene(caster->handle);
  onda_release(caster->scene);
  onda_release(caster->corners);
}

static void find_centre(OndaCaster *caster, const OndaPoint *points, int64_t count) {
  double radius = 1;
  for (int64_t i = 0; i < count; i++) caster->centre = onda_step(caster->centre, 1 / (double)count, points[i]);
  for (int64_t i = 0; i < count; i++) radius = fmax(radius, onda_length(onda_minus(points[i], caster->centre)));
  caster->margin = 4e-6 * radius;
}

static Facet facet_of(const OndaScene *scene, int index) {
  OndaPoint normal = scene->surfaces[index].normal;
  return (Facet){{(float)normal.x, (float)normal.y, (float)normal.z}, index, onda_may_be_covered(scene, index)};
}

static bool list_facets(OndaCaster *caster, const OndaTensor *triangles) {
  int64_t rows = triangles->size[0], count = caster->scene->vertex_count;
  const int64_t (*listed)[4] = triangles->data;
  Facet *facets = (Facet *)(caster + 1);
  for (int64_t i = 0; i < 4 * rows; i++) {
    int64_t index = listed[i / 4][i % 4], most = i % 4 == 3 ? caster->scene->surface_count : count;
    if (index < 1 || index > most) return onda_fail("triangle %" PRId64 " names what is not there", i / 4 + 1);
  }
  for (int64_t i = 0; i < rows; i++)
    facets[i] =
        i > 0 && listed[i][3] == listed[i - 1][3] ? facets[i - 1] : facet_of(caster->scene, (int)listed[i][3] - 1);
  caster->facets = facets;
  return true;
}

static bool build_tree(OndaCaster *caster, const OndaPoint *points, int64_t count, const OndaTensor *triangles) {
  int64_t rows = triangles->size[0];
  const int64_t (*listed)[4] = triangles->data;
  if (!start_embree()) return false;
  caster->handle = embree.rtcNewScene(embree.device);
  RTCGeometry mesh = embree.rtcNewGeometry(embree.device, RTC_GEOMETRY_TYPE_TRIANGLE);
  float (*corners)[3] = embree.rtcSetNewGeometryBuffer(mesh, RTC_BUFFER_TYPE_VERTEX, 0, RTC_FORMAT_FLOAT3,
                                                       sizeof *corners, (size_t)count);
  unsigned (*faces)[3] =
      embree.rtcSetNewGeometryBuffer(mesh, RTC_BUFFER_TYPE_INDEX, 0, RTC_FORMAT_UINT3, sizeof *faces, (size_t)rows);
  for (int64_t i = 0; corners && i < count; i++) {
    OndaPoint point = onda_minus(points[i], caster->centre);
    corners[i][0] = (float)point.x;
    corners[i][1] = (float)point.y;
    corners[i][2] = (float)point.z;
  }
  for (int64_t i = 0; faces && i < rows; i++)
    for (int k = 0; k < 3; k++) faces[i][k] = (unsigned)listed[i][k] - 1;
  embree.rtcCommitGeometry(mesh);
  embree.rtcAttachGeometry(caster->handle, mesh);
  embree.rtcReleaseGeometry(mesh);
  embree.rtcSetSceneFlags(caster->handle, RTC_SCENE_FLAG_ROBUST); // no ray slips between two triangles
  embree.rtcSetSceneBuildQuality(caster->handle, RTC_BUILD_QUALITY_HIGH);
  embree.rtcCommitScene(caster->handle);
  int problem = (int)embree.rtcGetDeviceError(embree.device);
  return problem == RTC_ERROR_NONE || onda_fail("Embree cannot hold the room: its error is %d", problem);
}

static OndaHalfSpace half_space(OndaPoint normal, OndaPoint point, double slack) {
  return (OndaHalfSpace){{(float)normal.x, (float)normal.y, (float)normal.z},
                         (float)(onda_inner(normal, point) - slack)};
}

// Each triangle is made a little larger, so that no ray slips between two.
static void list_triangles(OndaCaster *caster, const OndaPoint *points, const OndaTensor *triangles) {
  const int64_t (*listed)[4] = triangles->data;
  int count = (int)triangles->size[0];
  OndaTriangle *list = (OndaTriangle *)((Facet *)(caster + 1) + count);
  OndaPoint shared_normal = {0}, shared_point = {0};
  for (int i = count - 1; i >= 0; i--) {
    OndaPoint corners[3];
    for (int k = 0; k < 3; k++) corners[k] = onda_minus(points[listed[i][k] - 1], caster->centre);
    OndaPoint normal = onda_unit(onda_outer(onda_minus(corners[1], corners[0]), onda_minus(corners[2], corners[0])));
    bool shares = onda_length(onda_minus(normal, shared_normal)) < 1e-9 &&
                  fabs(onda_inner(normal, onda_minus(corners[0], shared_point))) < 1e-9;
    list[i] = (OndaTriangle){half_space(normal, corners[0], 0),
                             .sharing = shares && i + 1 < count ? list[i + 1].sharing + 1 : 1};
    for (int k = 0; k < 3; k++) {
      OndaPoint inwards = onda_unit(onda_outer(normal, onda_minus(corners[(k + 1) % 3], corners[k])));
      list[i].sides[k] = half_space(inwards, corners[k], caster->margin / 4);
    }
    shared_normal = normal;
    shared_point = corners[0];
  }
  caster->triangles = list;
  caster->triangle_count = count;
}

static void list_faces(OndaCaster *caster) {
  for (int i = 0; i < caster->scene->plane_count; i++) {
    const OndaPlane *plane = &caster->scene->planes[i];
    OndaPoint point = onda_minus(onda_times(plane->offset, plane->normal), caster->centre);
    caster->faces[i] = (OndaFace){half_space(onda_times(plane->inwards, plane->normal), point, 0), plane->largest};
  }
}

OndaCaster *onda_caster(OndaScene *scene, OndaTensor *triangles) {
  triangles = scene ? onda_copy(triangles, ONDA_INT64) : NULL;
  if (!triangles) return NULL;
  if (triangles->rank != 2 || triangles->size[1] != 4 || triangles->size[0] < 1)
    return onda_fail("triangles must be [T, 4], but they are %s", ONDA_TEXT(triangles->shape));
  bool convex = onda_is_convex(scene),
       few = convex || triangles->size[0] <= FEW_A_LANE * (int64_t)onda_kernels(ONDA_FLOAT32)->lanes;
  size_t bytes = (size_t)triangles->size[0] * (sizeof(Facet) + (few ? sizeof(OndaTriangle) : 0));
  OndaCaster *caster = onda_object_new(sizeof *caster, bytes, destroy);
  if (!caster) return NULL;
  caster->scene = onda_retain(scene);
  caster->corners = onda_retain(triangles);
  caster->kernels = onda_room_kernels();
  find_centre(caster, scene->vertices, scene->vertex_count);
  if (!list_facets(caster, triangles)) return NULL;
  if (few) list_triangles(caster, scene->vertices, triangles);
  if (convex) list_faces(caster);
  return convex || build_tree(caster, scene->vertices, scene->vertex_count, triangles) ? caster : NULL;
}

static struct RTCRay ray_of(const OndaCaster *caster, OndaPoint origin, OndaPoint direction, double near, double far) {
  origin = onda_minus(origin, caster->centre);
  return (struct RTCRay){(float)origin.x,    (float)origin.y,
                         (float)origin.z,    (float)near,
                         (float)direction.x, (float)direction.y,
                         (float)direction.z, 0,
                         (float)far,         ~0U};
}

OndaHit onda_first_hit(const OndaCaster *caster, OndaPoint origin, OndaPoint direction, double reach) {
  if (!caster->handle) return onda_cast(caster->scene, origin, direction, reach, -1);
  struct RTCRayHit cast = {ray_of(caster, origin, direction, 0, reach),
                           {.geomID = RTC_INVALID_GEOMETRY_ID, .instID = {RTC_INVALID_GEOMETRY_ID}}};
  embree.rtcIntersect1(caster->handle, QUERY(&cast));
  if (cast.hit.geomID == RTC_INVALID_GEOMETRY_ID) return (OndaHit){-1, reach};
  OndaPoint point = onda_step(origin, cast.ray.tfar, direction);
  return (OndaHit){onda_topmost(caster->scene, caster->facets[cast.hit.primID].surface, point), cast.ray.tfar};
}

bool onda_sees(const OndaCaster *caster, OndaPoint from, OndaPoint to, double slack) {
  OndaPoint line = onda_minus(to, from);
  double length = onda_length(line);
  if (length <= 2 * slack || onda_is_convex(caster->scene)) return true;
  struct RTCRay ray = ray_of(caster, from, onda_times(1 / length, line), slack, length - slack);
  embree.rtcOccluded1(caster->handle, QUERY(&ray));
  return ray.tfar >= 0;
}

static void fill_packet(struct RTCRay16 *packet, const OndaLanes *origin, const OndaLanes *direction,
                        const OndaLanes reach) {
  for (int i = 0; i < ONDA_PACKET; i++) {
    packet->org_x[i] = origin[0][i];
    packet->org_y[i] = origin[1][i];
    packet->org_z[i] = origin[2][i];
    packet->dir_x[i] = direction[0][i];
    packet->dir_y[i] = direction[1][i];
    packet->dir_z[i] = direction[2][i];
    packet->tnear[i] = packet->time[i] = 0;
    packet->tfar[i] = reach[i];
    packet->mask[i] = ~0U;
    packet->id[i] = packet->flags[i] = 0;
  }
}

// As the kernel meet_triangles. Unless `nearest` is set, `met` only tells whether there is any, by its sign.
static void meet(const OndaCaster *caster, const OndaLanes *origin, const OndaLanes *direction, const OndaFlags live,
                 bool nearest, OndaLanes reach, OndaFlags met) {
  if (caster->triangles) {
    caster->kernels->meet_triangles(caster->triangles, caster->triangle_count, origin, direction, live, reach, met);
    return;
  }
  struct RTCRayHit16 cast;
  fill_packet(&cast.ray, origin, direction, reach);
  memset(&cast.hit, 0xFF, sizeof cast.hit); // RTC_INVALID_GEOMETRY_ID, which is -1
  if (nearest)
    embree.rtcIntersect16(live, caster->handle, QUERY(&cast));
  else
    embree.rtcOccluded16(live, caster->handle, QUERY(&cast.ray));
  memcpy(reach, cast.ray.tfar, sizeof(OndaLanes));
  for (int i = 0; i < ONDA_PACKET; i++) met[i] = nearest ? (int32_t)cast.hit.primID[i] : -(reach[i] >= 0);
}

static int topmost_at_end(const OndaCaster *caster, int surface, const OndaLegs *legs, int i) {
  OndaPoint end = onda_step(onda_lane(legs->origin, i), legs->length[i], onda_lane(legs->direction, i));
  return onda_topmost(caster->scene, surface, onda_step(end, 1, caster->centre));
}

static void end_on_faces(const OndaCaster *caster, OndaRays *rays, OndaLegs *legs, bool triangles) {
  const OndaScene *scene = caster->scene;
  const OndaLegs *given = legs;
  caster->kernels->meet_faces(caster->faces, scene->plane_count, rays, legs);
  for (int i = 0; scene->surface_count > scene->plane_count && i < ONDA_PACKET; i++)
    rays->surface[i] = topmost_at_end(caster, rays->surface[i], legs, i);
  if (!triangles) return;
  OndaLanes reach;
  for (int i = 0; i < ONDA_PACKET; i++) reach[i] = INFINITY;
  meet(caster, given->origin, given->direction, rays->live, true, reach, rays->triangle);
}

unsigned onda_end_legs(const OndaCaster *caster, OndaRays *rays, OndaLegs *legs, bool triangles) {
  const OndaLegs *given = legs;
  if (onda_is_convex(caster->scene)) {
    end_on_faces(caster, rays, legs, triangles);
    return 0;
  }
  OndaFlags met;
  for (int i = 0; i < ONDA_PACKET; i++) legs->length[i] = INFINITY;
  meet(caster, given->origin, given->direction, rays->live, true, legs->length, met);
  unsigned escaped = 0;
  for (int i = 0; i < ONDA_PACKET; i++) {
    rays->triangle[i] = met[i] < 0 ? 0 : met[i];
    const Facet *facet = &caster->facets[rays->triangle[i]];
    int surface = facet->surface;
    if (met[i] < 0) {
      legs->length[i] = rays->reach;
      escaped |= (unsigned)rays->live[i] & 1U << i;
    } else if (facet->covered) {
      surface = topmost_at_end(caster, surface, legs, i);
    }
    for (int k = 0; k < 3; k++) rays->normal[k][i] = facet->normal[k];
    rays->surface[i] = surface;
  }
  return escaped;
}

void onda_hide_arrivals(const OndaCaster *caster, const float position[3], OndaArrivals *arrivals) {
  if (onda_is_convex(caster->scene)) return;
  OndaLanes origin[3], direction[3], reach;
  OndaFlags met;
  for (int k = 0; k < 3; k++) {
    for (int i = 0; i < ONDA_PACKET; i++) {
      origin[k][i] = position[k];
      direction[k][i] = arrivals->from[k][i] - position[k];
    }
  }
  for (int i = 0; i < ONDA_PACKET; i++) reach[i] = 1;
  meet(caster, (const OndaLanes *)origin, (const OndaLanes *)direction, arrivals->found, false, reach, met);
  for (int i = 0; i < ONDA_PACKET; i++) arrivals->found[i] &= -(met[i] < 0);
}
