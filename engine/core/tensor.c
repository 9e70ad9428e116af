#include "core/tensor.h"

#include "core/threads.h"

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { CLEARED_ELEMENTS = 1 << 15 }; // by one task
enum { STORAGE_HEADER = 64 };        // keeps the elements as aligned as the allocation
static_assert(sizeof(OndaStorage) <= STORAGE_HEADER, "the elements would overlap the header");

static void destroy_storage(void *object) {
  OndaStorage *storage = object;
  onda_release(storage->owner);
  onda_release(storage->recipe);
}

static void destroy_tensor(void *object) {
  OndaTensor *x = object;
  onda_release(x->storage);
  onda_release(x->node);
  onda_release(x->grad);
}

bool onda_check_shape(OndaShape shape) {
  double count = 1;
  for (int i = 0; i < shape.rank; i++) {
    if (shape.size[i] < 0) return onda_fail("shape %s has a negative size", ONDA_TEXT(shape));
    if (shape.size[i] > 0) count *= (double)shape.size[i];
  }
  if (count > (double)ONDA_MAX_ELEMENTS)
    return onda_fail("shape %s is over the limit of 2^40 elements", ONDA_TEXT(shape));
  return true;
}

void onda_set_dense(OndaTensor *x, OndaShape shape) {
  x->shape = shape;
  int64_t stride = 1;
  for (int i = shape.rank - 1; i >= 0; i--) {
    x->stride[i] = stride;
    stride *= shape.size[i];
  }
}

static OndaTensor *new_tensor(OndaType type, OndaShape shape, bool allocates) {
  if (!onda_check_shape(shape)) return NULL;
  size_t bytes = allocates ? (size_t)onda_count(shape) * onda_type_size(type) : 0;
  OndaStorage *storage = onda_object_new(STORAGE_HEADER, bytes, destroy_storage);
  OndaTensor *x = storage ? onda_object_new(sizeof *x, 0, destroy_tensor) : NULL;
  if (!x) return NULL;
  x->storage = onda_retain(storage);
  x->data = allocates ? (char *)storage + STORAGE_HEADER : NULL;
  x->type = type;
  onda_set_dense(x, shape);
  return x;
}

OndaTensor *onda_empty(OndaType type, OndaShape shape) { return new_tensor(type, shape, true); }
OndaTensor *onda_unmade(OndaType type, OndaShape shape) { return new_tensor(type, shape, false); }

OndaTensor *onda_wrap(OndaType type, OndaShape shape, void *data, void *owner) {
  OndaTensor *x = owner ? new_tensor(type, shape, !data) : NULL; // a host may give no address for no elements
  if (!x) return NULL;
  x->storage->owner = onda_retain(owner);
  x->storage->foreign = true;
  if (data) x->data = data;
  return x;
}

bool onda_evaluate_deferred(OndaTensor *x) {
  if (x->storage->recipe && !onda_evaluate_storage(x->storage)) return false;
  x->data = ((OndaTensor *)x->storage->owner)->data;
  return true;
}

static void clear_task(void *context, int64_t index, int worker) {
  const OndaTensor *x = context;
  int64_t first = index * CLEARED_ELEMENTS, count = onda_least(CLEARED_ELEMENTS, onda_numel(x) - first);
  memset(onda_at(x, first), 0, (size_t)count * onda_type_size(x->type));
}

OndaTensor *onda_zeros(OndaType type, OndaShape shape) {
  OndaTensor *x = onda_empty(type, shape);
  return x && onda_parallel(onda_divide_up(onda_count(shape), CLEARED_ELEMENTS), clear_task, x) ? x : NULL;
}

OndaTensor *onda_full(OndaType type, OndaShape shape, double value) {
  OndaTensor *x = onda_empty(type, shape);
  if (x) onda_convert((OndaRun){x->data, type, 1}, (OndaRun){&value, ONDA_FLOAT64, 0}, onda_count(shape));
  return x;
}

bool onda_is_whole(double value) {
  return fabs(value) <= 0x1p53 && value == (double)(int64_t)value && !(value == 0 && signbit(value));
}

OndaTensor *onda_number(double value) {
  // Scripts have one kind of number, so a whole one must leave an integer tensor integer.
  bool whole = onda_is_whole(value);
  OndaTensor *x = onda_empty(whole ? ONDA_INT64 : ONDA_FLOAT64, ONDA_SCALAR);
  if (!x) return NULL;
  if (whole)
    *(int64_t *)x->data = (int64_t)value;
  else
    *(double *)x->data = value;
  x->literal = true;
  return x;
}

OndaTensor *onda_alias(OndaTensor *x) { return x && onda_evaluate(x) ? onda_alias_as_it_is(x) : NULL; }

