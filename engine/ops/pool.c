// The largest value in each window of a plane.
#include "ops/ops.h"

#include <math.h>
#include <string.h>

enum { GAP = 32 };

typedef struct {
  OndaTensor *x, *out;
  OndaTensor *grad, *back; // going backward: the gradients of out and of x
  OndaPooling how;
  char *lines; // one padded row for each worker, GAP apart so that no two share a cache line
} Pool;

typedef struct {
  int64_t first, end;
} Range;

// The part of a window that lies inside x, along the rows (0) or the columns (1).
static Range window(const Pool *pool, int axis, int64_t index) {
  int64_t first = index * pool->how.stride[axis] - pool->how.padding[axis];
  return (Range){onda_most(first, 0),
                 onda_least(first + pool->how.kernel[axis], pool->x->size[pool->x->rank - 2 + axis])};
}

// Rows are joined first, because they are contiguous. Backward finds the first of each window's largest values again.
// NOLINTBEGIN(bugprone-macro-parentheses): `real` is a type
#define TASKS(real) \
  static void forward_##real(void *context, int64_t plane, int worker) { \
    const Pool *pool = context; \
    int64_t width = onda_last_size(pool->x), columns = onda_last_size(pool->out), stride = pool->how.stride[1]; \
    int64_t padding = pool->how.padding[1], padded = width + 2 * padding; \
    const real *x = onda_block(pool->x, pool->x->rank - 2, plane); \
    real *out = onda_block(pool->out, pool->x->rank - 2, plane), \
         *line = (real *)pool->lines + worker * (padded + GAP); \
    OndaMap larger = onda_map_kernel(ONDA_MAXIMUM, pool->x->type); \
    for (int64_t row = 0; row < pool->out->size[pool->x->rank - 2]; row++, out += columns) { \
      Range rows = window(pool, 0, row); \
      for (int64_t i = 0; i < padding; i++) line[i] = line[padded - 1 - i] = -INFINITY; \
      memcpy(line + padding, x + rows.first * width, (size_t)width * sizeof(real)); \
      for (int64_t i = rows.first + 1; i < rows.end; i++) \
        larger(line + padding, (const void *[]){line + padding, x + i * width}, width); \
      for (int64_t tap = 1; tap < pool->how.kernel[1]; tap++) \
        larger(line, (const void *[]){line, line + 1}, padded - tap); \
      for (int64_t i = 0; i < columns; i++) out[i] = line[i * stride]; \
    } \
  } \
  static void backward_##real(void *context, int64_t plane, int worker) { \
    const Pool *pool = context; \
    int rank = pool->x->rank - 2; \
    int64_t width = onda_last_size(pool->x); \
    const real *x = onda_block(pool->x, rank, plane), *out = onda_block(pool->out, rank, plane); \
    const real *grad = onda_block(pool->grad, rank, plane); \
    real *back = memset(onda_block(pool->back, rank, plane), 0, (size_t)(pool->x->size[rank] * width) * sizeof(real)); \
    for (int64_t row = 0; row < pool->out->size[rank]; row++) { \
      Range rows = window(pool, 0, row); \
      for (int64_t column = 0; column < onda_last_size(pool->out); column++, out++, grad++) { \
        Range across = window(pool, 1, column); \
        int64_t found = rows.first * width + across.first; \
        for (int64_t line = (rows.end - 1) * width; line >= rows.first * width; line -= width) \
          for (int64_t at = line + across.end - 1; at >= line + across.first; at--) \
            found += (at - found) & -(int64_t)(x[at] >= *out); /* a branch here could not be predicted */ \
        back[found] += *grad; \
      } \
    } \
  }
// NOLINTEND(bugprone-macro-parentheses)
TASKS(float)
TASKS(double)

static int64_t planes_of(const OndaTensor *x) { return onda_numel(x) / (x->size[x->rank - 2] * onda_last_size(x)); }

static bool pool_backward(OndaNode *node, OndaTensor *grad, OndaTensor **grads) {
  OndaTensor *x = node->saved[0];
  Pool pool = {x, node->saved[1], onda_dense(grad, x->type), onda_empty(x->type, x->shape),
               *(OndaPooling *)node->context};
  grads[0] = pool.back;
  return pool.grad && pool.back &&
         onda_parallel(planes_of(x), x->type == ONDA_FLOAT32 ? backward_float : backward_double, &pool);
}

static OndaTensor *composed_pool(const OndaNode *node, OndaTensor *const *inputs) {
  const OndaPooling *how = node->context;
  OndaShape margins = ONDA_SHAPE(how->padding[1], how->padding[1], how->padding[0], how->padding[0]);
  OndaTensor *x = onda_pad(inputs[0], margins, ONDA_PAD_CONSTANT, -INFINITY);
  for (int axis = 0; axis < 2; axis++) x = onda_unfold(x, -2, how->kernel[axis], how->stride[axis]);
  return onda_extreme(onda_flatten(x, -2, -1), -1, false, true).values;
}

OndaTensor *onda_max_pool(OndaTensor *x, OndaPooling how) {
  x = onda_contiguous(onda_as_real(x, "x"));
  if (!x) return NULL;
  if (x->rank < 2 || onda_numel(x) == 0)
    return onda_fail("x must be [..., height, width], but has shape %s", ONDA_TEXT(x->shape));
  OndaShape shape = x->shape;
  for (int axis = 0; axis < 2; axis++) {
    int64_t *size = &shape.size[x->rank - 2 + axis], kernel = how.kernel[axis], padding = how.padding[axis];
    if (kernel < 1 || kernel > INT32_MAX || how.stride[axis] < 1 || padding < 0 || padding > kernel / 2 ||
        *size + 2 * padding < kernel)
      return onda_fail("the window does not fit shape %s", ONDA_TEXT(x->shape));
    *size = (*size + 2 * padding - kernel) / how.stride[axis] + 1;
  }
  Pool pool = {x, onda_empty(x->type, shape), .how = how};
  pool.lines = onda_scratch(onda_threads() * (onda_last_size(x) + 2 * how.padding[1] + GAP), onda_type_size(x->type));
  if (!pool.out || !pool.lines ||
      !onda_parallel(planes_of(x), x->type == ONDA_FLOAT32 ? forward_float : forward_double, &pool))
    return NULL;
  return onda_record(pool.out, (OndaRecord){pool_backward, ONDA_LIST(x), ONDA_LIST(x, pool.out), ONDA_CONTEXT(how),
                                            .composed = composed_pool});
}
