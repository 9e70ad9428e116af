// Views: other layouts of the same elements. One description serves them all.
#include "ops/ops.h"

#include <stdlib.h>

bool onda_place(const OndaTensor *x, int axis, int64_t index, int64_t *place) {
  int64_t size = x->size[axis];
  *place = index > 0 ? index - 1 : size + index;
  if (index != 0 && *place >= 0 && *place < size) return true;
  return onda_fail("index %" PRId64 " is out of range for dimension %d of shape %s: use 1 to %" PRId64
                   ", or -1 to -%" PRId64 " from the end",
                   index, axis + 1, ONDA_TEXT(x->shape), size, size);
}

bool onda_axes(const OndaTensor *x, OndaShape dims, bool chosen[ONDA_MAX_RANK]) {
  if (!x) return false;
  for (int axis = 0; axis < ONDA_MAX_RANK; axis++) chosen[axis] = dims.rank == 0;
  for (int i = 0, axis = 0; i < dims.rank; i++) {
    if (!onda_axis(x, dims.size[i], &axis)) return false;
    if (chosen[axis]) return onda_fail("dims %s name dimension %d twice", ONDA_TEXT(dims), axis + 1);
    chosen[axis] = true;
  }
  return true;
}

bool onda_view_append(OndaView *view, int64_t size, int source, int64_t step) {
  if (view->shape.rank == ONDA_MAX_RANK) return onda_fail("a tensor has at most %d dimensions", ONDA_MAX_RANK);
  view->source[view->shape.rank] = source;
  view->step[view->shape.rank] = size > 1 ? step : 0;
  view->shape.size[view->shape.rank++] = size;
  return true;
}

static OndaView whole(const OndaTensor *x) {
  OndaView view = {0};
  for (int axis = 0; axis < x->rank; axis++) onda_view_append(&view, x->size[axis], axis, 1);
  return view;
}

static OndaTensor *lay_out(OndaTensor *x, const OndaView *view) {
  OndaTensor *out = onda_check_shape(view->shape) ? onda_alias(x) : NULL;
  if (!out) return NULL;
  if (onda_count(view->shape) > 0)
    for (int axis = 0; axis < x->rank; axis++) out->data = onda_at(out, view->start[axis] * x->stride[axis]);
  out->shape = view->shape;
  for (int i = 0; i < out->rank; i++) out->stride[i] = view->step[i] ? view->step[i] * x->stride[view->source[i]] : 0;
  return out;
}

// A view that shows every element once has a view as its inverse.
static bool invert(const OndaView *view, OndaShape base, OndaView *inverse) {
  *inverse = (OndaView){.shape = base};
  for (int i = 0; i < view->shape.rank; i++) {
    int64_t size = view->shape.size[i], step = view->step[i];
    if (size == 1) continue;
    if (llabs(step) != 1 || size != base.size[view->source[i]]) return false;
    inverse->source[view->source[i]] = i;
    inverse->step[view->source[i]] = step;
    inverse->start[i] = step < 0 ? size - 1 : 0;
  }
  return onda_count(view->shape) == onda_count(base);
}

static bool inverse_backward(OndaNode *node, OndaTensor *grad, OndaTensor **grads) {
  grads[0] = onda_view(grad, node->context);
  return true;
}

static bool scattered_backward(OndaNode *node, OndaTensor *grad, OndaTensor **grads) {
  grads[0] = grad;
  if (onda_needs(node, 1)) grads[1] = onda_view(grad, node->context);
  return true;
}

static bool scatter_view(const OndaNode *node, OndaTensor *total, OndaTensor *part) {
  const OndaView *view = node->context;
  OndaRecord record = {scattered_backward, ONDA_LIST(total, part), ONDA_CONTEXT(*view), .second_order = true};
  return onda_add_into(lay_out(total, view), part) && onda_record(total, record);
}

OndaTensor *onda_view(OndaTensor *x, const OndaView *view) {
  OndaView inverse;
  OndaTensor *out = lay_out(x, view);
  OndaRecord record = {onda_pass_backward, ONDA_LIST(x), ONDA_CONTEXT(*view), .second_order = true};
  if (out && onda_tracks(x) && invert(view, x->shape, &inverse)) {
    record.backward = inverse_backward;
    record.context = &inverse;
  } else {
    record.scatter = scatter_view;
  }
  return onda_record(out, record);
}

OndaTensor *onda_narrow(OndaTensor *x, int64_t dim, int64_t first, int64_t length) {
  int axis = 0;
  if (!onda_axis(x, dim, &axis)) return NULL;
  OndaView view = whole(x);
  bool empty_at_end = length == 0 && first == x->size[axis] + 1;
  if (!empty_at_end && !onda_place(x, axis, first, &view.start[axis])) return NULL;
  if (length < 0 || length > x->size[axis] - view.start[axis])
    return onda_fail("%" PRId64 " elements from index %" PRId64 " do not fit in dimension %d of shape %s", length,
                     first, axis + 1, ONDA_TEXT(x->shape));
  view.shape.size[axis] = length;
  return onda_view(x, &view);
}

