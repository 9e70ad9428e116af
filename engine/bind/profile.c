// The time and the memory that each op takes.
#include "bind/watch.h"
#include "core/clock.h"
#include "core/memory.h"

#include <string.h>

enum { MOST_OPS = 1024 };

static struct {
  const char *name;
  int64_t calls;
  OndaCost forward, backward;
} ops[MOST_OPS];
static int op_count;
static OndaCost charged; // to any op so far
static int64_t peak;

void onda_clear_profile(void) {
  memset(ops, 0, sizeof ops);
  op_count = 0;
  peak = onda_memory().live;
}

// A reading that stands still while an op's own costs are charged, so that ops inside ops count only once.
OndaCost onda_read_meter(void) {
  return (OndaCost){onda_seconds() - charged.seconds, onda_memory().allocated - charged.bytes};
}

void onda_charge(const char *name, bool backward, OndaCost before) {
  OndaCost after = onda_read_meter();
  int i = 0;
  while (i < op_count && strcmp(ops[i].name, name) != 0) i++;
  if (i == MOST_OPS) return;
  op_count += i == op_count;
  ops[i].name = name;
  ops[i].calls += !backward;
  for (OndaCost **cost = (OndaCost *[]){backward ? &ops[i].backward : &ops[i].forward, &charged, NULL}; *cost; cost++) {
    (*cost)->seconds += after.seconds - before.seconds;
    (*cost)->bytes += after.bytes - before.bytes;
  }
  peak = onda_most(peak, onda_memory().live);
}

OndaPushed onda_push_profile(lua_State *L) {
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
