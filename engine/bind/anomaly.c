// Finding the op, forward or backward, that makes the first NaN.
#include "bind/watch.h"

#include <math.h>
#include <stdio.h>
#include <string.h>

enum { INFINITE = 1, NOT_A_NUMBER = 2, PLACE_BYTES = 2 * ONDA_LINE_BYTES + 16 };

static char latest_line[ONDA_LINE_BYTES]; // that ran, unless it was the library's
static char infinity_source[PLACE_BYTES + 128];

static void note_line(lua_State *L, lua_Debug *frame) {
  if (!lua_getinfo(L, "S", frame) || !onda_name_line(frame, latest_line)) *latest_line = 0;
}

void onda_follow_lines(lua_State *L, bool on) {
  *latest_line = *infinity_source = 0;
  if (on || lua_gethook(L) == note_line) lua_sethook(L, on ? note_line : NULL, LUA_MASKLINE, 0);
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
OndaPushed onda_run_checked(lua_State *L, const OndaRow *row, const OndaArgument *arguments) {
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
bool onda_check_gradients(OndaNode *node, OndaTensor *grad, OndaTensor **grads) {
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
