#include "ops/blas.h"

#include <stdlib.h>

OndaBlas onda_blas;

static const OndaImport imports[] = {ONDA_IMPORT(onda_blas, cblas_sgemm),
                                     ONDA_IMPORT(onda_blas, cblas_dgemm),
                                     ONDA_IMPORT(onda_blas, cblas_cgemm),
                                     ONDA_IMPORT(onda_blas, cblas_zgemm),
                                     ONDA_IMPORT(onda_blas, openblas_set_num_threads),
                                     ONDA_IMPORT(onda_blas, dgesv_),
                                     ONDA_IMPORT(onda_blas, zgesv_),
                                     ONDA_IMPORT(onda_blas, dgesdd_),
                                     ONDA_IMPORT(onda_blas, zgesdd_),
                                     {0}};

// Two thread pools would fight. OpenBLAS starts its own as it loads, unless the environment says otherwise.
bool onda_load_blas(void) {
  static OndaLibrary library = {"libopenblas.so.0", "libopenblas0", imports, false};
  if (library.loaded) return true;
  bool was_set = getenv("OPENBLAS_NUM_THREADS");
  setenv("OPENBLAS_NUM_THREADS", "1", 0);
  bool ok = onda_library_load(&library);
  if (!was_set) unsetenv("OPENBLAS_NUM_THREADS");
  if (ok) onda_blas.openblas_set_num_threads(1);
  return ok;
}
