// The thin singular value decomposition, on LAPACK and in double precision.
#include "ops/blas.h"
#include "ops/ops.h"

enum { LONGEST_SIDE = 1 << 24, LARGEST_RANK = 1 << 13 }; // LAPACK counts its work space in 32 bits

// LAPACK reads a row-major a as its transpose, conj(v) s u^T. So its left factor is our vh, and its right one our u.
static bool decompose(OndaTensor *a, OndaTensor *u, OndaTensor *s, OndaTensor *vh) {
  int rows = (int)a->size[a->rank - 2], columns = (int)onda_last_size(a), k = (int)onda_last_size(s), status = 0;
  int64_t longer = onda_most(rows, columns), size = 4 * (int64_t)k * k + 80 * (int64_t)k + 32 * longer;
  int work_size = (int)size, *integers = onda_scratch(8 * (int64_t)k, sizeof(int));
  void *work = onda_scratch(size, onda_type_size(a->type));
  double *reals = onda_scratch(onda_is_complex(a->type) ? k * (5 * (int64_t)k + 2 * longer + 7) : 1, sizeof(double));
  if (!integers || !work || !reals) return false;
  for (int64_t item = 0; item < onda_numel(s) / k; item++) {
    void *matrix = onda_at(a, item * rows * columns), *left = onda_at(vh, item * k * columns);
    void *right = onda_at(u, item * rows * k), *values = onda_at(s, item * k);
    if (onda_is_complex(a->type))
      onda_blas.zgesdd_("S", &columns, &rows, matrix, &columns, values, left, &columns, right, &k, work, &work_size,
                        reals, integers, &status, 1);
    else
      onda_blas.dgesdd_("S", &columns, &rows, matrix, &columns, values, left, &columns, right, &k, work, &work_size,
                        integers, &status, 1);
    if (status != 0) return onda_fail("the decomposition of matrix %" PRId64 " did not converge", item + 1);
    if (onda_interrupt_pending()) return onda_fail("interrupted");
  }
  return true;
}

static bool values_backward(OndaNode *node, OndaTensor *grad, OndaTensor **grads) {
  grads[0] = onda_matmul(onda_mul(node->saved[0], onda_unsqueeze(grad, -2)), node->saved[1]);
  return true;
}

OndaList onda_svd(OndaTensor *a) {
  const OndaList failed = {0};
  if (!a || !onda_load_blas()) return failed;
  int64_t rows = a->rank < 2 ? 0 : a->size[a->rank - 2], columns = onda_last_size(a), k = onda_least(rows, columns);
  if (k < 1 || k > LARGEST_RANK || onda_most(rows, columns) > LONGEST_SIDE) {
    onda_set_error("a must be [..., m, n] with its shorter side from 1 to %d and its longer up to %d, but is %s",
                   LARGEST_RANK, LONGEST_SIDE, ONDA_TEXT(a->shape));
    return failed;
  }
  OndaTensor *finite = onda_all(onda_isfinite(a), ONDA_SCALAR, false);
  if (finite && onda_item(finite) == 0) onda_set_error("a holds values that are not finite");
  if (!finite || onda_item(finite) == 0) return failed;
  OndaType type = onda_inexact_type(a->type), wide = onda_is_complex(type) ? ONDA_COMPLEX128 : ONDA_FLOAT64;
  OndaShape of_vh = a->shape, of_s = a->shape;
  of_vh.size[a->rank - 2] = of_s.size[a->rank - 2] = k;
  of_s.rank--;
  OndaTensor *copy = onda_copy(a, wide), *u = onda_empty(wide, onda_with_last(a->shape, k));
  OndaTensor *s = onda_empty(ONDA_FLOAT64, of_s), *vh = onda_empty(wide, of_vh);
  OndaTensor **factors = onda_scratch(3, sizeof(OndaTensor *));
  if (!copy || !u || !s || !vh || !factors || !decompose(copy, u, s, vh)) return failed;
  factors[0] = onda_to(u, type);
  factors[2] = onda_to(vh, type);
  if (!factors[0] || !factors[2]) return failed;
  OndaRecord record = {values_backward, ONDA_LIST(a), ONDA_LIST(factors[0], factors[2])};
  factors[1] = onda_record(onda_to(s, onda_real_type(type)), record);
  return factors[1] ? (OndaList){factors, 3} : failed;
}
