// What the parts of the `onda` program share.
#pragma once

#include <signal.h>

// Set once the REPL has a terminal. Its variables are then worth more than a quick exit.
extern volatile sig_atomic_t onda_interactive;
