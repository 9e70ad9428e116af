// Scenes of polygons, and the paths, wedges and rays in them. lua/onda/room and lua/onda/render wrap these.
#include "bind/bind.h"
#include "room/diffraction.h"
#include "room/diffuse.h"
#include "room/paths.h"
#include "room/place.h"
#include "room/rays.h"

enum { HIGHEST_ORDER = 1000 };

// Lua holds a scene or a caster as the owner of an empty tensor, whose elements are at the mark of its kind.
static char scene_mark, caster_mark;

static OndaTensor *hold(char *mark, void *object) { return onda_wrap(ONDA_BOOL, ONDA_SHAPE(0), mark, object); }

static void *held(const char *mark, const OndaTensor *handle) {
  return handle->data == mark ? handle->storage->owner
                              : onda_fail("expected a %s", mark == &scene_mark ? "scene" : "caster");
}

static bool read_pairs(const OndaScene *scene, OndaTensor *listed, OndaTracing *tracing) {
  if (!listed) return true;
  listed = onda_contiguous(onda_to(listed, ONDA_INT64));
  int64_t count = listed ? onda_least(onda_numel(listed) / 2, INT32_MAX) : 0;
  OndaPair *pairs = listed ? onda_scratch(count, sizeof *pairs) : NULL;
  if (!pairs) return false;
  for (int64_t i = 0; i < 2 * count; i++) {
    int64_t surface = ((const int64_t *)listed->data)[i];
    if (surface < 1 || surface > scene->surface_count) return onda_fail("there is no surface %" PRId64, surface);
    pairs[i / 2].surface[i % 2] = (int)surface - 1;
    pairs[i / 2].whole_planes = false;
  }
  tracing->pairs = pairs;
  tracing->pair_count = (int)count;
  return true;
}

static bool set_tensor(lua_State *L, const char *key, OndaTensor *x) {
  if (onda_push_tensor(L, x).count < 0) return false;
  lua_setfield(L, -2, key);
  return true;
}

static OndaPushed push_paths(lua_State *L, const OndaPaths *paths, int64_t count) {
  if (!paths) return ONDA_FAILED;
  lua_newtable(L);
  for (int i = 0; i < count; i++, paths++) {
    lua_createtable(L, 0, 16);
    if (!set_tensor(L, "length", paths->length) || !set_tensor(L, "exit", paths->exit) ||
        !set_tensor(L, "arrival", paths->arrival) || !set_tensor(L, "steps", paths->steps) ||
        !set_tensor(L, "slopes", paths->slopes) || !set_tensor(L, "starts", paths->starts))
      return ONDA_FAILED;
    lua_rawseti(L, -2, i + 1);
  }
  return (OndaPushed){1};
}

static OndaPushed trace(lua_State *L, const OndaArgument *arguments) {
  const OndaScene *scene = held(&scene_mark, TENSOR(0));
  const OndaPoint *source = scene ? onda_point(TENSOR(1), "source") : NULL;
  const OndaPoint *listeners = source ? onda_points(TENSOR(2), "listeners") : NULL;
  if (!listeners) return ONDA_FAILED;
  if (onda_least(INTEGER(3), INTEGER(4)) < 0 || onda_most(INTEGER(3), INTEGER(4)) > HIGHEST_ORDER)
    return ONDA_REFUSE("orders run from 0 to %d", HIGHEST_ORDER);
  OndaTracing tracing = {(int)INTEGER(3), (int)INTEGER(4), .max_length = NUMBER(6), .transmission = FLAG(7)};
  if (!read_pairs(scene, TENSOR(5), &tracing)) return ONDA_FAILED;
  return push_paths(L, onda_trace(scene, *source, listeners, TENSOR(2)->size[0], &tracing), TENSOR(2)->size[0]);
}

static OndaPushed find_wedges(lua_State *L, const OndaArgument *arguments) {
  const OndaCaster *caster = held(&caster_mark, TENSOR(0));
  const OndaPoint *source = caster ? onda_point(TENSOR(1), "source") : NULL;
  const OndaPoint *listeners = source ? onda_points(TENSOR(2), "listeners") : NULL;
  int count = listeners ? (int)TENSOR(2)->size[0] : 0;
  return listeners ? onda_push_list(L, (OndaList){onda_find_wedges(caster, *source, listeners, count), count})
                   : ONDA_FAILED;
}

