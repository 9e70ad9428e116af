// Tracing and placing points among polygons. lua/onda/room wraps these.
#include "bind/bind.h"
#include "room/paths.h"
#include "room/place.h"

enum { HIGHEST_ORDER = 1000 };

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
  if (!x) return true;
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
        !set_tensor(L, "arrival", paths->arrival) || !set_tensor(L, "bounces", paths->bounces) ||
        !set_tensor(L, "crossings", paths->crossings) || !set_tensor(L, "stretch", paths->stretch) ||
        !set_tensor(L, "steps", paths->steps) || !set_tensor(L, "starts", paths->starts))
      return ONDA_FAILED;
    lua_rawseti(L, -2, i + 1);
  }
  return (OndaPushed){1};
}

static OndaPushed trace(lua_State *L, const OndaArgument *arguments) {
  const OndaScene *scene = onda_scene(TENSOR(0), TENSOR(1));
  const OndaPoint *source = scene ? onda_points(onda_reshape(TENSOR(2), ONDA_SHAPE(1, 3)), "source") : NULL;
  const OndaPoint *listeners = source ? onda_points(TENSOR(3), "listeners") : NULL;
  if (!listeners) return ONDA_FAILED;
  if (onda_least(INTEGER(4), INTEGER(5)) < 0 || onda_most(INTEGER(4), INTEGER(5)) > HIGHEST_ORDER)
    return ONDA_REFUSE("orders run from 0 to %d", HIGHEST_ORDER);
  OndaTracing tracing = {(int)INTEGER(4), (int)INTEGER(5), .max_length = NUMBER(7), .transmission = FLAG(8)};
  if (!read_pairs(scene, TENSOR(6), &tracing)) return ONDA_FAILED;
  return push_paths(L, onda_trace(scene, *source, listeners, TENSOR(3)->size[0], &tracing), TENSOR(3)->size[0]);
}

static OndaPushed locate(lua_State *L, const OndaArgument *arguments) {
  const OndaScene *scene = onda_scene(TENSOR(0), TENSOR(1));
  const OndaPoint *point = scene ? onda_points(onda_reshape(TENSOR(2), ONDA_SHAPE(1, 3)), "point") : NULL;
  if (!point) return ONDA_FAILED;
  OndaSurroundings around = onda_surroundings(scene, onda_settle(scene, *point, *point));
  OndaHit nearest = onda_nearest_surface(scene, *point);
  onda_push_flag(L, around.inside);
  onda_push_number(L, around.open);
  onda_push_number(L, nearest.surface + 1);
  onda_push_number(L, nearest.distance);
  return (OndaPushed){4};
}

// clang-format off
ROW(internal, trace, "vertices: Tensor, counts: Tensor, source: Tensor, listeners: Tensor, max_order: integer, "
    "axial_order: integer = 0, pairs?: Tensor, max_length: number = inf, transmission: boolean = false",
    "table[]", trace(L, arguments), "", "")
ROW(internal, locate, "vertices: Tensor, counts: Tensor, point: Tensor",
    "boolean inside, number open, integer nearest_surface, number distance", locate(L, arguments), "", "")
