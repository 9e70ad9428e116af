// Walking the graph from results back to its leaves, or to chosen tensors.
#include "autograd/pass.h"
#include "core/deferred.h"
#include "core/loop.h"

#include <stdlib.h>
#include <string.h>

typedef struct {
  OndaEdge edge;
  OndaTotal total;
} Target;

typedef struct OndaPass {
  OndaPassOptions options;
  Target *targets; // sorted and distinct. NULL stands for every leaf, with its `grad` as the total.
  int64_t target_count;
  int64_t floor;    // nodes before this order lead to no target
  OndaNode **nodes; // each retained, and marked with this pass
  int64_t count, capacity;
} Pass;

static OndaEdge edge_to(OndaTensor *x) {
  return (OndaEdge){x->node, x->requires_grad && !x->node ? x : NULL, x->shape, x->type};
}

static uintptr_t key_of(const OndaEdge *edge) { return edge->node ? (uintptr_t)edge->node : (uintptr_t)edge->leaf; }

static int by_key(const void *a, const void *b) { return (key_of(a) > key_of(b)) - (key_of(a) < key_of(b)); }

static Target *find_target(const Pass *pass, const OndaEdge *edge) {
  return pass->targets ? bsearch(edge, pass->targets, (size_t)pass->target_count, sizeof(Target), by_key) : NULL;
}

// Sorts the targets, and keeps one of each.
static void settle_targets(Pass *pass) {
  qsort(pass->targets, (size_t)pass->target_count, sizeof(Target), by_key);
  int64_t kept = 0;
  for (int64_t i = 0; i < pass->target_count; i++)
    if (kept == 0 || by_key(&pass->targets[kept - 1], &pass->targets[i])) pass->targets[kept++] = pass->targets[i];
  pass->target_count = kept;
}

// A backward inside another stops at the nodes that the outer one has queued: their turn is still to come.
static bool follow(Pass *pass, const OndaEdge *edge) {
  OndaNode *node = edge->node;
  if (!node || node->pass == pass || node->order < pass->floor) return true;
  if ((pass->options.partial || node->pass) && find_target(pass, edge)) return true;
  if (node->pass) return !pass->targets || onda_fail("another backward is already running through %s", node->name);
  if (pass->count == pass->capacity) {
    pass->capacity = pass->capacity ? 2 * pass->capacity : 64;
    OndaNode **grown = onda_scratch(pass->capacity, sizeof(OndaNode *));
    if (!grown) return false;
    if (pass->count) memcpy(grown, pass->nodes, (size_t)pass->count * sizeof(OndaNode *));
    pass->nodes = grown;
  }
  pass->nodes[pass->count++] = onda_retain(node);
  node->pass = pass;
  return true;
}

static int latest_first(const void *a, const void *b) {
  int64_t first = (*(OndaNode *const *)a)->order, second = (*(OndaNode *const *)b)->order;
  return (first < second) - (first > second);
}

static bool collect(Pass *pass, OndaList roots) {
  for (int i = 0; i < roots.count; i++) {
    OndaEdge edge = edge_to(roots.items[i]);
    if (!follow(pass, &edge)) return false;
  }
  for (int64_t i = 0; i < pass->count; i++)
    for (int k = 0; k < pass->nodes[i]->input_count; k++)
      if (!follow(pass, &pass->nodes[i]->inputs[k])) return false;
  if (pass->count) qsort(pass->nodes, (size_t)pass->count, sizeof(OndaNode *), latest_first);
  return true;
}

static bool is_wanted(const Pass *pass, const OndaEdge *edge) {
  if (edge->node && edge->node->pass == pass && edge->node->useful) return true;
  if (pass->targets) return key_of(edge) && find_target(pass, edge);
  return edge->node ? edge->node->pass != pass : edge->leaf && edge->leaf->requires_grad;
}

// Checking every node first means that a mistake leaves the leaves' gradients untouched.
static bool plan(Pass *pass) {
  for (int64_t i = pass->count - 1; i >= 0; i--) {
    OndaNode *node = pass->nodes[i];
    node->useful = false;
    for (int k = 0; k < node->input_count; k++) {
      node->inputs[k].wanted = is_wanted(pass, &node->inputs[k]);
      node->useful = node->useful || node->inputs[k].wanted;
    }
  }
  for (int64_t i = 0; i < pass->count; i++)
    if (pass->nodes[i]->useful && !onda_check_node(pass->nodes[i], pass->options.create_graph)) return false;
  return true;
}

