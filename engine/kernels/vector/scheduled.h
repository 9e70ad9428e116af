// A file that includes this first has its instructions ordered before registers are given out, which GCC does not do on
// x86 by default. That interleaves independent chains and spills less. It changes no result.
#pragma once

#if !defined(__clang__)
#pragma GCC optimize("schedule-insns", "sched-pressure")
#endif
