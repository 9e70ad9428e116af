// Gradients, and ops whose backward is a Lua function.
#include "bind/bind.h"

#include <string.h>

typedef struct {
  OndaObject object;
  int reference; // to the function, in the registry
} Callback;

static void destroy_callback(void *object) {
  luaL_unref(onda_active_state, LUA_REGISTRYINDEX, ((Callback *)object)->reference);
}

static bool read_gradients(lua_State *L, int first, OndaNode *node, OndaTensor **grads) {
  for (int i = 0; i < node->input_count; i++) {
    if (!onda_needs(node, i)) continue;
    if (lua_isnil(L, first + i)) return onda_fail("it returned nil for tensor %d, which needs a gradient", i + 1);
    grads[i] = onda_hold(onda_read_tensor(L, first + i));
    if (!grads[i]) return onda_fail("its result for tensor %d: %s", i + 1, onda_error());
  }
  return true;
}

typedef struct {
  OndaNode *node;
  OndaTensor *grad, **grads;
  bool ok;
} Step;

// Calls backward(grad, inputs..., output). It gets a copy of the gradient, which other nodes may share.
static int call_backward(lua_State *L) {
  Step *step = lua_touserdata(L, 1);
  OndaNode *node = step->node;
  lua_rawgeti(L, LUA_REGISTRYINDEX, ((Callback *)node->resource)->reference);
  if (onda_push_tensor(L, onda_clone(step->grad)).count < 0 ||
      onda_push_tensors(L, (OndaList){node->saved, node->saved_count}).count < 0)
    return 0;
  lua_call(L, node->saved_count + 1, node->input_count);
  step->ok = read_gradients(L, 2, node, step->grads);
  return 0;
}

// The pushes are protected too: an error that jumped out of `onda_backward` would leave its nodes queued.
static bool callback_backward(OndaNode *node, OndaTensor *grad, OndaTensor **grads) {
  lua_State *L = onda_active_state;
  Step step = {node, grad, grads};
  bool recording = onda_grad_enabled();
  if (lua_cpcall(L, call_backward, &step) != 0) {
    onda_set_error("%s", lua_isstring(L, -1) ? lua_tostring(L, -1) : "its backward function raised an error");
    lua_pop(L, 1);
  }
  onda_active_state = L;
  onda_set_grad_enabled(recording);
  return step.ok;
}

// Nodes point at their op's name, so the registry keeps it for good.
static const char *keep_name(lua_State *L, const char *name) {
  luaL_findtable(L, LUA_REGISTRYINDEX, "onda.op_names", 0);
  lua_pushstring(L, name);
  name = lua_tostring(L, -1);
  lua_pushboolean(L, true);
  lua_rawset(L, -3);
  lua_pop(L, 1);
  return name;
}

// The result is a copy, since forward may have returned one of its inputs or a tensor that it keeps.
static OndaTensor *attach(lua_State *L, const char *name, OndaTensor *result, OndaList inputs, int backward,
                          bool second_order) {
  OndaTensor *out = onda_copy(result, result->type);
  OndaTensor **saved = out ? onda_scratch(inputs.count + 1, sizeof(OndaTensor *)) : NULL;
  Callback *callback = saved ? onda_object_new(sizeof *callback, 0, destroy_callback) : NULL;
  if (!callback) return NULL;
  lua_pushvalue(L, backward);
  callback->reference = luaL_ref(L, LUA_REGISTRYINDEX);
  memcpy(saved, inputs.items, (size_t)inputs.count * sizeof(OndaTensor *));
  saved[inputs.count] = out;
  onda_caller.name = keep_name(L, name);
  return onda_record(
      out,
      (OndaRecord){
          callback_backward, inputs, {saved, inputs.count + 1}, .resource = callback, .second_order = second_order});
}

static OndaTensor *bar(lua_State *L, const char *name, OndaTensor *result, OndaList read) {
  onda_caller.name = keep_name(L, name);
  return onda_bar(result, read);
}

