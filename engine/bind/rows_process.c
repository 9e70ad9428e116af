// This process and others: locks, forked workers and MPI ranks, for onda.experiment and onda.parallel.
#include "bind/bind.h"
#include "io/cluster.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

static OndaPushed push_pair(lua_State *L, int first, int second) {
  lua_pushinteger(L, first);
  lua_pushinteger(L, second);
  return (OndaPushed){2};
}

// A descriptor that holds the lock until it is closed or the process dies; false when another holds it.
// Some network file systems have no locks, and are trusted.
static OndaPushed lock(lua_State *L, const char *folder) {
  int descriptor = open(folder, O_RDONLY | O_CLOEXEC);
  if (descriptor < 0) return onda_push_status(L, onda_fail_on(folder));
  if (flock(descriptor, LOCK_EX | LOCK_NB) == 0 || errno != EWOULDBLOCK) return onda_push_number(L, descriptor);
  close(descriptor);
  return onda_push_flag(L, false);
}

// Both processes get the worker's id, which is 0 in the worker, and their end of a pipe from it.
static OndaPushed fork_worker(lua_State *L) {
  int ends[2];
  if (pipe2(ends, O_CLOEXEC) != 0) return ONDA_REFUSE("%s", strerror(errno));
  fflush(NULL);
  pid_t worker = fork();
  if (worker < 0) onda_set_error("%s", strerror(errno));
  if (worker <= 0) close(ends[0]);
  if (worker != 0) close(ends[1]);
  if (worker != 0) return worker < 0 ? ONDA_FAILED : push_pair(L, worker, ends[0]);
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  signal(SIGINT, SIG_IGN);
  onda_set_threads(1); // the CPUs are the parent's
  return push_pair(L, 0, ends[1]);
}

#define DIED "a worker process has died"

static bool send_message(lua_State *L, int descriptor, int slot) {
  size_t size = 0;
  const char *data = lua_tolstring(L, slot, &size);
  fflush(NULL);
  return (onda_write_all(descriptor, &size, sizeof size) && onda_write_all(descriptor, data, size)) || onda_fail(DIED);
}

static bool receive(int descriptor, void *data, int64_t size) {
  return onda_read_all(descriptor, data, size) == size || onda_fail(DIED);
}

static OndaPushed receive_message(lua_State *L, int descriptor) {
  size_t size = 0;
  char *data = receive(descriptor, &size, sizeof size) ? onda_scratch((int64_t)size, 1) : NULL;
  return data && receive(descriptor, data, (int64_t)size) ? onda_push_bytes(L, data, (int64_t)size) : ONDA_FAILED;
}

// In the worker itself, where the id is 0, this does not return.
static bool stop_worker(pid_t worker) {
  if (worker == 0) _exit(0);
  if (worker > 0 && kill(worker, SIGKILL) == 0) waitpid(worker, NULL, 0);
  return true;
}

// Makes one descriptor a copy of another, and gives a copy of what it was.
static OndaPushed redirect(lua_State *L, int descriptor, int target) {
  fflush(NULL);
  int earlier = fcntl(descriptor, F_DUPFD_CLOEXEC, 0);
  return dup2(target, descriptor) < 0 ? ONDA_REFUSE("%s", strerror(errno)) : onda_push_number(L, earlier);
}

static OndaPushed push_rank(lua_State *L) {
  int rank = 0, size = 1;
  return onda_cluster_join(&rank, &size) ? push_pair(L, rank + 1, size) : ONDA_FAILED;
}

static OndaTensor *sum_ranks(OndaTensor *x) {
  x = onda_copy(x, onda_is_complex(x->type) ? ONDA_COMPLEX128 : ONDA_FLOAT64);
  if (x) onda_cluster_sum(x->data, onda_numel(x) * (onda_is_complex(x->type) ? 2 : 1));
  return x;
}

static OndaPushed exchange(lua_State *L, int slot) {
  size_t size = 0;
  int rank = 0, count = 1;
  const char *data = lua_tolstring(L, slot, &size);
  const OndaBytes *all = onda_cluster_join(&rank, &count) ? onda_cluster_exchange(data, (int64_t)size) : NULL;
  if (!all) return ONDA_FAILED;
  lua_createtable(L, count, 0);
  for (int i = 0; i < count; i++) {
    lua_pushlstring(L, all[i].data, (size_t)all[i].size);
    lua_rawseti(L, -2, i + 1);
  }
  return (OndaPushed){1};
}

#define INT(i) ((int)INTEGER(i))

// clang-format off
ROW(internal, lock, "folder: string", "integer|false", lock(L, TEXT(0)), "", "")
ROW(internal, close, "descriptor: integer", "", (close(INT(0)), (bool)true), "", "")
ROW(internal, redirect, "descriptor: integer, target: integer", "integer", redirect(L, INT(0), INT(1)), "", "")
ROW(internal, change_folder, "path: string", "", (bool)(chdir(TEXT(0)) == 0 || onda_fail_on(TEXT(0))), "", "")
ROW(internal, fork, "", "integer id, integer descriptor", fork_worker(L), "", "")
ROW(internal, send, "descriptor: integer, bytes: any", "", send_message(L, INT(0), SLOT(1)), "", "")
ROW(internal, receive, "descriptor: integer", "string", receive_message(L, INT(0)), "", "")
ROW(internal, stop_worker, "id: integer", "", stop_worker(INT(0)), "", "")
ROW(internal, rank, "", "integer rank, integer size", push_rank(L), "", "")
ROW(internal, sum_ranks, "x: Tensor", "Tensor", sum_ranks(TENSOR(0)), "", "")
ROW(internal, exchange, "bytes: any", "string[]", exchange(L, SLOT(0)), "", "")