// A script may hold the leaf's `grad`, and sees it grow in place. One with a history of its own is left as it is.
static bool add_to_leaf(const OndaEdge *edge, const OndaNode *from, OndaTensor *grad) {
  OndaTensor *leaf = edge->leaf;
  if (!leaf) return true;
  OndaTotal total = {leaf->grad, leaf->grad && !leaf->grad->node && !onda_grad_enabled()};
  if (total.owned && !onda_before_write(total.sum)) return false;
  if (total.owned) total.sum->storage->version++;
  bool ok = onda_accumulate(&total, edge, from, grad);
  if (ok && !total.owned && total.sum != leaf->grad) {
    OndaTensor *shared = total.sum;
    total.sum = onda_retain(onda_recorded_copy(shared, shared->type));
    onda_release(shared);
    ok = total.sum;
  }
  leaf->grad = total.sum;
  return ok;
}

static bool deliver(const Pass *pass, const OndaEdge *edge, const OndaNode *from, OndaTensor *grad) {
  if (pass->targets && (!edge->node || edge->node->pass != pass))
    return onda_accumulate(&find_target(pass, edge)->total, edge, from, grad);
  return edge->node ? onda_accumulate(&edge->node->total, edge, from, grad) : add_to_leaf(edge, from, grad);
}

static bool evaluate_operands(OndaNode *node) {
  for (int i = 0; i < onda_kept_count(node); i++)
    if (node->saved[i] && !onda_evaluate(node->saved[i])) return false;
  return onda_evaluate(node->total.sum);
}

static bool run_node(const Pass *pass, OndaNode *node) {
  if (onda_interrupt_pending()) return onda_fail("interrupted");
  OndaTensor **grads = onda_scratch(node->input_count, sizeof(OndaTensor *));
  if (!grads || !onda_check_node(node, pass->options.create_graph)) return false;
  memset(grads, 0, (size_t)node->input_count * sizeof(OndaTensor *));
  OndaCaller outer = onda_caller;
  onda_caller = (OndaCaller){node->name, node->origin};
  bool deferred = onda_defers;
  onda_defers = node->defers && !onda_backward_hook;
  bool ok = (onda_defers || evaluate_operands(node)) &&
            (onda_backward_hook ? onda_backward_hook : onda_run_rule)(node, node->total.sum, grads);
  for (int i = 0; ok && i < node->input_count; i++)
    ok = !onda_needs(node, i) || deliver(pass, &node->inputs[i], node, grads[i]);
  onda_caller = outer;
  onda_defers = deferred;
  if (!ok && !onda_interrupt_pending()) onda_set_error("in the gradient of %s: %s", node->name, onda_error());
  return ok;
}

static void leave(OndaNode *node) {
  onda_release(node->total.sum);
  node->total = (OndaTotal){0};
  node->pass = NULL;
  onda_release(node);
}

static bool check_root(const OndaTensor *root, const OndaTensor *seed) {
  if (!root) return false;
  if (!seed && (onda_numel(root) != 1 || onda_is_complex(root->type)))
    return onda_fail("the result is %s %s, not one real number: reduce it with sum or mean, or pass a gradient",
                     onda_type_names[root->type], ONDA_TEXT(root->shape));
  if (seed && !onda_same_shape(seed->shape, root->shape))
    return onda_fail("the gradient has shape %s but the result has %s", ONDA_TEXT(seed->shape), ONDA_TEXT(root->shape));
  if (root->epoch >= 0 && root->epoch != root->storage->epoch)
    return onda_fail("this view was taken before its base was assigned to: take the view again");
  return true;
}

static bool sow(const Pass *pass, OndaTensor *root, OndaTensor *seed) {
  OndaEdge edge = edge_to(root);
  if (!is_wanted(pass, &edge)) return true;
  return deliver(pass, &edge, NULL,
                 seed ? onda_recorded_copy(seed, root->type) : onda_full(root->type, root->shape, 1));
}

