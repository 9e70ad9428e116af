// Watching every op, forward and backward: for the first NaN, and for time and memory.
#include "bind/bind.h"
#include "core/memory.h"

#include <math.h>
#include <stdio.h>
#include <string.h>
#include <time.h>

enum { INFINITE = 1, NOT_A_NUMBER = 2, MOST_OPS = 1024, PLACE_BYTES = 2 * ONDA_LINE_BYTES + 16 };

static bool detecting, profiling;

// Anomalies

static char latest_line[ONDA_LINE_BYTES]; // that ran, unless it was the library's
static char infinity_source[PLACE_BYTES + 128];

static void note_line(lua_State *L, lua_Debug *frame) {
  if (!lua_getinfo(L, "S", frame) || !onda_name_line(frame, latest_line)) *latest_line = 0;
}

// Where the op was called. A tail call has left no frame, but its line was the latest to run.
static void find_place(lua_State *L, char place[PLACE_BYTES]) {
  char script[ONDA_LINE_BYTES], inner[ONDA_LINE_BYTES];
  lua_Debug frame;
  if (!lua_gethook(L)) lua_sethook(L, note_line, LUA_MASKLINE, 0); // Ctrl-C takes the hook away
  bool in_library = !*latest_line && lua_getstack(L, 1, &frame) && lua_getinfo(L, "Sl", &frame) &&
                    frame.currentline > 0 && !onda_name_line(&frame, inner);
  if (*latest_line || !onda_script_line(L, script)) memcpy(script, latest_line, sizeof script);
  snprintf(place, PLACE_BYTES, "%s%s%s", script, in_library && *script ? " by way of " : "", in_library ? inner : "");
}

// Nodes keep a place as its number in this table.
static int64_t number_place(lua_State *L, const char *place) {
  luaL_findtable(L, LUA_REGISTRYINDEX, "onda.places", 0);
  lua_getfield(L, -1, place);
  int number = (int)lua_tointeger(L, -1);
  if (number == 0) {
    number = (int)lua_objlen(L, -2) + 1;
    lua_pushinteger(L, number);
    lua_setfield(L, -3, place);
    lua_pushstring(L, place);
    lua_rawseti(L, -3, number);
  }
  lua_pop(L, 2);
  return number;
}

static const char *numbered_place(lua_State *L, int64_t number) {
  luaL_findtable(L, LUA_REGISTRYINDEX, "onda.places", 0);
  lua_rawgeti(L, -1, (int)number);
  const char *place = lua_tostring(L, -1);
  lua_pop(L, 2);
  return place ? place : "a line that ran before anomaly mode was on";
}

static int oddity_of(double value) { return isnan(value) ? NOT_A_NUMBER : isinf(value) ? INFINITE : 0; }

static void scan_run(void *found, const OndaRun *runs, int64_t count) {
  for (int64_t i = 0; i < count; i++) {
    const void *element = onda_run_from(runs[0], i).data;
    for (int k = 0; k <= onda_is_complex(runs[0].type); k++)
      *(int *)found |= oddity_of(onda_is_double(runs[0].type) ? ((double *)element)[k] : ((float *)element)[k]);
  }
}

static int scan_tensor(OndaTensor *x) {
  int found = 0;
  if (x && onda_is_inexact(x->type)) onda_loop(x->shape, &x, 1, false, scan_run, &found);
  return found;
}

// Looks at a number, a tensor, or those in a table.
static int scan_value(lua_State *L, int slot, int depth) {
  if (lua_type(L, slot) == LUA_TNUMBER) return oddity_of(lua_tonumber(L, slot));
  if (!lua_istable(L, slot)) return scan_tensor(onda_to_tensor(L, slot));
  int found = 0;
  if (depth == ONDA_MAX_RANK || !lua_checkstack(L, 4)) return 0;
  for (lua_pushnil(L); lua_next(L, slot); lua_pop(L, 1)) found |= scan_value(L, lua_gettop(L), depth + 1);
  return found;
}

// A NaN that an op only hands on is let through outside the graph, so that it can be looked at.
static OndaPushed run_checked(lua_State *L, const OndaRow *row, const OndaArgument *arguments) {
  char place[PLACE_BYTES];
  int given = 0;
  for (int slot = lua_gettop(L); slot > 0; slot--) given |= scan_value(L, slot, 0);
  find_place(L, place);
  onda_caller.origin = number_place(L, place);
  OndaPushed pushed = row->run(L, arguments);
  for (int i = 1; i <= pushed.count; i++) {
    OndaTensor *x = onda_to_tensor(L, -i);
    int made = scan_tensor(x);
    if (made & ~given & INFINITE) snprintf(infinity_source, sizeof infinity_source, "%s at %s", row->name, place);
    if (!(made & NOT_A_NUMBER) || (given & NOT_A_NUMBER && !x->node)) continue;
    if (given & NOT_A_NUMBER) return ONDA_REFUSE("an input already holds a NaN, at %s", place);
    bool traced = given & INFINITE && *infinity_source;
    return ONDA_REFUSE("the first NaN is in this result of shape %s, at %s%s%s", ONDA_TEXT(x->shape), place,
                       traced ? "; an input is infinite, and the latest op to give an infinity was " : "",
                       traced ? infinity_source : "");
  }
  return pushed;
}

