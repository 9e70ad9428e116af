// Recording the graph.
#include "autograd/pass.h"
#include "core/deferred.h"
#include "core/loop.h"

#include <string.h>

OndaCaller onda_caller = {"an op", 0};

static bool enabled = true;
static int64_t next_order;

int64_t onda_next_order(void) { return next_order; }

bool onda_set_grad_enabled(bool on) {
  bool earlier = enabled;
  enabled = on;
  return earlier;
}

bool onda_grad_enabled(void) { return enabled; }

bool onda_tracks(const OndaTensor *x) { return enabled && x && x->requires_grad; }

void onda_free_saved(OndaNode *node) {
  for (int i = 0; i < onda_kept_count(node); i++) {
    node->spent = node->spent || node->saved[i];
    onda_release(node->saved[i]);
    node->saved[i] = NULL;
  }
  node->spent = node->spent || node->resource;
  onda_release(node->resource);
  node->resource = NULL;
}

static void destroy_node(void *object) {
  OndaNode *node = object;
  for (int i = 0; i < node->input_count; i++) {
    onda_release(node->inputs[i].node);
    onda_release(node->inputs[i].leaf);
  }
  onda_free_saved(node);
}

// Sets *any when an input needs a gradient. Fails for a view whose history no longer describes its elements.
static bool survey(OndaList inputs, bool *any) {
  *any = false;
  for (int i = 0; enabled && i < inputs.count; i++) {
    const OndaTensor *x = inputs.items[i];
    if (!x) continue;
    if (x->epoch >= 0 && x->epoch != x->storage->epoch)
      return onda_fail("a view of shape %s was taken before its base was assigned to, so its gradient would be "
                       "wrong: take the view again",
                       ONDA_TEXT(x->shape));
    *any = *any || x->requires_grad;
  }
  return true;
}

static int source_of(const OndaTensor *saved, OndaList inputs, const OndaTensor *out) {
  for (int i = 0; i < inputs.count; i++)
    if (inputs.items[i] == saved) return i;
  return saved == out ? inputs.count : -1;
}

static OndaNode *new_node(const OndaTensor *out, OndaRecord record) {
  size_t inputs = (size_t)record.inputs.count, kept = (size_t)record.saved.count + (record.composed ? inputs : 0);
  size_t bytes = sizeof(OndaNode) + inputs * sizeof(OndaEdge) + kept * (sizeof(OndaTensor *) + sizeof(OndaSavedAs));
  OndaNode *node = onda_object_new(bytes, record.context_bytes, destroy_node);
  if (!node) return NULL;
  node->backward = record.backward;
  node->composed = record.composed;
  node->scatter = record.scatter;
  node->second_order = record.second_order;
  node->defers = onda_defers;
  node->name = onda_caller.name;
  node->origin = onda_caller.origin;
  node->order = next_order++;
  node->input_count = record.inputs.count;
  node->saved_count = record.saved.count;
  node->inputs = (OndaEdge *)(node + 1);
  node->saved = (OndaTensor **)(node->inputs + inputs);
  node->saved_as = (OndaSavedAs *)(node->saved + kept);
  node->context = node->saved_as + kept;
  node->resource = onda_retain(record.resource);
  if (record.context) memcpy(node->context, record.context, record.context_bytes);

  for (size_t i = 0; i < inputs; i++) {
    OndaTensor *x = record.inputs.items[i];
    if (!x) continue;
    node->inputs[i] = (OndaEdge){.node = onda_retain(x->node), .shape = x->shape, .type = x->type};
    if (x->requires_grad && !x->node) node->inputs[i].leaf = onda_retain(x);
  }
  for (int i = 0; i < (int)kept; i++) {
    OndaTensor *x = i < record.saved.count ? record.saved.items[i] : record.inputs.items[i - record.saved.count];
    if (!x) continue;
    // An alias, since a node that held its own output would never be freed.
    node->saved[i] = onda_retain(onda_detach(x));
    if (!node->saved[i]) return NULL;
    onda_keep(x);
    node->saved_as[i] = (OndaSavedAs){x->storage->version, source_of(x, record.inputs, out)};
  }
  return node;
}

