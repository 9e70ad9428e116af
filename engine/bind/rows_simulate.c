// Rays, diffraction, diffuse fields and streams. lua/onda/room and lua/onda/signal wrap these.
#include "bind/bind.h"
#include "room/diffraction.h"
#include "room/diffuse.h"
#include "room/rays.h"
#include "signal/signal.h"

#define STAGE \
  "vertices: Tensor, counts: Tensor, triangles: Tensor, materials: Tensor, source: Tensor, listeners: Tensor, "

typedef struct {
  const OndaCaster *caster;
  const OndaPoint *source, *listeners; // `listeners` is NULL on failure
} Stage;

static Stage read_stage(const OndaArgument *arguments) {
  Stage stage = {onda_caster(TENSOR(0), TENSOR(1), TENSOR(2), TENSOR(3))};
  stage.source = stage.caster ? onda_points(onda_reshape(TENSOR(4), ONDA_SHAPE(1, 3)), "source") : NULL;
  stage.listeners = stage.source ? onda_points(TENSOR(5), "listeners") : NULL;
  return stage;
}

static OndaPushed trace_rays(lua_State *L, const OndaArgument *arguments) {
  Stage stage = read_stage(arguments);
  if (!stage.listeners) return ONDA_FAILED;
  const int64_t *rays = INTEGERS(6).size, *orders = INTEGERS(7).size;
  if (INTEGERS(6).rank != 3 || INTEGERS(7).rank != 2) return ONDA_REFUSE("rays has 3 numbers, and orders 2");
  OndaRaySettings settings = {rays[0], rays[1], rays[2], orders[0], orders[1], INTEGER(8), INTEGER(9), NUMBER(10)};
  OndaRayResult result = onda_trace_rays(stage.caster, *stage.source, stage.listeners, TENSOR(5)->size[0], &settings);
  if (!result.energy || onda_push_tensor(L, result.energy).count < 0) return ONDA_FAILED;
  onda_push_number(L, result.escaped);
  onda_push_number(L, result.unspent);
  return (OndaPushed){3};
}

static OndaPushed diffract(lua_State *L, const OndaArgument *arguments) {
  Stage stage = read_stage(arguments);
  OndaTensor *wavenumbers = onda_contiguous(onda_to(onda_reshape(TENSOR(6), ONDA_SHAPE(ONDA_BANDS)), ONDA_FLOAT64));
  if (!stage.listeners || !wavenumbers) return ONDA_FAILED;
  int64_t count = TENSOR(5)->size[0];
  OndaTensor **found = onda_diffract(stage.caster, *stage.source, stage.listeners, count, wavenumbers->data);
  if (!found) return ONDA_FAILED;
  lua_newtable(L);
  for (int i = 0; i < count; i++) {
    if (onda_push_tensor(L, found[i]).count < 0) return ONDA_FAILED;
    lua_rawseti(L, -2, i + 1);
  }
  return (OndaPushed){1};
}

static OndaTensor *diffuse_field(const OndaArgument *arguments) {
  const OndaPoint *points = onda_points(TENSOR(0), "points");
  return points ? onda_diffuse_field(points, TENSOR(0)->size[0], INTEGER(1), INTEGER(2)) : NULL;
}

// clang-format off
// `rays` is {all, first, stride}, and `orders` is {bounces, image order}.
ROW(internal, trace_rays, STAGE "rays: integers, orders: integers, seed: integer, bins: integer, bin_length: number",
    "Tensor energy, number escaped, number unspent", trace_rays(L, arguments), "", "")
ROW(internal, diffract, STAGE "wavenumbers: Tensor", "Tensor[]", diffract(L, arguments), "", "")
ROW(internal, diffuse_field, "points: Tensor, length: integer, seed: integer", "Tensor", diffuse_field(arguments),
    "", "")
ROW(internal, partitioned_step, "frame: Tensor, filters: Tensor, history: Tensor, step: integer", "Tensor",
    onda_partitioned_step(TENSOR(0), TENSOR(1), TENSOR(2), INTEGER(3)), "", "")
