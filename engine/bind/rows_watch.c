// Watching every op, forward and backward: for the first NaN, and for time and memory.
#include "bind/watch.h"

#include <string.h>

static bool detecting, profiling;

static OndaPushed watch_call(lua_State *L, const OndaRow *row, const OndaArgument *arguments) {
  bool timed = profiling;
  OndaCost before = onda_read_meter();
  OndaPushed pushed = detecting ? onda_run_checked(L, row, arguments) : row->run(L, arguments);
  if (timed && profiling) onda_charge(onda_caller.name, false, before);
  return pushed;
}

static bool watch_backward(OndaNode *node, OndaTensor *grad, OndaTensor **grads) {
  OndaCost before = onda_read_meter();
  bool ok = onda_run_rule(node, grad, grads);
  if (profiling) onda_charge(node->name, true, before);
  return ok && (!detecting || onda_check_gradients(node, grad, grads));
}

static OndaPushed switch_mode(lua_State *L, bool *mode, bool on) {
  OndaPushed earlier = onda_push_flag(L, *mode);
  *mode = on;
  onda_call_hook = detecting || profiling ? watch_call : NULL;
  onda_backward_hook = detecting || profiling ? watch_backward : NULL;
  return earlier;
}

static OndaPushed set_detecting(lua_State *L, bool on) {
  onda_follow_lines(L, on);
  return switch_mode(L, &detecting, on);
}

static OndaPushed set_profiling(lua_State *L, bool on) {
  if (on && !profiling) onda_clear_profile();
  return switch_mode(L, &profiling, on);
}

// Gives the seconds so far, and starts again from 0 or stops.
static OndaTensor *time_jobs(bool on) {
  static double seconds[ONDA_MOST_TIMED];
  OndaTensor *earlier = onda_empty(ONDA_FLOAT64, ONDA_SHAPE(ONDA_MOST_TIMED));
  if (earlier) memcpy(earlier->data, seconds, sizeof seconds);
  memset(seconds, 0, sizeof seconds);
  onda_time_jobs(on ? seconds : NULL);
  return earlier;
}

// clang-format off
ROW(internal, time_jobs, "on: boolean", "Tensor seconds_by_tasks", time_jobs(FLAG(0)), "", "")
ROW(internal, set_detecting, "on: boolean", "boolean earlier", set_detecting(L, FLAG(0)), "", "")
ROW(internal, set_profiling, "on: boolean", "boolean earlier", set_profiling(L, FLAG(0)), "", "")
ROW(internal, read_profile, "", "table ops, integer peak", onda_push_profile(L), "", "")