static bool attach(OndaTensor *x, OndaRecord record) {
  OndaNode *node = onda_retain(new_node(x, record));
  if (!node) return false;
  onda_release(x->node);
  x->node = node;
  x->requires_grad = true;
  return true;
}

OndaTensor *onda_record(OndaTensor *out, OndaRecord record) {
  bool any = false;
  if (!out || !survey(record.inputs, &any)) return NULL;
  return !any || !onda_is_inexact(out->type) || attach(out, record) ? out : NULL;
}

bool onda_record_write(OndaTensor *target, OndaRecord record) {
  bool any = false;
  if (!survey(record.inputs, &any) || !onda_before_write(target)) return false;
  if (any && onda_is_inexact(target->type)) {
    if (target->requires_grad && !target->node)
      return onda_fail("cannot write to a leaf that requires grad: do it inside onda.no_grad, or write to a clone");
    if (target->is_view)
      return onda_fail("cannot follow gradients through a write to a view: assign to its base in one step, as in "
                       "x[{i, j}] = value, or write to a clone");
    if (!attach(target, record)) return false;
    target->epoch = ++target->storage->epoch;
  }
  target->storage->version++;
  return true;
}

bool onda_pass_backward(OndaNode *node, OndaTensor *grad, OndaTensor **grads) {
  for (int i = 0; i < node->input_count; i++) grads[i] = grad;
  return true;
}

// A pass refuses the barred inputs before it runs any rule, and knows such a node by this function.
bool onda_barred_backward(OndaNode *node, OndaTensor *grad, OndaTensor **grads) {
  grads[0] = grad;
  return true;
}

OndaTensor *onda_bar(OndaTensor *out, OndaList read) {
  OndaTensor **inputs = out ? onda_scratch(read.count + 1, sizeof(OndaTensor *)) : NULL;
  if (!inputs) return NULL;
  inputs[0] = out;
  memcpy(inputs + 1, read.items, (size_t)read.count * sizeof(OndaTensor *));
  return onda_record(onda_copy(out, out->type),
                     (OndaRecord){onda_barred_backward, {inputs, read.count + 1}, .second_order = true});
}

OndaTensor *onda_stand_in(const OndaEdge *edge, OndaTensor *values) {
  if (!edge->node) return edge->leaf ? onda_hold(edge->leaf) : values;
  OndaTensor *x = onda_detach(values);
  if (!x) return NULL;
  x->node = onda_retain(edge->node);
  x->requires_grad = true;
  return x;
}

OndaTensor *onda_detach(OndaTensor *x) {
  OndaTensor *alias = onda_alias_as_it_is(x);
  if (alias) alias->epoch = -1;
  return alias;
}

bool onda_set_requires_grad(OndaTensor *x, bool required) {
  if (required && !onda_is_inexact(x->type))
    return onda_fail("only floating and complex tensors have gradients, not %s", onda_type_names[x->type]);
  if (!required && x->node) return onda_fail("this tensor was computed from others: use detach");
  x->requires_grad = required;
  return true;
}

bool onda_set_grad(OndaTensor *x, OndaTensor *grad) {
  if (grad && (grad->type != x->type || !onda_same_shape(grad->shape, x->shape)))
    return onda_fail("the gradient is %s %s but the tensor is %s %s", onda_type_names[grad->type],
                     ONDA_TEXT(grad->shape), onda_type_names[x->type], ONDA_TEXT(x->shape));
  // A copy, because backward adds to it in place.
  OndaTensor *own = grad ? onda_retain(onda_copy(grad, x->type)) : NULL;
  if (grad && !own) return false;
  onda_release(x->grad);
  x->grad = own;
  return true;
}