// An infinite gradient may yet be masked, so it counts only once it turns into a NaN or reaches a leaf.
static bool check_gradients(OndaNode *node, OndaTensor *grad, OndaTensor **grads) {
  for (int i = 0; i < node->input_count; i++) {
    int made = onda_needs(node, i) ? scan_tensor(grads[i]) : 0;
    if (!made) continue;
    const char *place = numbered_place(onda_active_state, node->origin);
    bool inherited = scan_tensor(grad) & INFINITE;
    if (!inherited) snprintf(infinity_source, sizeof infinity_source, "%s at %s", node->name, place);
    if (made & NOT_A_NUMBER || node->inputs[i].leaf)
      return onda_fail("%s is for input %d, of shape %s, of the call at %s%s%s",
                       made & NOT_A_NUMBER ? "the first NaN" : "an infinite gradient", i + 1,
                       ONDA_TEXT(node->inputs[i].shape), place,
                       inherited ? "; it came from an infinite gradient of " : "", inherited ? infinity_source : "");
  }
  return true;
}

// The profile

typedef struct {
  double seconds;
  int64_t bytes;
} Cost;

static struct {
  const char *name;
  int64_t calls;
  Cost forward, backward;
} ops[MOST_OPS];
static int op_count;
static Cost charged; // to any op so far
static int64_t peak;

// A reading that stands still while an op's own costs are charged, so that ops inside ops count only once.
static Cost read_meter(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return (Cost){(double)now.tv_sec + (double)now.tv_nsec / 1e9 - charged.seconds,
                onda_memory().allocated - charged.bytes};
}

static void charge(const char *name, bool backward, Cost before) {
  Cost after = read_meter();
  int i = 0;
  while (i < op_count && strcmp(ops[i].name, name) != 0) i++;
  if (i == MOST_OPS) return;
  op_count += i == op_count;
  ops[i].name = name;
  ops[i].calls += !backward;
  for (Cost **cost = (Cost *[]){backward ? &ops[i].backward : &ops[i].forward, &charged, NULL}; *cost; cost++) {
    (*cost)->seconds += after.seconds - before.seconds;
    (*cost)->bytes += after.bytes - before.bytes;
  }
  peak = onda_most(peak, onda_memory().live);
}

static OndaPushed push_profile(lua_State *L) {
  lua_createtable(L, op_count, 0);
  for (int i = 0; i < op_count; i++) {
    double figures[] = {(double)ops[i].calls, ops[i].forward.seconds, ops[i].backward.seconds,
                        (double)(ops[i].forward.bytes + ops[i].backward.bytes)};
    lua_createtable(L, 0, 5);
    lua_pushstring(L, ops[i].name);
    lua_setfield(L, -2, "name");
    for (int k = 0; k < 4; k++) {
      lua_pushnumber(L, figures[k]);
      lua_setfield(L, -2, (const char *[]){"calls", "forward", "backward", "bytes"}[k]);
    }
    lua_rawseti(L, -2, i + 1);
  }
  return (OndaPushed){1 + onda_push_number(L, (double)peak).count};
}

// The hooks

static OndaPushed watch_call(lua_State *L, const OndaRow *row, const OndaArgument *arguments) {
  bool timed = profiling;
  Cost before = read_meter();
  OndaPushed pushed = detecting ? run_checked(L, row, arguments) : row->run(L, arguments);
  if (timed && profiling) charge(onda_caller.name, false, before);
  return pushed;
}

static bool watch_backward(OndaNode *node, OndaTensor *grad, OndaTensor **grads) {
  Cost before = read_meter();
  bool ok = node->backward(node, grad, grads);
  if (profiling) charge(node->name, true, before);
  return ok && (!detecting || check_gradients(node, grad, grads));
}

static OndaPushed switch_mode(lua_State *L, bool *mode, bool on) {
  OndaPushed earlier = onda_push_flag(L, *mode);
  *mode = on;
  onda_call_hook = detecting || profiling ? watch_call : NULL;
  onda_backward_hook = detecting || profiling ? watch_backward : NULL;
  return earlier;
}

static OndaPushed set_detecting(lua_State *L, bool on) {
  *latest_line = *infinity_source = 0;
  if (on || lua_gethook(L) == note_line) lua_sethook(L, on ? note_line : NULL, LUA_MASKLINE, 0);
  return switch_mode(L, &detecting, on);
}

static OndaPushed set_profiling(lua_State *L, bool on) {
  if (on && !profiling) {
    memset(ops, 0, sizeof ops);
    op_count = 0;
    peak = onda_memory().live;
  }
  return switch_mode(L, &profiling, on);
}

// clang-format off
ROW(internal, set_detecting, "on: boolean", "boolean earlier", set_detecting(L, FLAG(0)), "", "")
ROW(internal, set_profiling, "on: boolean", "boolean earlier", set_profiling(L, FLAG(0)), "", "")
ROW(internal, read_profile, "", "table ops, integer peak", push_profile(L), "", "")