OndaTensor *onda_select(OndaTensor *x, int64_t dim, int64_t index) {
  int axis = 0;
  OndaView view = {0};
  if (!onda_axis(x, dim, &axis) || !onda_place(x, axis, index, &view.start[axis])) return NULL;
  for (int i = 0; i < x->rank; i++)
    if (i != axis) onda_view_append(&view, x->size[i], i, 1);
  return onda_view(x, &view);
}

OndaTensor *onda_permute(OndaTensor *x, OndaShape dims) {
  bool chosen[ONDA_MAX_RANK];
  if (!onda_axes(x, dims, chosen)) return NULL;
  if (dims.rank != x->rank)
    return onda_fail("dims %s must name every dimension of shape %s", ONDA_TEXT(dims), ONDA_TEXT(x->shape));
  OndaView view = {0};
  for (int i = 0, axis = 0; i < dims.rank && onda_axis(x, dims.size[i], &axis); i++)
    onda_view_append(&view, x->size[axis], axis, 1);
  return onda_view(x, &view);
}

OndaTensor *onda_transpose(OndaTensor *x, int64_t first, int64_t second) {
  int a = 0, b = 0;
  if (!onda_axis(x, first, &a) || !onda_axis(x, second, &b)) return NULL;
  OndaShape dims = {.rank = x->rank};
  for (int i = 0; i < x->rank; i++) dims.size[i] = 1 + (i == a ? b : i == b ? a : i);
  return onda_permute(x, dims);
}

OndaTensor *onda_expand(OndaTensor *x, OndaShape shape) {
  if (!x) return NULL;
  int added = shape.rank - x->rank;
  for (int i = added; added >= 0 && i < shape.rank; i++)
    if (shape.size[i] == -1) shape.size[i] = x->size[i - added];
  if (!onda_broadcasts_to(x->shape, shape))
    return onda_fail("shape %s does not broadcast to %s", ONDA_TEXT(x->shape), ONDA_TEXT(shape));
  OndaView view = {0};
  for (int i = 0; i < shape.rank; i++)
    onda_view_append(&view, shape.size[i], i - added, i >= added && x->size[i - added] > 1);
  return onda_view(x, &view);
}

OndaTensor *onda_unfold(OndaTensor *x, int64_t dim, int64_t size, int64_t step) {
  int axis = 0;
  if (!onda_axis(x, dim, &axis)) return NULL;
  if (size < 1 || step < 1) return onda_fail("size and step must be at least 1");
  if (size > x->size[axis])
    return onda_fail("size %" PRId64 " is more than dimension %d of shape %s", size, axis + 1, ONDA_TEXT(x->shape));
  OndaView view = whole(x);
  view.shape.size[axis] = (x->size[axis] - size) / step + 1;
  view.step[axis] = view.shape.size[axis] > 1 ? step : 0;
  return onda_view_append(&view, size, axis, 1) ? onda_view(x, &view) : NULL;
}

OndaTensor *onda_squeeze(OndaTensor *x, OndaShape dims) {
  bool chosen[ONDA_MAX_RANK];
  if (!onda_axes(x, dims, chosen)) return NULL;
  OndaView view = {0};
  for (int axis = 0; axis < x->rank; axis++)
    if (!chosen[axis] || x->size[axis] != 1) onda_view_append(&view, x->size[axis], axis, 1);
  return onda_view(x, &view);
}

OndaTensor *onda_unsqueeze(OndaTensor *x, int64_t dim) {
  if (!x) return NULL;
  int rank = x->rank + 1;
  if (dim == 0 || dim > rank || dim < -rank)
    return onda_fail("dim %" PRId64 " is out of range for a new dimension of shape %s: use 1 to %d, or -1 to -%d from "
                     "the end",
                     dim, ONDA_TEXT(x->shape), rank, rank);
  int64_t at = dim > 0 ? dim - 1 : rank + dim;
  OndaView view = {0};
  for (int i = 0; i < rank; i++) {
    int axis = i < at ? i : i - 1;
    if (!onda_view_append(&view, i == at ? 1 : x->size[axis], axis, 1)) return NULL;
  }
  return onda_view(x, &view);
}

OndaTensor *onda_flip(OndaTensor *x, OndaShape dims) {
  bool chosen[ONDA_MAX_RANK];
  if (!onda_axes(x, dims, chosen)) return NULL;
  OndaView view = whole(x);
  for (int axis = 0; axis < x->rank; axis++) {
    if (!chosen[axis]) continue;
    view.start[axis] = x->size[axis] - 1;
    view.step[axis] = -view.step[axis];
  }
  return onda_clone(onda_view(x, &view));
}
