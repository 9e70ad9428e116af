// What the `onda` program and libonda share as hosts of the engine.
#pragma once

#include <lua.h>

// Applies ONDA_THREADS, ONDA_ISA and ONDA_FFT.
bool onda_apply_environment(void);

// Makes the running script raise "interrupted" as soon as it can. Safe in a signal handler.
void onda_interrupt_script(lua_State *L);
