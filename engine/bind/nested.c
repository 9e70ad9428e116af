// Between tensors and nested Lua tables.
#include "bind/bind.h"

enum { MOST_TABLE_ELEMENTS = 1 << 26 };

typedef struct {
  OndaShape shape;
  double *next;
  bool whole, flags; // every element so far
} Reader;

static bool measure(lua_State *L, int slot, OndaShape *shape) {
  int top = lua_gettop(L);
  for (lua_pushvalue(L, slot); lua_istable(L, -1) && shape->rank < ONDA_MAX_RANK; lua_rawgeti(L, -1, 1))
    shape->size[shape->rank++] = (int64_t)lua_objlen(L, -1);
  bool deeper = lua_istable(L, -1);
  lua_settop(L, top);
  return !deeper || onda_fail("a tensor has at most %d dimensions", ONDA_MAX_RANK);
}

// Reads the value on top of the stack.
static bool fill(lua_State *L, Reader *reader, int depth) {
  int type = lua_type(L, -1);
  if (onda_to_tensor(L, -1)) return onda_fail("the table holds tensors: join them with onda.stack");
  if (type != LUA_TTABLE && type != LUA_TNUMBER && type != LUA_TBOOLEAN)
    return onda_fail("the table holds a %s where a number should be", lua_typename(L, type));
  if ((type == LUA_TTABLE) != (depth < reader->shape.rank) ||
      (type == LUA_TTABLE && (int64_t)lua_objlen(L, -1) != reader->shape.size[depth]))
    return onda_fail("the table's rows differ in length: its first ones give shape %s", ONDA_TEXT(reader->shape));
  if (type != LUA_TTABLE) {
    double value = type == LUA_TNUMBER ? lua_tonumber(L, -1) : lua_toboolean(L, -1);
    reader->whole = reader->whole && onda_is_whole(value);
    reader->flags = reader->flags && type == LUA_TBOOLEAN;
    *reader->next++ = value;
    return true;
  }
  bool ok = true;
  for (int i = 1; ok && i <= reader->shape.size[depth]; i++) {
    lua_rawgeti(L, -1, i);
    ok = fill(L, reader, depth + 1);
    lua_pop(L, 1);
  }
  return ok;
}

OndaTensor *onda_read_tensor(lua_State *L, int slot) {
  OndaTensor *x = onda_to_tensor(L, slot);
  if (x) return onda_defers || onda_evaluate(x) ? x : NULL;
  int type = lua_type(L, slot);
  if (type == LUA_TNUMBER) return onda_number(lua_tonumber(L, slot));
  if (type != LUA_TTABLE && type != LUA_TBOOLEAN) return onda_fail("expected a tensor, got %s", lua_typename(L, type));
  if (!lua_checkstack(L, ONDA_MAX_RANK + 4)) return onda_fail("out of stack space");
  Reader reader = {.whole = true, .flags = true};
  x = measure(L, slot, &reader.shape) ? onda_empty(ONDA_FLOAT64, reader.shape) : NULL;
  if (!x) return NULL;
  reader.next = x->data;
  lua_pushvalue(L, slot);
  bool ok = fill(L, &reader, 0);
  lua_pop(L, 1);
  if (!ok) return NULL;
  x = onda_dense(x, reader.flags && onda_numel(x) ? ONDA_BOOL : reader.whole ? ONDA_INT64 : ONDA_FLOAT64);
  if (x) x->literal = true;
  return x;
}

static void push_level(lua_State *L, const OndaTensor *x, bool flags, int depth, int64_t offset) {
  if (depth < x->rank) {
    lua_createtable(L, (int)x->size[depth], 0);
    for (int i = 0; i < x->size[depth]; i++) {
      push_level(L, x, flags, depth + 1, offset + i * x->stride[depth]);
      lua_rawseti(L, -2, i + 1);
    }
    return;
  }
  double value = ((const double *)x->data)[offset];
  if (flags)
    lua_pushboolean(L, value != 0);
  else
    onda_push_number(L, value);
}

OndaPushed onda_push_nested(lua_State *L, OndaTensor *x) {
  if (!x) return ONDA_FAILED;
  int64_t entries = 1;
  for (int axis = 0; axis < x->rank; axis++) entries *= onda_most(x->size[axis], 1);
  if (entries > MOST_TABLE_ELEMENTS) return ONDA_REFUSE("shape %s is too large for Lua tables", ONDA_TEXT(x->shape));
  if (!lua_checkstack(L, ONDA_MAX_RANK + 4)) return ONDA_REFUSE("out of stack space");
  OndaTensor *values = onda_dense(onda_is_complex(x->type) ? onda_view_as_real(onda_detach(x)) : x, ONDA_FLOAT64);
  if (!values) return ONDA_FAILED;
  push_level(L, values, x->type == ONDA_BOOL, 0, 0);
  return (OndaPushed){1};
}