// Without seeds, each output is one number.
static OndaPushed push_gradients(lua_State *L, OndaList outputs, OndaList inputs, OndaList seeds, OndaPassOptions how) {
  OndaTensor **grads = onda_scratch((int64_t)inputs.count + outputs.count, sizeof(OndaTensor *));
  if (!grads) return ONDA_FAILED;
  if (seeds.count == 0) seeds.items = memset(grads + inputs.count, 0, (size_t)outputs.count * sizeof(OndaTensor *));
  if (seeds.count != 0 && seeds.count != outputs.count)
    return ONDA_REFUSE("there are %d outputs but %d grad_outputs", outputs.count, seeds.count);
  return onda_gradients(outputs, seeds, inputs, how, grads) ? onda_push_list(L, (OndaList){grads, inputs.count})
                                                            : ONDA_FAILED;
}

// clang-format off
ROW(internal, attach, "name: string, result: Tensor, inputs: Tensor[], backward: function, second_order: boolean",
    "Tensor", attach(L, TEXT(0), TENSOR(1), TENSORS(2), SLOT(3), FLAG(4)), "", "")
ROW(internal, bar, "name: string, result: Tensor, read: Tensor[]", "Tensor", bar(L, TEXT(0), TENSOR(1), TENSORS(2)), "", "")
ROW(internal, grad,
    "outputs: Tensor[], inputs: Tensor[], grad_outputs: Tensor[], retain_graph: boolean, create_graph: boolean, "
    "partial: boolean",
    "table", push_gradients(L, TENSORS(0), TENSORS(1), TENSORS(2), (OndaPassOptions){FLAG(3), FLAG(4), FLAG(5)}), "", "")
ROW(internal, next_order, "", "integer", (double)onda_next_order(), "", "")
ROW(internal, cut_history, "x: Tensor, first: integer", "table", onda_push_list(L, onda_cut_history(TENSOR(0), INTEGER(1))), "", "")
ROW(Tensor, requires_grad, "x: Tensor, required: boolean = true", "Tensor",
    onda_set_requires_grad(TENSOR(0), FLAG(1)) ? TENSOR(0) : NULL,
    "Makes x a leaf whose gradient `backward` adds up in `x.grad`, and returns x.",
    "onda.randn(3):requires_grad()")
DEFERRING_ROW(Tensor, needs_grad, "x: Tensor", "boolean", onda_push_flag(L, TENSOR(0)->requires_grad),
    "Whether x requires grad, or was computed from a tensor that does.",
    "(onda.ones(2):requires_grad() * 2):needs_grad()")
ROW(Tensor, backward, "x: Tensor, gradient?: Tensor, retain_graph?: boolean, create_graph: boolean = false", "",
    onda_backward(TENSOR(0), TENSOR(1), (OndaPassOptions){GIVEN(2) ? FLAG(2) : FLAG(3), FLAG(3)}),
    "Adds the gradient of x to the `grad` of every leaf, and frees the graph. x is one real number, unless "
    "`gradient` weighs its elements. A complex leaf gets dL/dx + i dL/dy. With `create_graph` each `grad` has a "
    "history that holds its own leaf, so set it to nil when done, or use `onda.grad`.",
    "local x = onda.tensor { 1, 2 }:requires_grad()\nx:square():sum():backward()\nreturn x.grad")
DEFERRING_ROW(onda, detach, "x: Tensor", "Tensor", onda_detach(TENSOR(0)),
    "A view of x that no gradient flows through.", "onda.ones(2):requires_grad():detach()")
ROW(onda, set_grad_enabled, "enabled: boolean", "boolean", onda_push_flag(L, onda_set_grad_enabled(FLAG(0))),
    "Turns the recording of gradients on or off, and returns the earlier setting. See also `no_grad`.",
    "onda.set_grad_enabled(true)")
ROW(onda, is_grad_enabled, "", "boolean", onda_push_flag(L, onda_grad_enabled()),
    "Whether ops are being recorded for `backward`.", "onda.no_grad(onda.is_grad_enabled)")
