// Reading and adding at listed indices. Each is the other's gradient.
#include "ops/ops.h"

// Indices as users write them become places counted from 0. Floating indices must be whole.
static OndaTensor *to_places(OndaTensor *x, int axis, OndaTensor *index) {
  if (!index) return NULL;
  if (index->type == ONDA_BOOL || onda_is_complex(index->type))
    return onda_fail("index must hold whole numbers, but is %s", onda_type_names[index->type]);
  OndaTensor *places = onda_copy(index, ONDA_INT64);
  OndaTensor *exact = index->type == ONDA_INT64 ? places : onda_dense(index, ONDA_FLOAT64);
  if (!places || !exact) return NULL;
  int64_t *place = places->data;
  for (int64_t i = 0, count = onda_numel(places), size = x->size[axis]; i < count; i++) {
    if (exact != places && ((double *)exact->data)[i] != (double)place[i])
      return onda_fail("index %g is not a whole number", ((double *)exact->data)[i]);
    if (place[i] >= 1 && place[i] <= size)
      place[i]--;
    else if (!onda_place(x, axis, place[i], &place[i]))
      return NULL;
  }
  return places;
}

typedef struct {
  int64_t stride; // of the indexed axis
  bool adds;
} Transfer;

static void add_run(OndaRun to, OndaRun from, int64_t count) {
  int64_t parts = onda_is_complex(to.type) ? 2 : 1;
  for (int64_t part = 0; part < parts; part++) {
    for (int64_t i = 0; i < count; i++) {
      int64_t a = i * to.step * parts + part, b = i * from.step * parts + part;
      if (to.type == ONDA_INT64)
        ((uint64_t *)to.data)[a] += ((uint64_t *)from.data)[b];
      else if (onda_is_double(to.type))
        ((double *)to.data)[a] += ((double *)from.data)[b];
      else
        ((float *)to.data)[a] += ((float *)from.data)[b];
    }
  }
}

// The runs are the listed elements, their places, and the indexed tensor at place 0.
static void transfer_run(void *context, const OndaRun *runs, int64_t count) {
  const Transfer *transfer = context;
  int64_t length = runs[1].step == 0 ? count : 1;
  if (length == 1 && runs[0].type == ONDA_FLOAT32) {
    const int64_t *places = runs[1].data, steps[3] = {runs[0].step, runs[1].step, runs[2].step};
    float *listed = runs[0].data, *indexed = runs[2].data;
    for (int64_t i = 0, stride = transfer->stride; i < count; i++) {
      float *element = indexed + i * steps[2] + places[i * steps[1]] * stride;
      if (transfer->adds)
        *element += listed[i * steps[0]];
      else
        listed[i * steps[0]] = *element;
    }
    return;
  }
  for (int64_t i = 0; i < count; i += length) {
    OndaRun listed = onda_run_from(runs[0], i), indexed = onda_run_from(runs[2], i);
    int64_t place = ((const int64_t *)runs[1].data)[i * runs[1].step];
    indexed.data = onda_run_from((OndaRun){indexed.data, indexed.type, transfer->stride}, place).data;
    if (transfer->adds)
      add_run(indexed, listed, length);
    else
      onda_convert(listed, indexed, length);
  }
}

static bool transfer(OndaTensor *x, int axis, OndaTensor *places, OndaTensor *listed, bool adds) {
  OndaTensor *origin = onda_alias(x);
  if (!origin || !listed) return false;
  origin->size[axis] = 1;
  Transfer job = {x->stride[axis], adds};
  return onda_loop(listed->shape, (OndaTensor *[]){listed, places, origin}, 3, !adds, transfer_run, &job);
}

// The shape of the listed elements: that of x, with the places' size along the axis.
static bool listed_shape(OndaTensor *x, int axis, OndaTensor *places, OndaShape *shape) {
  if (!places) return false;
  *shape = x->shape;
  if (places->rank == x->rank) shape->size[axis] = places->size[axis];
  if (places->rank == x->rank && onda_broadcasts_to(places->shape, *shape)) return true;
  return onda_fail("index has shape %s but x has %s: they may differ only in dimension %d", ONDA_TEXT(places->shape),
                   ONDA_TEXT(x->shape), axis + 1);
}

static OndaTensor *take(OndaTensor *x, int axis, OndaTensor *places);

