// Calling rows from Lua, raising their failures, and driving the collector.
#include "bind/bind.h"
#include "core/memory.h"
#include "io/bytes.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

// A job that has outgrown the cache anyway is allowed more, since other threads wait through every collection.
enum { GARBAGE_BYTES = 12 << 20, MORE_GARBAGE_BYTES = 32 << 20 };

OndaRow *onda_rows;
lua_State *onda_active_state;
OndaCallHook onda_call_hook;

static char library_source[PATH_MAX + 2]; // how the library's chunk names begin

bool onda_name_line(const lua_Debug *frame, char line[ONDA_LINE_BYTES]) {
  size_t prefix = strlen(library_source);
  bool ours = strncmp(frame->source, library_source, prefix) == 0;
  snprintf(line, ONDA_LINE_BYTES, "%s:%d", ours ? frame->source + prefix : frame->short_src, frame->currentline);
  return !ours && frame->currentline > 0;
}

bool onda_script_line(lua_State *L, char line[ONDA_LINE_BYTES]) {
  lua_Debug frame;
  for (int level = 1; lua_getstack(L, level, &frame) && lua_getinfo(L, "Sl", &frame); level++)
    if (onda_name_line(&frame, line)) return true;
  return false;
}

int onda_raise(lua_State *L) {
  if (onda_interrupt_pending()) {
    onda_set_interrupt(false);
    lua_sethook(L, NULL, 0, 0);
    lua_pushliteral(L, "interrupted");
    return lua_error(L);
  }
  // Pushing runs finalizers before it copies, and one of them may set another message.
  char line[ONDA_LINE_BYTES], message[ONDA_LINE_BYTES + 2 + ONDA_MESSAGE_BYTES];
  bool placed = onda_script_line(L, line);
  snprintf(message, sizeof message, "%s%s%s", placed ? line : "", placed ? ": " : "", onda_error());
  lua_pushstring(L, message);
  return lua_error(L);
}

// Lua's collector sees only handles. The allowance grows with Lua's own heap, which sets a collection's cost.
void onda_collect_if_due(lua_State *L) {
  static int64_t limit = GARBAGE_BYTES;
  if (onda_live_bytes() <= limit) return;
  lua_gc(L, LUA_GCCOLLECT, 0);
  onda_evaluate_survivors();
  int64_t live = onda_live_bytes(), heap = (int64_t)lua_gc(L, LUA_GCCOUNT, 0) << 10;
  limit = live + live / 8 + onda_least(live / 2, MORE_GARBAGE_BYTES) + 2 * heap + GARBAGE_BYTES;
}

typedef struct {
  lua_State *L;
  OndaCaller outer;
  OndaScope scope;
  bool deferred;
} Call;

static void end_call(const Call *call) {
  onda_active_state = call->L;
  onda_scope_close(call->scope);
  onda_caller = call->outer;
  onda_defers = call->deferred;
}

// Any push may raise, for want of memory or from a finalizer. LuaJIT then unwinds as C++ does, and -fexceptions makes
// that run the clean-up.
static int run_row(lua_State *L, OndaRow *row) {
  OndaArgument arguments[ONDA_MAX_PARAMETERS];
  __attribute__((cleanup(end_call), unused)) Call call = {L, onda_caller, onda_scope_open(), onda_defers};
  onda_active_state = L;
  onda_caller.name = row->name;
  onda_defers = row->defers && !onda_call_hook; // a profile or a search for NaN must see each op by itself
  bool ready = !onda_interrupt_pending() && onda_read_arguments(L, row, arguments);
  int count = !ready ? -1 : (onda_call_hook ? onda_call_hook(L, row, arguments) : row->run(L, arguments)).count;
  if (atomic_load_explicit(&onda_mapping_lost, memory_order_relaxed) && !onda_report_lost_mapping()) count = -1;
  return count;
}

int onda_call(lua_State *L, OndaRow *row) {
  int count = run_row(L, row);
  if (count < 0) {
    onda_set_error("%s: %s", row->name, onda_error());
    return onda_raise(L);
  }
  onda_collect_if_due(L);
  return count;
}

static int call_row(lua_State *L) { return onda_call(L, lua_touserdata(L, lua_upvalueindex(1))); }

static int raise_text(lua_State *L) {
  onda_set_error("%s", luaL_checkstring(L, 1));
  return onda_raise(L);
}

static void set_text(lua_State *L, const char *key, const char *text) {
  lua_pushstring(L, text);
  lua_setfield(L, -2, key);
}

static int list_rows(lua_State *L) {
  lua_newtable(L);
  int count = 0;
  for (const OndaRow *row = onda_rows; row; row = row->next) count++;
  for (const OndaRow *row = onda_rows; row; row = row->next) {
    lua_createtable(L, 0, 6);
    set_text(L, "module", row->module);
    set_text(L, "name", row->name);
    set_text(L, "parameters", row->parameters);
    set_text(L, "returns", row->returns);
    set_text(L, "summary", row->summary);
    set_text(L, "example", row->example);
    lua_rawseti(L, -2, count--);
  }
  return 1;
}

// Stores the function on top of the stack in natives[module], and leaves it there.
static void store(lua_State *L, int natives, const char *module, const char *name) {
  luaL_findtable(L, natives, module, 0);
  lua_pushvalue(L, -2);
  lua_setfield(L, -2, name);
  lua_pop(L, 1);
}

static bool is_method(const OndaRow *row) {
  const char *type = strchr(row->parameters, ':');
  return strcmp(row->module, "onda") == 0 && type && strncmp(type, ": Tensor", 8) == 0 && type[8] != '[';
}

static int open_natives(lua_State *L) {
  lua_newtable(L);
  int natives = lua_gettop(L);
  for (OndaRow *row = onda_rows; row; row = row->next) {
    lua_pushlightuserdata(L, row);
    lua_pushcclosure(L, call_row, 1);
    store(L, natives, row->module, row->name);
    if (is_method(row)) store(L, natives, "Tensor", row->name);
    lua_pop(L, 1);
  }
  lua_pushcfunction(L, raise_text);
  lua_setfield(L, natives, "raise");
  lua_pushcfunction(L, list_rows);
  lua_setfield(L, natives, "rows");
  lua_pushlstring(L, library_source + 1, strlen(library_source) - 2);
  lua_setfield(L, natives, "folder");
  onda_open_tensors(L, natives);
  return 1;
}

bool onda_find_library(const char *binary, char folder[PATH_MAX]) {
  char own[PATH_MAX], wanted[PATH_MAX + 32];
  if (!realpath(binary, own)) return onda_fail("cannot tell where %s is", binary);
  snprintf(wanted, sizeof wanted, "%.*s/../share/onda/lua", (int)(strrchr(own, '/') - own), own);
  return realpath(wanted, folder) || onda_fail("the Lua library is missing from %s", wanted);
}

void onda_open(lua_State *L, const char *folder) {
  snprintf(library_source, sizeof library_source, "@%s/", folder);
  onda_active_state = L;
  lua_getglobal(L, "package");
  lua_getfield(L, -1, "path");
  lua_pushfstring(L, "%s/?.lua;%s/?/init.lua;%s", folder, folder, lua_tostring(L, -1));
  lua_setfield(L, -3, "path");
  lua_getfield(L, -2, "preload");
  lua_pushcfunction(L, open_natives);
  lua_setfield(L, -2, "onda.native");
  lua_pop(L, 3);
}
