// What the hooks in rows_watch.c do round each op.
#pragma once

#include "bind/bind.h"

// anomaly.c. The checks name the script's line, so they need lines to be followed.
void onda_follow_lines(lua_State *L, bool on);
OndaPushed onda_run_checked(lua_State *L, const OndaRow *row, const OndaArgument *arguments);
bool onda_check_gradients(OndaNode *node, OndaTensor *grad, OndaTensor **grads);

// profile.c
typedef struct {
  double seconds;
  int64_t bytes;
} OndaCost;

void onda_clear_profile(void);
OndaCost onda_read_meter(void);
void onda_charge(const char *name, bool backward, OndaCost before); // with what was spent since that reading
OndaPushed onda_push_profile(lua_State *L);