static bool put_backward(OndaNode *node, OndaTensor *grad, OndaTensor **grads) {
  grads[0] = grad;
  if (onda_needs(node, 1)) grads[1] = take(grad, *(int *)node->context, node->saved[0]);
  return true;
}

// Adds `listed` to `out`, which holds the values of inputs[0].
static OndaTensor *add_at(OndaTensor *out, int axis, OndaTensor *places, OndaTensor *listed, OndaList inputs) {
  if (!transfer(out, axis, places, listed, true)) return NULL;
  return onda_record(out,
                     (OndaRecord){put_backward, inputs, ONDA_LIST(places), ONDA_CONTEXT(axis), .second_order = true});
}

static bool scatter_taken(const OndaNode *node, OndaTensor *total, OndaTensor *part) {
  return add_at(total, *(int *)node->context, node->saved[0], part, ONDA_LIST(total, part));
}

static OndaTensor *take(OndaTensor *x, int axis, OndaTensor *places) {
  OndaShape shape;
  OndaTensor *out = listed_shape(x, axis, places, &shape) ? onda_empty(x->type, shape) : NULL;
  if (!out || !transfer(x, axis, places, out, false)) return NULL;
  return onda_record(out, (OndaRecord){onda_pass_backward, ONDA_LIST(x), ONDA_LIST(places), ONDA_CONTEXT(axis),
                                       .second_order = true, .scatter = scatter_taken});
}

static OndaTensor *put(OndaTensor *x, int axis, OndaTensor *places, OndaTensor *source) {
  OndaShape shape;
  if (!source || !listed_shape(x, axis, places, &shape)) return NULL;
  if (!onda_broadcasts_to(source->shape, shape))
    return onda_fail("source has shape %s but x and index need %s", ONDA_TEXT(source->shape), ONDA_TEXT(shape));
  OndaList inputs = ONDA_LIST(x, source);
  OndaType type = onda_result_type(inputs.items, 2);
  if (type == ONDA_BOOL) type = ONDA_INT64;
  return add_at(onda_copy(x, type), axis, places, onda_expand(onda_to(onda_detach(source), type), shape), inputs);
}

// A list of indices, as places that broadcast along every other axis of x.
static OndaTensor *places_along(OndaTensor *x, int axis, OndaTensor *index) {
  if (index && index->rank > 1) return onda_fail("index must be a list, but has shape %s", ONDA_TEXT(index->shape));
  OndaShape shape = x->shape;
  for (int i = 0; i < shape.rank; i++) shape.size[i] = i == axis ? -1 : 1;
  return onda_reshape(to_places(x, axis, index), shape);
}

OndaTensor *onda_gather(OndaTensor *x, int64_t dim, OndaTensor *index) {
  int axis = 0;
  return onda_axis(x, dim, &axis) ? take(x, axis, to_places(x, axis, index)) : NULL;
}

OndaTensor *onda_index_select(OndaTensor *x, int64_t dim, OndaTensor *index) {
  int axis = 0;
  return onda_axis(x, dim, &axis) ? take(x, axis, places_along(x, axis, index)) : NULL;
}

OndaTensor *onda_scatter_add(OndaTensor *x, int64_t dim, OndaTensor *index, OndaTensor *source) {
  int axis = 0;
  return onda_axis(x, dim, &axis) ? put(x, axis, to_places(x, axis, index), source) : NULL;
}

OndaTensor *onda_index_add(OndaTensor *x, int64_t dim, OndaTensor *index, OndaTensor *source) {
  int axis = 0;
  return onda_axis(x, dim, &axis) ? put(x, axis, places_along(x, axis, index), source) : NULL;
}

OndaTensor *onda_nonzero(OndaTensor *x) {
  OndaTensor *mask = onda_dense(onda_to(x, ONDA_BOOL), ONDA_BOOL), *count = onda_sum_to(mask, ONDA_SCALAR, ONDA_INT64);
  OndaTensor *out = count ? onda_empty(ONDA_INT64, ONDA_SHAPE(*(int64_t *)count->data, x->rank)) : NULL;
  if (!out) return NULL;
  int64_t *row = out->data;
  for (int64_t i = 0, total = onda_numel(x); i < total; i++) {
    if (!((uint8_t *)mask->data)[i]) continue;
    for (int64_t axis = x->rank - 1, rest = i; axis >= 0; rest /= x->size[axis--]) row[axis] = rest % x->size[axis] + 1;
    row += x->rank;
  }
  return out;
}