static OndaPushed trace_rays(lua_State *L, const OndaArgument *arguments) {
  const int64_t *counts = INTEGERS(8).size;
  if (INTEGERS(8).rank != 7) return ONDA_REFUSE("counts must have 7 numbers");
  OndaRaySettings settings = {counts[0], counts[1], counts[2], counts[3], counts[4],
                              counts[5], counts[6], NUMBER(9), FLAG(10)};
  OndaRayInputs inputs = {TENSOR(1), TENSOR(2), TENSOR(3), TENSOR(4), TENSOR(5), TENSOR(6), TENSOR(7)};
  OndaRayResult result = onda_trace_rays(held(&caster_mark, TENSOR(0)), inputs, settings);
  if (onda_push_tensor(L, result.energy).count < 0) return ONDA_FAILED;
  onda_push_number(L, result.escaped);
  onda_push_number(L, result.unspent);
  return (OndaPushed){3};
}

static OndaPushed locate(lua_State *L, const OndaArgument *arguments) {
  const OndaScene *scene = held(&scene_mark, TENSOR(0));
  const OndaPoint *point = scene ? onda_point(TENSOR(1), "point") : NULL;
  if (!point) return ONDA_FAILED;
  OndaSurroundings around = onda_is_well_inside(scene, *point)
                                ? (OndaSurroundings){.inside = true}
                                : onda_surroundings(scene, onda_settle(scene, *point, *point));
  OndaHit nearest = onda_nearest_surface(scene, *point);
  onda_push_flag(L, around.inside);
  onda_push_number(L, around.open);
  onda_push_number(L, nearest.surface + 1);
  onda_push_number(L, nearest.distance);
  return (OndaPushed){4};
}

static OndaPushed measure_convex(lua_State *L, const OndaScene *scene) {
  if (!scene) return ONDA_FAILED;
  if (!onda_is_convex(scene)) return (OndaPushed){0};
  OndaTensor *areas = onda_empty(ONDA_FLOAT64, ONDA_SHAPE(scene->surface_count, 3));
  for (int i = 0; areas && i < scene->surface_count; i++)
    *(OndaPoint *)onda_row(areas, i) = onda_times(scene->surfaces[i].area, scene->surfaces[i].normal);
  if (onda_push_tensor(L, areas).count < 0) return ONDA_FAILED;
  onda_push_number(L, scene->volume);
  onda_push_number(L, scene->area);
  return (OndaPushed){3};
}

// clang-format off
// `areas` are the surfaces' normals times their areas. It gives nothing unless the scene is a convex room.
ROW(internal, measure_convex, "scene: Tensor", "Tensor? areas, number volume, number area",
    measure_convex(L, held(&scene_mark, TENSOR(0))), "", "")
ROW(internal, scene, "vertices: Tensor, counts: Tensor", "Tensor", hold(&scene_mark, onda_scene(TENSOR(0), TENSOR(1))),
    "", "")
ROW(internal, caster, "scene: Tensor, triangles: Tensor", "Tensor",
    hold(&caster_mark, onda_caster(held(&scene_mark, TENSOR(0)), TENSOR(1))), "", "")
ROW(internal, locate, "scene: Tensor, point: Tensor",
    "boolean inside, number open, integer nearest_surface, number distance", locate(L, arguments), "", "")
ROW(internal, trace, "scene: Tensor, source: Tensor, listeners: Tensor, max_order: integer, "
    "axial_order: integer = 0, pairs?: Tensor, max_length: number = inf, transmission: boolean = false",
    "table[]", trace(L, arguments), "", "")
ROW(internal, find_wedges, "caster: Tensor, source: Tensor, listeners: Tensor", "Tensor[]", find_wedges(L, arguments),
    "", "")
// `counts` is {rays, first, stride, bounces, image order, seed, bins}.
ROW(internal, trace_rays, "caster: Tensor, materials: Tensor, emission?: Tensor, source: Tensor, listeners: Tensor, "
    "per_metre: Tensor, vertices: Tensor, kinds: Tensor, counts: integers, radius: number, directional: boolean",
    "Tensor energy, number escaped, number unspent", trace_rays(L, arguments), "", "")
ROW(internal, diffuse_field, "delays: Tensor, amplitudes: Tensor, gains: Tensor, hop: integer, length: integer, "
    "seed: integer", "Tensor",
    onda_diffuse_field(((OndaDiffuseField){TENSOR(0), TENSOR(1), TENSOR(2), INTEGER(3), INTEGER(4), INTEGER(5)})), "", "")
