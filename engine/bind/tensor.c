// The Tensor handle: its fields, indexing and operators.
#include "bind/bind.h"
#include "core/format.h"

#include <string.h>

static int metatable_reference; // there is one Lua state in a process

// The mark tells a handle from other userdata, at half the cost of comparing metatables.
typedef struct {
  const int *mark;
  OndaTensor *tensor;
} Handle;

static Handle *to_handle(lua_State *L, int slot) {
  Handle *handle = lua_touserdata(L, slot);
  return handle && lua_objlen(L, slot) == sizeof *handle && handle->mark == &metatable_reference ? handle : NULL;
}

OndaTensor *onda_to_tensor(lua_State *L, int slot) {
  const Handle *handle = to_handle(L, slot);
  return handle ? handle->tensor : NULL;
}

OndaPushed onda_push_tensor(lua_State *L, OndaTensor *x) {
  if (!x) return ONDA_FAILED;
  x->literal = false;
  Handle *handle = lua_newuserdata(L, sizeof *handle);
  *handle = (Handle){&metatable_reference, onda_retain(x)};
  lua_rawgeti(L, LUA_REGISTRYINDEX, metatable_reference);
  lua_setmetatable(L, -2);
  return (OndaPushed){1};
}

static int finalize(lua_State *L) {
  Handle *handle = to_handle(L, 1);
  if (!handle) return 0;
  OndaTensor *x = handle->tensor;
  handle->tensor = NULL;
  onda_active_state = L;
  onda_release(x);
  return 0;
}

// Makes a handle stand for another tensor, so that everything in Lua that holds it sees the change.
static bool rebind(lua_State *L, int slot, OndaTensor *value) {
  Handle *handle = to_handle(L, slot);
  if (!handle || !handle->tensor) return onda_fail("x: expected a tensor");
  OndaTensor *earlier = handle->tensor;
  value->literal = false;
  handle->tensor = onda_retain(value);
  onda_release(earlier);
  return true;
}

ROW(internal, rebind, "x: any, value: Tensor", "", rebind(L, SLOT(0), TENSOR(1)), "", "")

static OndaPushed run_index(lua_State *L, const OndaArgument *arguments) {
  OndaSubscript subscript;
  if (!onda_read_subscript(L, SLOT(1), &subscript)) return ONDA_FAILED;
  return onda_push_tensor(L, onda_index(TENSOR(0), &subscript));
}

static int read_field(lua_State *L) {
  static OndaRow row = {.name = "index", .parameters = "x: Tensor, key: any", .run = run_index};
  if (lua_type(L, 2) != LUA_TSTRING) return onda_call(L, &row);
  lua_pushvalue(L, 2);
  lua_rawget(L, lua_upvalueindex(1));
  OndaTensor *x = lua_isnil(L, -1) ? onda_to_tensor(L, 1) : NULL;
  if (!x) return 1;
  const char *key = lua_tostring(L, 2);
  if (strcmp(key, "shape") == 0) {
    onda_push_shape(L, x->shape);
  } else if (strcmp(key, "dtype") == 0) {
    lua_pushstring(L, onda_type_names[x->type]);
  } else if (strcmp(key, "grad") != 0) {
    lua_pushvalue(L, 2);
    lua_gettable(L, lua_upvalueindex(1)); // methods in Lua load on first use
  } else if (x->grad) {
    onda_push_tensor(L, x->grad);
  }
  return 1;
}

static OndaPushed run_assign(lua_State *L, const OndaArgument *arguments) {
  OndaSubscript subscript;
  if (lua_type(L, SLOT(1)) == LUA_TSTRING) {
    const char *key = lua_tostring(L, SLOT(1));
    if (strcmp(key, "grad") == 0) return onda_push_status(L, onda_set_grad(TENSOR(0), TENSOR(2)));
    return ONDA_REFUSE("cannot set the field \"%s\" of a tensor", key);
  }
  if (!TENSOR(2)) return ONDA_REFUSE("the value is nil");
  return onda_push_status(L,
                          onda_read_subscript(L, SLOT(1), &subscript) && onda_assign(TENSOR(0), &subscript, TENSOR(2)));
}

static int write_field(lua_State *L) {
  static OndaRow row = {.name = "assign", .parameters = "x: Tensor, key: any, value?: Tensor", .run = run_assign};
  return onda_call(L, &row);
}

static OndaPushed run_format(lua_State *L, const OndaArgument *arguments) {
  return onda_push_text(L, onda_format(TENSOR(0)));
}

static int format(lua_State *L) {
  static OndaRow row = {.name = "tostring", .parameters = "x: Tensor", .run = run_format};
  return onda_call(L, &row);
}

static int length(lua_State *L) {
  const OndaTensor *x = onda_to_tensor(L, 1);
  if (x && x->rank > 0) return onda_push_number(L, (double)x->size[0]).count;
  onda_set_error("a scalar tensor has no length");
  return onda_raise(L);
}

static OndaPushed run_negate(lua_State *L, const OndaArgument *arguments) {
  return onda_push_tensor(L, onda_neg(TENSOR(0)));
}

// Lua passes the operand twice.
static int negate(lua_State *L) {
  static OndaRow row = {.name = "neg", .parameters = "x: Tensor, again?: any", .run = run_negate, .defers = true};
  return onda_call(L, &row);
}

static int refuse_order(lua_State *L) {
  onda_set_error("< and > give one boolean, so they do not compare tensors: use x:lt(y) for a mask, or x:item()");
  return onda_raise(L);
}

void onda_open_tensors(lua_State *L, int natives) {
  static const luaL_Reg metamethods[] = {
      {"__gc", finalize}, {"__newindex", write_field}, {"__tostring", format}, {"__len", length},
      {"__unm", negate},  {"__lt", refuse_order},      {"__le", refuse_order}, {NULL, NULL}};
  static const char *const operators[][2] = {{"__add", "add"}, {"__sub", "sub"}, {"__mul", "mul"},
                                             {"__div", "div"}, {"__pow", "pow"}, {"__mod", "remainder"}};
  if (luaL_newmetatable(L, "onda.Tensor")) {
    lua_pushvalue(L, -1);
    metatable_reference = luaL_ref(L, LUA_REGISTRYINDEX);
  }
  luaL_register(L, NULL, metamethods);
  lua_pushliteral(L, "Tensor");
  lua_setfield(L, -2, "__metatable");
  lua_getfield(L, natives, "Tensor");
  for (size_t i = 0; i < sizeof operators / sizeof *operators; i++) {
    lua_getfield(L, -1, operators[i][1]);
    lua_setfield(L, -3, operators[i][0]);
  }
  lua_pushcclosure(L, read_field, 1);
  lua_setfield(L, -2, "__index");
  lua_pop(L, 1);
}
