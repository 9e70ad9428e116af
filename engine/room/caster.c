#include "room/caster.h"

#include "core/library.h"
#include "ops/ops.h"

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
}

static void find_centre(OndaCaster *caster, const OndaPoint *points, int64_t count) {
  double radius = 1;
  for (int64_t i = 0; i < count; i++) caster->centre = onda_step(caster->centre, 1 / (double)count, points[i]);
  for (int64_t i = 0; i < count; i++) radius = fmax(radius, onda_length(onda_minus(points[i], caster->centre)));
  caster->margin = 4e-6 * radius;
}

static bool build(OndaCaster *caster, const OndaPoint *points, int64_t count, const OndaTensor *triangles) {
  int64_t rows = triangles->size[0];
  const int64_t(*listed)[4] = triangles->data;
  int *surface_of = onda_scratch(rows, sizeof *surface_of);
  if (!surface_of) return false;
  for (int64_t i = 0; i < 4 * rows; i++) {
    int64_t index = listed[i / 4][i % 4], most = i % 4 == 3 ? caster->scene->surface_count : count;
    if (index < 1 || index > most) return onda_fail("triangle %" PRId64 " names what is not there", i / 4 + 1);
  }
  caster->surface_of = surface_of;
  caster->handle = embree.rtcNewScene(embree.device);
  RTCGeometry mesh = embree.rtcNewGeometry(embree.device, RTC_GEOMETRY_TYPE_TRIANGLE);
  float(*corners)[3] = embree.rtcSetNewGeometryBuffer(mesh, RTC_BUFFER_TYPE_VERTEX, 0, RTC_FORMAT_FLOAT3,
                                                      sizeof *corners, (size_t)count);
  unsigned(*faces)[3] =
      embree.rtcSetNewGeometryBuffer(mesh, RTC_BUFFER_TYPE_INDEX, 0, RTC_FORMAT_UINT3, sizeof *faces, (size_t)rows);
  for (int64_t i = 0; corners && i < count; i++) {
    OndaPoint point = onda_minus(points[i], caster->centre);
    corners[i][0] = (float)point.x;
    corners[i][1] = (float)point.y;
    corners[i][2] = (float)point.z;
  }
  for (int64_t i = 0; faces && i < rows; i++) {
    for (int k = 0; k < 3; k++) faces[i][k] = (unsigned)listed[i][k] - 1;
    surface_of[i] = (int)listed[i][3] - 1;
  }
  embree.rtcCommitGeometry(mesh);
  embree.rtcAttachGeometry(caster->handle, mesh);
  embree.rtcReleaseGeometry(mesh);
  embree.rtcSetSceneFlags(caster->handle, RTC_SCENE_FLAG_ROBUST); // no ray slips between two triangles
  embree.rtcSetSceneBuildQuality(caster->handle, RTC_BUILD_QUALITY_HIGH);
  embree.rtcCommitScene(caster->handle);
  int problem = (int)embree.rtcGetDeviceError(embree.device);
  return problem == RTC_ERROR_NONE || onda_fail("Embree cannot hold the room: its error is %d", problem);
}

OndaCaster *onda_caster(OndaTensor *vertices, OndaTensor *counts, OndaTensor *triangles, OndaTensor *materials) {
  const OndaScene *scene = start_embree() ? onda_scene(vertices, counts) : NULL;
  const OndaPoint *points = scene ? onda_points(vertices, "vertices") : NULL;
  triangles = onda_contiguous(onda_to(triangles, ONDA_INT64));
  materials = onda_contiguous(onda_to(onda_detach(materials), ONDA_FLOAT32));
  if (!points || !triangles || !materials) return NULL;
  if (triangles->rank != 2 || triangles->size[1] != 4 ||
      !onda_same_shape(materials->shape, ONDA_SHAPE(scene->surface_count, 2, ONDA_BANDS)))
    return onda_fail("triangles must be [T, 4] and materials [%d, 2, %d], but they are %s and %s", scene->surface_count,
                     ONDA_BANDS, ONDA_TEXT(triangles->shape), ONDA_TEXT(materials->shape));
  OndaCaster *caster = onda_object_new(sizeof *caster, 0, destroy);
  if (!caster) return NULL;
  caster->scene = scene;
  caster->materials = materials->data;
  find_centre(caster, points, vertices->size[0]);
  return build(caster, points, vertices->size[0], triangles) ? caster : NULL;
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
  struct RTCRayHit cast = {ray_of(caster, origin, direction, 0, reach), {.geomID = RTC_INVALID_GEOMETRY_ID}};
  embree.rtcIntersect1(caster->handle, QUERY(&cast));
  if (cast.hit.geomID == RTC_INVALID_GEOMETRY_ID) return (OndaHit){-1, reach};
  OndaPoint point = onda_step(origin, cast.ray.tfar, direction);
  return (OndaHit){onda_topmost(caster->scene, caster->surface_of[cast.hit.primID], point), cast.ray.tfar};
}

bool onda_sees(const OndaCaster *caster, OndaPoint from, OndaPoint to, double slack) {
  OndaPoint line = onda_minus(to, from);
  double length = onda_length(line);
  if (length <= 2 * slack) return true;
  struct RTCRay ray = ray_of(caster, from, onda_times(1 / length, line), slack, length - slack);
  embree.rtcOccluded1(caster->handle, QUERY(&ray));
  return ray.tfar >= 0;
}
