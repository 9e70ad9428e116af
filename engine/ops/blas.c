#include "ops/blas.h"

#include <stdlib.h>
#include <string.h>

OndaBlas onda_blas;

static const OndaImport imports[] = {ONDA_IMPORT(onda_blas, cblas_sgemm),
                                     ONDA_IMPORT(onda_blas, cblas_dgemm),
                                     ONDA_IMPORT(onda_blas, cblas_cgemm),
                                     ONDA_IMPORT(onda_blas, cblas_zgemm),
                                     ONDA_IMPORT(onda_blas, openblas_set_num_threads),
                                     ONDA_IMPORT(onda_blas, openblas_get_config),
                                     ONDA_IMPORT(onda_blas, openblas_get_parallel),
                                     ONDA_IMPORT(onda_blas, dgesv_),
                                     ONDA_IMPORT(onda_blas, zgesv_),
                                     ONDA_IMPORT(onda_blas, dgetrf_),
                                     ONDA_IMPORT(onda_blas, zgetrf_),
                                     ONDA_IMPORT(onda_blas, dgeqrf_),
                                     ONDA_IMPORT(onda_blas, zgeqrf_),
                                     ONDA_IMPORT(onda_blas, dorgqr_),
                                     ONDA_IMPORT(onda_blas, zungqr_),
                                     ONDA_IMPORT(onda_blas, dpotrf_),
                                     ONDA_IMPORT(onda_blas, zpotrf_),
                                     ONDA_IMPORT(onda_blas, dsyevd_),
                                     ONDA_IMPORT(onda_blas, zheevd_),
                                     ONDA_IMPORT(onda_blas, dgesdd_),
                                     ONDA_IMPORT(onda_blas, zgesdd_),
                                     {0}};

// The OpenMP build takes its number of threads from a setting that each calling thread has for itself.
static struct {
  void (*omp_set_num_threads)(int count);
} openmp;
static OndaLibrary openmp_library = {"libopenblas.so.0", "libopenblas0",
                                     (OndaImport[]){ONDA_IMPORT(openmp, omp_set_num_threads), {0}}};

void onda_confine_blas(void) {
  if (openmp.omp_set_num_threads) openmp.omp_set_num_threads(1);
}

// Each call takes a buffer from a table, and OpenBLAS crashes when that runs out. It has at least 50, and at least two
// for each thread that the library was built for. The serial build may hand one buffer to two callers.
static int count_callers(void) {
  enum { FEWEST = 48 };
  if (onda_blas.openblas_get_parallel() == OPENBLAS_SEQUENTIAL) return 1;
  const char *key = "MAX_THREADS=", *found = strstr(onda_blas.openblas_get_config(), key);
  int built_for = found ? (int)strtol(found + strlen(key), NULL, 10) : 0;
  return built_for > FEWEST ? built_for : FEWEST;
}

// Two thread pools would fight. OpenBLAS starts its own as it loads, unless the environment says otherwise.
static bool load(void) {
  static OndaLibrary library = {"libopenblas.so.0", "libopenblas0", imports, false};
  bool was_set = getenv("OPENBLAS_NUM_THREADS");
  setenv("OPENBLAS_NUM_THREADS", "1", 0);
  bool ok = onda_library_load(&library);
  if (!was_set) unsetenv("OPENBLAS_NUM_THREADS");
  if (!ok || (onda_blas.openblas_get_parallel() == OPENBLAS_OPENMP && !onda_library_load(&openmp_library)))
    return false;
  onda_blas.openblas_set_num_threads(1);
  onda_blas.callers = count_callers();
  return true;
}

bool onda_load_blas(void) {
  if (!onda_blas.callers && !load()) return false;
  onda_confine_blas();
  return true;
}
