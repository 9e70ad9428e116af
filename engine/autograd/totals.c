// Adding up the gradients that reach a tensor.
#include "autograd/pass.h"
#include "core/deferred.h"
#include "core/loop.h"

bool onda_is_exclusive(const OndaTensor *x) {
  return x->object.references == 1 && x->storage->object.references == 1 && x->data && !x->storage->foreign &&
         !x->is_view && onda_is_dense(x);
}

static OndaTensor *passing(OndaTensor *out, OndaList inputs) {
  return onda_record(out, (OndaRecord){onda_pass_backward, inputs, .second_order = true});
}

OndaTensor *onda_recorded_copy(OndaTensor *x, OndaType type) { return passing(onda_copy(x, type), ONDA_LIST(x)); }

static bool sum_backward(OndaNode *node, OndaTensor *grad, OndaTensor **grads) {
  OndaTensor *spread = onda_empty(grad->type, node->inputs[0].shape);
  grads[0] = onda_copy_into(spread, grad) ? passing(spread, ONDA_LIST(grad)) : NULL;
  return true;
}

static OndaTensor *conform(OndaTensor *grad, const OndaEdge *edge) {
  if (onda_same_shape(grad->shape, edge->shape))
    return grad->type == edge->type ? grad : onda_recorded_copy(grad, edge->type);
  if (!onda_broadcasts_to(edge->shape, grad->shape))
    return onda_fail("the gradient has shape %s but its input has %s", ONDA_TEXT(grad->shape), ONDA_TEXT(edge->shape));
  return onda_record(onda_sum_to(grad, edge->shape, edge->type),
                     (OndaRecord){sum_backward, ONDA_LIST(grad), .second_order = true});
}

static bool replace(OndaTotal *total, OndaTensor *sum, bool owned) {
  if (!sum) return false;
  onda_release(total->sum);
  *total = (OndaTotal){onda_retain(sum), owned};
  return true;
}

bool onda_accumulate(OndaTotal *total, const OndaEdge *edge, const OndaNode *from, OndaTensor *grad) {
  if (!grad) return false;
  OndaTensor *sum = total->sum;
  bool owned = sum && (total->owned || onda_is_exclusive(sum));
  if (owned && grad->storage == sum->storage && !(grad = onda_recorded_copy(grad, grad->type))) return false;
  if (from && from->scatter) {
    if (!owned && !replace(total, sum ? onda_recorded_copy(sum, sum->type) : onda_zeros(edge->type, edge->shape), true))
      return false;
    return from->scatter(from, total->sum, grad);
  }
  grad = conform(grad, edge);
  if (!grad || !sum) return replace(total, grad, false);
  if (owned) return onda_add_into(sum, grad) && passing(sum, ONDA_LIST(sum, grad));
  // The first gradient may be shared with other nodes, so the sum needs a tensor of its own.
  OndaList terms = ONDA_LIST(sum, grad);
  if (onda_may_defer(edge->shape, terms.items, 2))
    return replace(total, passing(onda_defer_map(ONDA_ADD, edge->type, edge->type, edge->shape, terms.items, 2), terms),
                   false);
  OndaTensor *both = onda_empty(edge->type, edge->shape);
  return both && onda_map_into(both, ONDA_ADD, edge->type, terms.items, 2) &&
         replace(total, passing(both, terms), true);
}