static bool run(Pass *pass, OndaList roots, OndaList seeds) {
  for (int i = 0; i < roots.count; i++)
    if (!check_root(roots.items[i], seeds.items[i])) return false;
  bool was_enabled = onda_set_grad_enabled(pass->options.create_graph), ok = collect(pass, roots) && plan(pass);
  for (int i = 0; ok && i < roots.count; i++) ok = sow(pass, roots.items[i], seeds.items[i]);
  for (int64_t i = 0; i < pass->count; i++) {
    OndaNode *node = pass->nodes[i];
    Target *target = find_target(pass, &(OndaEdge){node});
    if (target) target->total.sum = onda_retain(node->total.sum);
    if (ok && node->useful && node->total.sum) {
      OndaScope scope = onda_scope_open();
      ok = run_node(pass, node);
      onda_scope_close(scope);
      if (ok && !pass->options.retain_graph) onda_free_saved(node);
    }
    leave(node);
  }
  onda_set_grad_enabled(was_enabled);
  return ok;
}

bool onda_backward(OndaTensor *root, OndaTensor *seed, OndaPassOptions options) {
  if (!root) return false;
  if (root->node && root->node->pass) return onda_fail("another backward is already running through this result");
  if (!root->requires_grad)
    return onda_fail("this result does not depend on any tensor that requires grad (or was computed in no_grad)");
  return run(&(Pass){options}, ONDA_LIST(root), ONDA_LIST(seed));
}

bool onda_gradients(OndaList roots, OndaList seeds, OndaList targets, OndaPassOptions options, OndaTensor **grads) {
  Pass pass = {options, onda_scratch(targets.count, sizeof(Target)), targets.count, INT64_MAX};
  if (!pass.targets) return false;
  for (int i = 0; i < targets.count; i++) {
    OndaTensor *x = targets.items[i];
    if (!x->requires_grad)
      return onda_fail("input %d does not require grad: call requires_grad on it before computing the output", i + 1);
    pass.targets[i] = (Target){edge_to(x)};
    pass.floor = onda_least(pass.floor, x->node ? x->node->order : 0);
  }
  settle_targets(&pass);
  bool ok = run(&pass, roots, seeds), was_enabled = onda_set_grad_enabled(options.create_graph);
  for (int i = 0; ok && i < targets.count; i++) {
    OndaEdge edge = edge_to(targets.items[i]);
    const Target *target = find_target(&pass, &edge);
    OndaTensor *sum = target ? target->total.sum : NULL;
    grads[i] = sum ? onda_recorded_copy(sum, sum->type) : NULL;
    ok = !sum || grads[i];
  }
  onda_set_grad_enabled(was_enabled);
  for (int64_t i = 0; i < pass.target_count; i++) onda_release(pass.targets[i].total.sum);
  return ok;
}

static OndaTensor *placeholder(const OndaEdge *edge) {
  OndaTensor *values = onda_zeros(edge->type, ONDA_SCALAR);
  if (!values) return NULL;
  values->shape = edge->shape; // its strides are all 0
  return onda_stand_in(edge, values);
}

OndaList onda_cut_history(OndaTensor *root, int64_t first) {
  Pass pass = {.floor = first};
  bool ok = collect(&pass, ONDA_LIST(root));
  int64_t edges = 1;
  for (int64_t i = 0; i < pass.count; i++) edges += pass.nodes[i]->input_count;
  pass.targets = ok ? onda_scratch(edges, sizeof(Target)) : NULL;
  OndaTensor **sources = pass.targets ? onda_scratch(edges, sizeof(OndaTensor *)) : NULL;
  for (int64_t i = 0; sources && i < pass.count; i++) {
    for (int k = 0; k < pass.nodes[i]->input_count; k++) {
      const OndaEdge *edge = &pass.nodes[i]->inputs[k];
      if (edge->node ? edge->node->pass != &pass : edge->leaf != NULL) pass.targets[pass.target_count++].edge = *edge;
    }
  }
  if (sources) settle_targets(&pass);
  for (int64_t i = 0; sources && i < pass.target_count; i++)
    if (!(sources[i] = placeholder(&pass.targets[i].edge))) sources = NULL;
  for (int64_t i = 0; i < pass.count; i++) {
    onda_free_saved(pass.nodes[i]);
    leave(pass.nodes[i]);
  }
  return (OndaList){sources, (int)pass.target_count};
}
