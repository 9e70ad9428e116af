// The one thread pool.
//
// A sum is cut into tasks by its size alone, never by the number of threads, and partial results are
// combined in task order. That is why results have the same bits at any thread count.
#pragma once

#include <stdint.h>

enum { ONDA_MAX_THREADS = 256 };

// `worker` is below onda_threads(), and no two running tasks share one: it picks a work buffer.
typedef void (*OndaTask)(void *context, int64_t index, int worker);

// Runs tasks 0 to count - 1. Fails only when interrupted. A call from inside a task runs serially.
bool onda_parallel(int64_t count, OndaTask task, void *context);

// The same, but subnormal numbers count as zero inside the tasks. x86 takes a hundred times as long to multiply them,
// and saturated gates fill a network's gradients with them.
bool onda_parallel_flushed(int64_t count, OndaTask task, void *context);

// Likewise, on no more than `threads` of the pool's threads.
bool onda_parallel_flushed_on(int threads, int64_t count, OndaTask task, void *context);

// While `seconds` is set, it adds up how long the pool's jobs take, by their number of tasks. Those of ONDA_MOST_TIMED
// or more count as that many. From it, a benchmark tells what more cores could gain.
enum { ONDA_MOST_TIMED = 1024 };
void onda_time_jobs(double seconds[ONDA_MOST_TIMED]);

// By default, the CPUs that the process may use.
int onda_threads(void);
bool onda_set_threads(int64_t count);
