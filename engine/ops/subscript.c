// Reading x[...] and assigning to it.
#include "ops/ops.h"

#include <stdlib.h>
#include <string.h>

static int listed_rank(const OndaTensor *listed) { return listed && listed->type == ONDA_BOOL ? listed->rank : 1; }

static bool append_range(OndaView *view, const OndaTensor *x, int axis, const struct OndaSubscriptEntry *range) {
  int64_t last = 0;
  if (range->step == 0) return onda_fail("the step of a range cannot be 0");
  if (!onda_place(x, axis, range->first, &view->start[axis]) || !onda_place(x, axis, range->last, &last)) return false;
  int64_t span = range->step > 0 ? last - view->start[axis] : view->start[axis] - last;
  return onda_view_append(view, span < 0 ? 0 : span / llabs(range->step) + 1, axis, range->step);
}

// Applies every entry but the listed one, whose dimensions stay whole and start at axis *listed_axis.
static OndaTensor *slice(OndaTensor *x, const OndaSubscript *subscript, int *listed_axis) {
  int named = 0, rests = 0, axis = 0;
  for (int i = 0; i < subscript->count; i++) {
    rests += subscript->entries[i].kind == ONDA_REST;
    if (subscript->entries[i].kind == ONDA_LISTED) named += listed_rank(subscript->listed) - 1;
  }
  named += subscript->count - rests;
  if (rests > 1) return onda_fail("\"...\" may stand only once");
  if (named > x->rank) return onda_fail("%d indices are too many for shape %s", named, ONDA_TEXT(x->shape));

  OndaView view = {0};
  for (int i = 0; i < subscript->count; i++) {
    const struct OndaSubscriptEntry *entry = &subscript->entries[i];
    int end = axis + 1;
    if (entry->kind == ONDA_ONE && !onda_place(x, axis, entry->first, &view.start[axis])) return NULL;
    if (entry->kind == ONDA_RANGE && !append_range(&view, x, axis, entry)) return NULL;
    if (entry->kind == ONDA_ONE || entry->kind == ONDA_RANGE) axis++;
    if (entry->kind == ONDA_REST) end = axis + x->rank - named;
    if (entry->kind == ONDA_LISTED) {
      end = axis + listed_rank(subscript->listed);
      *listed_axis = view.shape.rank;
    }
    for (; axis < end; axis++) onda_view_append(&view, x->size[axis], axis, 1);
  }
  for (; axis < x->rank; axis++) onda_view_append(&view, x->size[axis], axis, 1);
  bool only_listed = subscript->listed && subscript->count == 1;
  return only_listed ? x : onda_view(x, &view);
}

static OndaTensor *masked(OndaTensor *x, int axis, OndaTensor *mask) {
  if (mask->rank == 0 || memcmp(mask->size, x->size + axis, (size_t)mask->rank * sizeof(int64_t)) != 0)
    return onda_fail("the mask has shape %s, which does not match shape %s from dimension %d", ONDA_TEXT(mask->shape),
                     ONDA_TEXT(x->shape), axis + 1);
  OndaTensor *index = onda_flatten(onda_nonzero(onda_flatten(mask, 1, -1)), 1, -1);
  return onda_index_select(onda_flatten(x, axis + 1, axis + mask->rank), axis + 1, index);
}

OndaTensor *onda_index(OndaTensor *x, const OndaSubscript *subscript) {
  int axis = 0;
  OndaTensor *listed = subscript->listed;
  x = x ? slice(x, subscript, &axis) : NULL;
  if (!x || !listed) return x;
  if (listed->type == ONDA_BOOL) return masked(x, axis, listed);
  OndaView picked = {0}; // only for its shape: the indices' dimensions replace the indexed one
  for (int i = 0; i < x->rank; i++)
    for (int k = 0; k < (i == axis ? listed->rank : 1); k++)
      if (!onda_view_append(&picked, i == axis ? listed->size[k] : x->size[i], 0, 0)) return NULL;
  return onda_reshape(onda_index_select(x, axis + 1, onda_flatten(listed, 1, -1)), picked.shape);
}

// How far each element lies from the first.
static OndaTensor *element_offsets(const OndaTensor *x) {
  OndaTensor *offsets = onda_zeros(ONDA_INT64, ONDA_SCALAR);
  for (int axis = 0; axis < x->rank; axis++) {
    OndaTensor *steps = onda_scale(onda_arange(ONDA_INT64, 0, (double)x->size[axis] - 1, 1), (double)x->stride[axis]);
    offsets = onda_add(onda_unsqueeze(offsets, -1), steps);
  }
  return offsets;
}

static void write_listed(void *context, const OndaRun *runs, int64_t count) {
  const OndaTensor *x = context;
  for (int64_t i = 0; i < count; i++) {
    int64_t offset = ((const int64_t *)runs[0].data)[i * runs[0].step];
    onda_convert((OndaRun){onda_at(x, offset), x->type, 1}, onda_run_from(runs[1], i), 1);
  }
}

static bool check_distinct(OndaTensor *offsets) {
  OndaTensor *sorted = onda_sort(onda_flatten(offsets, 1, -1), 1, false).values;
  if (!sorted) return false;
  for (int64_t i = 1; i < sorted->size[0]; i++)
    if (*(int64_t *)onda_at(sorted, i) == *(int64_t *)onda_at(sorted, i - 1))
      return onda_fail("an index is listed twice, so the gradient would be wrong: use index_add");
  return true;
}

static bool assign_backward(OndaNode *node, OndaTensor *grad, OndaTensor **grads) {
  OndaSubscript subscript = *(OndaSubscript *)node->context;
  subscript.listed = node->saved[0];
  bool reused = onda_is_exclusive(grad); // so that a loop of assignments does not copy the whole tensor for each
  if (onda_needs(node, 1)) grads[1] = onda_clone(onda_index(grad, &subscript));
  if (!onda_needs(node, 0)) return true;
  grads[0] = reused ? grad : onda_clone(grad);
  return onda_assign(grads[0], &subscript, onda_number(0));
}

bool onda_assign(OndaTensor *x, const OndaSubscript *subscript, OndaTensor *value) {
  if (!x || !value) return false;
  OndaTensor *listed = subscript->listed;
  OndaTensor *target = onda_index(listed ? element_offsets(x) : onda_detach(x), subscript);
  if (!target) return false;
  if (onda_overlaps_itself(listed ? x : target))
    return onda_fail("this view of shape %s shows some elements more than once: write to a clone", ONDA_TEXT(x->shape));
  if (!onda_broadcasts_to(value->shape, target->shape))
    return onda_fail("the value has shape %s but its place has %s", ONDA_TEXT(value->shape), ONDA_TEXT(target->shape));
  if (onda_is_complex(value->type) && !onda_is_complex(x->type))
    return onda_fail("the value is complex but the tensor is %s", onda_type_names[x->type]);
  if (listed && listed->type != ONDA_BOOL && onda_tracks(value) && !check_distinct(target)) return false;

  OndaTensor *source = value->storage == x->storage ? onda_copy(value, value->type) : value;
  OndaRecord record = {assign_backward, ONDA_LIST(x, value), ONDA_LIST(listed), ONDA_CONTEXT(*subscript),
                       .second_order = true};
  if (!source || !onda_record_write(x, record)) return false;
  if (!listed) return onda_copy_into(target, source);
  return onda_loop(target->shape, (OndaTensor *[]){target, source}, 2, false, write_listed, x);
}
