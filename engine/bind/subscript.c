// Reading the key of x[key]: an index, a tensor, or a list with one entry for each dimension.
#include "bind/bind.h"

#include <string.h>

static bool read_range(lua_State *L, int slot, struct OndaSubscriptEntry *entry) {
  int count = (int)lua_objlen(L, slot);
  if (count == 1 || count > 3)
    return onda_fail("a range is {}, {first, last} or {first, last, step}; a list of indices must be a tensor");
  int64_t parts[3] = {1, -1, 1};
  bool ok = true;
  for (int i = 0; ok && i < count; i++) {
    lua_rawgeti(L, slot, i + 1);
    ok = onda_read_integer(L, -1, &parts[i]);
    lua_pop(L, 1);
  }
  *entry = (struct OndaSubscriptEntry){count ? ONDA_RANGE : ONDA_ALL, parts[0], parts[1], parts[2]};
  return ok;
}

static bool read_entry(lua_State *L, int slot, OndaSubscript *subscript) {
  if (subscript->count > ONDA_MAX_RANK) return onda_fail("a tensor has at most %d dimensions", ONDA_MAX_RANK);
  struct OndaSubscriptEntry *entry = &subscript->entries[subscript->count++];
  OndaTensor *listed = onda_to_tensor(L, slot);
  if (listed && subscript->listed) return onda_fail("only one entry may be a tensor: use gather");
  if (listed) {
    entry->kind = ONDA_LISTED;
    return (subscript->listed = onda_hold(listed)) && onda_evaluate(listed);
  }
  if (lua_istable(L, slot)) return read_range(L, slot, entry);
  bool rest = lua_type(L, slot) == LUA_TSTRING && strcmp(lua_tostring(L, slot), "...") == 0;
  entry->kind = rest ? ONDA_REST : ONDA_ONE;
  return rest || onda_read_integer(L, slot, &entry->first);
}

bool onda_read_subscript(lua_State *L, int slot, OndaSubscript *subscript) {
  *subscript = (OndaSubscript){0};
  if (!lua_istable(L, slot)) return read_entry(L, slot, subscript);
  bool ok = true;
  for (int i = 1; ok && i <= (int)lua_objlen(L, slot); i++) {
    lua_rawgeti(L, slot, i);
    ok = read_entry(L, lua_gettop(L), subscript);
    lua_pop(L, 1);
  }
  return ok;
}
