// The engine's threads, instruction set and memory.
#include "bind/watch.h"
#include "core/clock.h"
#include "core/memory.h"

enum { MOST_NAMES = 512 };

static void set_number(lua_State *L, const char *key, int64_t value) {
  lua_pushnumber(L, (double)value);
  lua_setfield(L, -2, key);
}

static OndaPushed push_memory(lua_State *L) {
  OndaMemory memory = onda_memory();
  lua_createtable(L, 0, 4);
  set_number(L, "live", memory.live);
  set_number(L, "peak", memory.peak);
  set_number(L, "cached", memory.cached);
  set_number(L, "allocated", memory.allocated);
  return (OndaPushed){1};
}

static OndaPushed push_isas(lua_State *L) {
  lua_pushstring(L, onda_kernels(ONDA_FLOAT32)->name);
  lua_newtable(L);
  for (int i = 0; onda_isa_name(i); i++) {
    lua_pushstring(L, onda_isa_name(i));
    lua_rawseti(L, -2, i + 1);
  }
  return (OndaPushed){2};
}

static const char *describe_unknown(lua_State *L, const char *kind, const char *word, int table) {
  const char *names[MOST_NAMES];
  int count = 0;
  for (int i = 1; i <= (int)lua_objlen(L, table) && count < MOST_NAMES; i++) {
    lua_rawgeti(L, table, i);
    if (lua_type(L, -1) == LUA_TSTRING) names[count++] = lua_tostring(L, -1);
    lua_pop(L, 1);
  }
  onda_set_unknown(kind, word, names, count);
  return onda_error();
}

// clang-format off
ROW(onda, threads, "", "integer", (double)onda_threads(),
    "The size of the thread pool: the CPUs that the process may use, or ONDA_THREADS.", "onda.threads()")
ROW(onda, set_threads, "count: integer", "", onda_set_threads(INTEGER(0)),
    "Resizes the thread pool. Results have the same bits at any size.", "onda.set_threads(onda.threads())")
ROW(onda, isa, "", "string in_use, string[] supported", push_isas(L),
    "The instruction set of the float32 kernels, and those that this CPU has, best first.", "onda.isa()")
ROW(onda, set_isa, "name: string", "", onda_set_isa(TEXT(0)),
    "Chooses \"avx512\", \"avx2\" or \"portable\" kernels, as ONDA_ISA does.", "onda.set_isa((onda.isa()))")
ROW(onda, memory, "", "table", push_memory(L),
    "The engine's bytes: `live` now, their `peak`, `cached` for reuse, and `allocated` since the start.",
    "onda.memory().live")
ROW(onda, clock, "", "number", onda_seconds(), "Seconds of wall time since some fixed moment.", "onda.clock()")
ROW(internal, unknown, "kind: string, word: string, known: table", "string",
    describe_unknown(L, TEXT(0), TEXT(1), SLOT(2)), "", "")
ROW(internal, fail_allocation, "after: integer", "", (onda_memory_fail_after(INTEGER(0)), (bool)true), "", "")
