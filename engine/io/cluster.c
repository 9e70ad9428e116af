// Open MPI's interface is declared here, so that building needs none of it. An error inside it ends the whole job.
#include "io/cluster.h"

#include "core/counting.h"
#include "core/library.h"

#include <stdlib.h>
#include <unistd.h>

#define IN_PLACE ((void *)1)
enum { THREAD_SERIALIZED = 2 }; // the process has threads, and they call one at a time

static struct {
  int (*MPI_Init_thread)(int *count, char ***words, int required, int *provided);
  int (*MPI_Finalize)(void);
  int (*MPI_Comm_rank)(void *group, int *rank);
  int (*MPI_Comm_size)(void *group, int *size);
  int (*MPI_Allreduce)(const void *from, void *to, int count, void *type, void *operation, void *group);
  int (*MPI_Allgather)(const void *from, int count, void *type, void *to, int each, void *to_type, void *group);
  int (*MPI_Allgatherv)(const void *from, int count, void *type, void *to, const int *counts, const int *places,
                        void *to_type, void *group);
  void *ompi_mpi_comm_world, *ompi_mpi_double, *ompi_mpi_byte, *ompi_mpi_op_sum;
} mpi;

static OndaLibrary library = {"libmpi.so.40", "openmpi-bin",
                              (OndaImport[]){ONDA_IMPORT(mpi, MPI_Init_thread),
                                             ONDA_IMPORT(mpi, MPI_Finalize),
                                             ONDA_IMPORT(mpi, MPI_Comm_rank),
                                             ONDA_IMPORT(mpi, MPI_Comm_size),
                                             ONDA_IMPORT(mpi, MPI_Allreduce),
                                             ONDA_IMPORT(mpi, MPI_Allgather),
                                             ONDA_IMPORT(mpi, MPI_Allgatherv),
                                             ONDA_IMPORT(mpi, ompi_mpi_comm_world),
                                             ONDA_IMPORT(mpi, ompi_mpi_double),
                                             ONDA_IMPORT(mpi, ompi_mpi_byte),
                                             ONDA_IMPORT(mpi, ompi_mpi_op_sum),
                                             {0}}};

static int own_rank, ranks;
static pid_t joined;

// A rank that fails must not wait for the others: when it leaves without a word, mpirun ends them. A forked
// worker inherits this handler, but is no rank.
static void leave(int status, void *unused) {
  if (status == 0 && getpid() == joined) mpi.MPI_Finalize();
}

bool onda_cluster_join(int *rank, int *size) {
  const char *launched = ranks ? NULL : getenv("OMPI_COMM_WORLD_SIZE");
  if (launched && strtol(launched, NULL, 10) > 1) {
    if (!onda_library_load(&library)) return false;
    int provided = 0;
    if (mpi.MPI_Init_thread(NULL, NULL, THREAD_SERIALIZED, &provided) != 0)
      return onda_fail("Open MPI could not start");
    mpi.MPI_Comm_rank(mpi.ompi_mpi_comm_world, &own_rank);
    mpi.MPI_Comm_size(mpi.ompi_mpi_comm_world, &ranks);
    unsetenv("OMPI_COMM_WORLD_SIZE"); // a program that the script starts is no rank
    joined = getpid();
    on_exit(leave, NULL);
  }
  *rank = own_rank;
  *size = ranks = ranks ? ranks : 1;
  return true;
}

void onda_cluster_sum(double *values, int64_t count) {
  enum { BLOCK = 1 << 24 };
  for (int64_t done = 0; ranks > 1 && done < count; done += BLOCK)
    mpi.MPI_Allreduce(IN_PLACE, values + done, (int)onda_least(BLOCK, count - done), mpi.ompi_mpi_double,
                      mpi.ompi_mpi_op_sum, mpi.ompi_mpi_comm_world);
}

OndaBytes *onda_cluster_exchange(const char *data, int64_t size) {
  if (ranks < 2) return onda_fail("there are no other ranks");
  OndaBytes *all = onda_scratch(ranks, sizeof *all);
  int *counts = onda_scratch(ranks, sizeof(int)), *places = onda_scratch(ranks, sizeof(int));
  if (!all || !counts || !places) return NULL;
  int count = (int)onda_least(size, INT_MAX), width = sizeof count;
  void *bytes = mpi.ompi_mpi_byte, *world = mpi.ompi_mpi_comm_world;
  mpi.MPI_Allgather(&count, width, bytes, counts, width, bytes, world);
  int64_t total = 0;
  for (int i = 0; i < ranks; total += counts[i++]) places[i] = (int)onda_least(total, INT_MAX);
  if (total >= INT_MAX) return onda_fail("the ranks can share less than 2 GiB at once");
  char *gathered = onda_scratch(total, 1);
  if (!gathered) return NULL;
  mpi.MPI_Allgatherv(data, count, bytes, gathered, counts, places, bytes, world);
  for (int i = 0; i < ranks; i++) all[i] = (OndaBytes){gathered + places[i], counts[i]};
  return all;
}
