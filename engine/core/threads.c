#include "core/threads.h"

#include "core/clock.h"
#include "core/counting.h"
#include "core/error.h"

#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#ifdef __SSE2__
#include <xmmintrin.h>
#endif

// Waking a sleeping thread costs more than most ops, so an idle worker first polls this many times.
enum { POLLS = 1000 };

static struct {
  OndaTask task;
  void *context;
  int64_t count;
  int threads;
  atomic_int_fast64_t next;
} job;

// Odd while a job is open. A worker may read `job` only while counted in `inside` during an open job, so
// the caller never waits for a worker that the system has not scheduled.
static atomic_uint generation;
static atomic_int inside, sleepers;
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t wake = PTHREAD_COND_INITIALIZER;
static int wanted, started = 1;
static thread_local int current_worker = -1;

static void take_tasks(int worker) {
  current_worker = worker;
  while (!onda_interrupt_pending()) {
    int64_t index = atomic_fetch_add(&job.next, 1);
    if (index >= job.count) break;
    job.task(job.context, index, worker);
  }
  current_worker = -1;
}

static unsigned await_change(unsigned seen) {
  for (int i = 0; i < POLLS && atomic_load(&generation) == seen; i++) sched_yield();
  if (atomic_load(&generation) == seen) {
    pthread_mutex_lock(&mutex);
    atomic_fetch_add(&sleepers, 1);
    while (atomic_load(&generation) == seen) pthread_cond_wait(&wake, &mutex);
    atomic_fetch_sub(&sleepers, 1);
    pthread_mutex_unlock(&mutex);
  }
  return atomic_load(&generation);
}

static void *work(void *argument) {
  int worker = *(int *)argument;
  for (unsigned seen = 0;;) {
    seen = await_change(seen);
    if (seen % 2 == 0) continue;
    atomic_fetch_add(&inside, 1);
    if (atomic_load(&generation) == seen && worker < job.threads) take_tasks(worker);
    atomic_fetch_sub(&inside, 1);
  }
  return NULL;
}

// A forked process has none of the workers, and what they held or waited on would stay so for good.
static void forget_workers(void) {
  started = 1;
  atomic_store(&inside, 0);
  atomic_store(&sleepers, 0);
  pthread_mutex_init(&mutex, NULL);
  pthread_cond_init(&wake, NULL);
}

__attribute__((constructor)) static void watch_forks(void) { pthread_atfork(NULL, NULL, forget_workers); }

// Workers block signals, so that handlers run on the script's thread. With fewer workers than wanted,
// the work is only slower.
static void start_workers(void) {
  static int numbers[ONDA_MAX_THREADS];
  sigset_t all, earlier;
  sigfillset(&all);
  sigdelset(&all, SIGBUS); // a fault in a mapped file must be handled where it happens
  pthread_sigmask(SIG_SETMASK, &all, &earlier);
  for (; started < wanted; started++) {
    pthread_t thread;
    numbers[started] = started;
    if (pthread_create(&thread, NULL, work, &numbers[started]) == 0) pthread_detach(thread);
  }
  pthread_sigmask(SIG_SETMASK, &earlier, NULL);
}

// A container's CPU quota, rounded up, or 0 when there is none.
static int64_t quota_cpus(void) {
  char line[64] = "";
  FILE *file = fopen("/sys/fs/cgroup/cpu.max", "r");
  if (!file) return 0;
  char *rest = fgets(line, sizeof line, file);
  fclose(file);
  if (!rest) return 0;
  int64_t quota = strtoll(line, &rest, 10), period = strtoll(rest, NULL, 10);
  return quota > 0 && period > 0 ? onda_divide_up(quota, period) : 0;
}

int onda_threads(void) {
  if (wanted == 0) {
    cpu_set_t allowed;
    int64_t cpus = sched_getaffinity(0, sizeof allowed, &allowed) == 0 ? CPU_COUNT(&allowed) : 1;
    int64_t quota = quota_cpus();
    wanted = (int)onda_least(quota ? onda_least(cpus, quota) : cpus, ONDA_MAX_THREADS);
  }
  return wanted;
}

bool onda_set_threads(int64_t count) {
  if (count < 1 || count > ONDA_MAX_THREADS)
    return onda_fail("the number of threads must be from 1 to %d", ONDA_MAX_THREADS);
  wanted = (int)count;
  return true;
}

static bool share_job(int threads, int64_t count, OndaTask task, void *context) {
  if (count <= 1 || current_worker >= 0 || onda_threads() == 1) {
    for (int64_t i = 0; i < count; i++) {
      if (i > 0 && onda_interrupt_pending()) return onda_fail("interrupted");
      task(context, i, current_worker < 0 ? 0 : current_worker);
    }
    return true;
  }
  if (started < wanted) start_workers();
  job.task = task;
  job.context = context;
  job.count = count;
  job.threads = (int)onda_least(wanted, threads);
  atomic_store(&job.next, 0);
  atomic_fetch_add(&generation, 1);
  if (atomic_load(&sleepers) > 0) {
    pthread_mutex_lock(&mutex);
    pthread_cond_broadcast(&wake);
    pthread_mutex_unlock(&mutex);
  }
  take_tasks(0);
  atomic_fetch_add(&generation, 1);
  while (atomic_load(&inside) > 0) sched_yield();
  return atomic_load(&job.next) >= count ? true : (bool)onda_fail("interrupted");
}

static double *job_seconds;

void onda_time_jobs(double seconds[ONDA_MOST_TIMED]) { job_seconds = seconds; }

static bool run_job(int threads, int64_t count, OndaTask task, void *context) {
  if (count <= 1 || current_worker >= 0 || !job_seconds) return share_job(threads, count, task, context);
  double *seconds = job_seconds, start = onda_seconds();
  job_seconds = NULL; // on one thread, nothing else tells a job within a job
  bool ok = share_job(threads, count, task, context);
  job_seconds = seconds;
  seconds[onda_least(count, ONDA_MOST_TIMED) - 1] += onda_seconds() - start;
  return ok;
}

bool onda_parallel(int64_t count, OndaTask task, void *context) {
  return run_job(ONDA_MAX_THREADS, count, task, context);
}

typedef struct {
  OndaTask task;
  void *context;
} Flushed;

static void flushed_task(void *context, int64_t index, int worker) {
  const Flushed *inner = context;
#ifdef __SSE2__
  enum { FLUSH_RESULTS = 0x8000, FLUSH_INPUTS = 0x40 };
  unsigned earlier = _mm_getcsr();
  _mm_setcsr(earlier | FLUSH_RESULTS | FLUSH_INPUTS);
  inner->task(inner->context, index, worker);
  _mm_setcsr(earlier);
#else
  inner->task(inner->context, index, worker);
#endif
}

bool onda_parallel_flushed_on(int threads, int64_t count, OndaTask task, void *context) {
  return run_job(threads, count, flushed_task, &(Flushed){task, context});
}

bool onda_parallel_flushed(int64_t count, OndaTask task, void *context) {
  return onda_parallel_flushed_on(ONDA_MAX_THREADS, count, task, context);
}