OndaTensor *onda_alias_as_it_is(const OndaTensor *x) {
  OndaTensor *alias = x ? onda_object_new(sizeof *alias, 0, destroy_tensor) : NULL;
  if (!alias) return NULL;
  alias->storage = onda_retain(x->storage);
  alias->data = x->data;
  alias->shape = x->shape;
  memcpy(alias->stride, x->stride, sizeof x->stride);
  alias->type = x->type;
  alias->literal = x->literal;
  alias->is_view = true;
  alias->epoch = x->epoch;
  return alias;
}

bool onda_is_dense(const OndaTensor *x) {
  int64_t stride = 1;
  for (int i = x->rank - 1; i >= 0; i--) {
    if (x->size[i] != 1 && x->stride[i] != stride) return onda_numel(x) == 0;
    stride *= x->size[i];
  }
  return true;
}

bool onda_overlaps_itself(const OndaTensor *x) {
  for (int i = 0; i < x->rank; i++) {
    int64_t reach = 0;
    for (int k = 0; k < x->rank; k++)
      if (k != i && llabs(x->stride[k]) <= llabs(x->stride[i])) reach += llabs(x->stride[k]) * (x->size[k] - 1);
    if (x->size[i] > 1 && llabs(x->stride[i]) <= reach) return onda_numel(x) > 0;
  }
  return false;
}

bool onda_same_shape(OndaShape a, OndaShape b) {
  if (a.rank != b.rank) return false;
  for (int i = 0; i < a.rank; i++)
    if (a.size[i] != b.size[i]) return false;
  return true;
}

bool onda_broadcast_shapes(OndaShape a, OndaShape b, OndaShape *both) {
  const OndaShape *shorter = a.rank < b.rank ? &a : &b;
  *both = a.rank < b.rank ? b : a;
  int64_t *tail = both->size + both->rank - shorter->rank;
  for (int i = 0; i < shorter->rank; i++) {
    if (tail[i] == 1)
      tail[i] = shorter->size[i];
    else if (shorter->size[i] != 1 && shorter->size[i] != tail[i])
      return onda_fail("shapes %s and %s do not broadcast: they differ in dimension %d", ONDA_TEXT(a), ONDA_TEXT(b),
                       i - shorter->rank);
  }
  return true;
}

bool onda_broadcasts_to(OndaShape from, OndaShape to) {
  if (from.rank > to.rank) return false;
  for (int i = 0; i < from.rank; i++)
    if (from.size[i] != 1 && from.size[i] != to.size[i + to.rank - from.rank]) return false;
  return true;
}

bool onda_axis(const OndaTensor *x, int64_t dim, int *axis) {
  if (!x) return false;
  if (x->rank == 0) return onda_fail("dim %" PRId64 " is out of range: a scalar has no dimensions", dim);
  if (dim == 0 || dim > x->rank || dim < -x->rank)
    return onda_fail("dim %" PRId64 " is out of range for shape %s: use 1 to %d, or -1 to -%d from the end", dim,
                     ONDA_TEXT(x->shape), x->rank, x->rank);
  *axis = (int)(dim > 0 ? dim - 1 : x->rank + dim);
  return true;
}

// The kind (boolean, integer, floating, complex) is the highest of any operand. The precision comes from
// the inexact operands with dimensions, or failing those from scalar tensors, and never from literals.
OndaType onda_result_type(OndaTensor *const *operands, int count) {
  OndaType highest = ONDA_BOOL;
  int authority = 0;
  bool wide = false;
  for (int i = 0; i < count; i++) {
    const OndaTensor *x = operands[i];
    if (x->type > highest) highest = x->type;
    if (!onda_is_inexact(x->type) || x->literal) continue;
    int own = x->rank > 0 ? 2 : 1;
    if (own > authority) wide = false;
    if (own >= authority) {
      authority = own;
      wide = wide || onda_is_double(x->type);
    }
  }
  if (onda_is_complex(highest)) return wide ? ONDA_COMPLEX128 : ONDA_COMPLEX64;
  if (onda_is_inexact(highest)) return wide ? ONDA_FLOAT64 : ONDA_FLOAT32;
  return highest;
}

double onda_item(const OndaTensor *x) {
  double value = 0;
  onda_convert((OndaRun){&value, ONDA_FLOAT64, 1}, (OndaRun){x->data, x->type, 1}, 1);
  return value;
}

OndaShapeText onda_shape_text(OndaShape shape) {
  OndaShapeText out = {"["};
  size_t used = 1;
  for (int i = 0; i < shape.rank; i++)
    used += (size_t)snprintf(out.text + used, sizeof out.text - used, "%s%" PRId64, i ? ", " : "", shape.size[i]);
  out.text[used] = ']';
  return out;
}
