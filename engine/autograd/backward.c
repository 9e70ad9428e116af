// Walking the graph from a result back to its leaves.
#include "autograd/autograd.h"
#include "core/loop.h"

#include <stdlib.h>
#include <string.h>

OndaBackward onda_backward_hook;

typedef struct {
  OndaNode **nodes; // each retained and marked as queued
  int64_t count, capacity;
} Queue;

static bool enqueue(Queue *queue, OndaNode *node) {
  if (queue->count == queue->capacity) {
    queue->capacity = queue->capacity ? 2 * queue->capacity : 64;
    OndaNode **grown = onda_scratch(queue->capacity, sizeof(OndaNode *));
    if (!grown) return false;
    if (queue->count) memcpy(grown, queue->nodes, (size_t)queue->count * sizeof(OndaNode *));
    queue->nodes = grown;
  }
  queue->nodes[queue->count++] = onda_retain(node);
  node->queued = true;
  return true;
}

static int latest_first(const void *a, const void *b) {
  int64_t first = (*(OndaNode *const *)a)->order, second = (*(OndaNode *const *)b)->order;
  return (first < second) - (first > second);
}

static bool check_saved(const OndaNode *node) {
  if (node->spent)
    return onda_fail("an earlier backward freed the values that %s saved: compute the result again, or pass "
                     "{retain_graph = true} the first time",
                     node->name);
  for (int i = 0; i < node->saved_count; i++)
    if (node->saved[i] && node->saved[i]->storage->version != node->versions[i])
      return onda_fail("a tensor of shape %s that %s needs for its gradient was written to in place: write to a clone",
                       ONDA_TEXT(node->saved[i]->shape), node->name);
  return true;
}

// Checking every node first means that these mistakes leave the leaves' gradients untouched. A backward inside
// another stops at the nodes that the outer one has queued: they are earlier, so their turn is still to come.
static bool collect(Queue *queue, OndaNode *root) {
  if (!enqueue(queue, root)) return false;
  for (int64_t i = 0; i < queue->count; i++) {
    const OndaNode *node = queue->nodes[i];
    if (!check_saved(node)) return false;
    for (int k = 0; k < node->input_count; k++) {
      OndaNode *input = node->inputs[k].node;
      if (input && !input->queued && !enqueue(queue, input)) return false;
    }
  }
  qsort(queue->nodes, (size_t)queue->count, sizeof(OndaNode *), latest_first);
  return true;
}

static OndaTensor *conform(OndaTensor *grad, const OndaEdge *edge) {
  if (onda_same_shape(grad->shape, edge->shape)) return grad->type == edge->type ? grad : onda_copy(grad, edge->type);
  if (onda_broadcasts_to(edge->shape, grad->shape)) return onda_sum_to(grad, edge->shape, edge->type);
  return onda_fail("the gradient has shape %s but its input has %s", ONDA_TEXT(grad->shape), ONDA_TEXT(edge->shape));
}

static bool deliver(const OndaEdge *edge, OndaTensor *grad) {
  grad = grad ? conform(grad, edge) : NULL;
  if (!grad) return false;
  OndaTensor *leaf = edge->leaf;
  if (leaf && !leaf->requires_grad) return true;
  if (leaf && !leaf->grad) return onda_set_grad(leaf, grad);
  if (leaf) {
    leaf->grad->storage->version++;
    return onda_add_into(leaf->grad, grad->storage == leaf->grad->storage ? onda_copy(grad, grad->type) : grad);
  }
  OndaNode *node = edge->node;
  if (!node->grad) {
    node->grad = onda_retain(grad);
    return true;
  }
  if (node->owns_grad) return onda_add_into(node->grad, grad);
  // The first gradient may be shared with other nodes, so the sum needs a tensor of its own.
  OndaTensor *sum = onda_empty(edge->type, edge->shape);
  if (!sum || !onda_map_into(sum, ONDA_ADD, edge->type, (OndaTensor *[]){node->grad, grad}, 2)) return false;
  onda_release(node->grad);
  node->grad = onda_retain(sum);
  node->owns_grad = true;
  return true;
}

static void free_saved(OndaNode *node) {
  for (int i = 0; i < node->saved_count; i++) {
    node->spent = node->spent || node->saved[i];
    onda_release(node->saved[i]);
    node->saved[i] = NULL;
  }
  node->spent = node->spent || node->resource;
  onda_release(node->resource);
  node->resource = NULL;
}

static bool run_node(OndaNode *node) {
  if (onda_interrupt_pending()) return onda_fail("interrupted");
  OndaTensor **grads = onda_scratch(node->input_count, sizeof(OndaTensor *));
  if (!grads || !check_saved(node)) return false;
  memset(grads, 0, (size_t)node->input_count * sizeof(OndaTensor *));
  bool ok = (onda_backward_hook ? onda_backward_hook : node->backward)(node, node->grad, grads);
  for (int i = 0; ok && i < node->input_count; i++) ok = !onda_needs(node, i) || deliver(&node->inputs[i], grads[i]);
  if (!ok && !onda_interrupt_pending()) onda_set_error("in the gradient of %s: %s", node->name, onda_error());
  return ok;
}

static bool run_graph(const OndaEdge *root, OndaTensor *seed, bool retain_graph) {
  Queue queue = {0};
  bool ok = collect(&queue, root->node) && deliver(root, seed);
  for (int64_t i = 0; i < queue.count; i++) {
    OndaNode *node = queue.nodes[i];
    OndaScope scope = onda_scope_open();
    ok = ok && run_node(node);
    onda_scope_close(scope);
    if (ok && !retain_graph) free_saved(node);
    onda_release(node->grad);
    node->grad = NULL;
    node->queued = node->owns_grad = false;
    onda_release(node);
  }
  return ok;
}

bool onda_backward(OndaTensor *root, OndaTensor *seed, bool retain_graph) {
  if (!root) return false;
  if (root->node && root->node->queued) return onda_fail("another backward is already running through this result");
  if (!root->requires_grad)
    return onda_fail("this result does not depend on any tensor that requires grad (or was computed in no_grad)");
  if (!seed && (onda_numel(root) != 1 || onda_is_complex(root->type)))
    return onda_fail("the result is %s %s, not one real number: reduce it with sum or mean, or pass a gradient",
                     onda_type_names[root->type], ONDA_TEXT(root->shape));
  if (seed && !onda_same_shape(seed->shape, root->shape))
    return onda_fail("the gradient has shape %s but the result has %s", ONDA_TEXT(seed->shape), ONDA_TEXT(root->shape));
  if (root->epoch >= 0 && root->epoch != root->storage->epoch)
    return onda_fail("this view was taken before its base was assigned to: take the view again");

  OndaEdge edge = {root->node, root->node ? NULL : root, root->shape, root->type};
  seed = seed ? onda_copy(seed, root->type) : onda_full(root->type, root->shape, 1);
  bool was_enabled = onda_set_grad_enabled(false);
  bool ok = edge.node ? run_graph(&edge, seed, retain_graph) : deliver(&edge, seed);
  onda_set_grad_enabled(was_enabled);
  return ok;
}
