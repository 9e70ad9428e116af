// Reverse-mode differentiation, recorded as ops run.
//
// For a real loss L and a complex z = x + iy, the gradient is dL/dx + i dL/dy, as in PyTorch.
//
// Second derivatives come from recording the backward pass itself. An op offers them in one of two ways, and
// otherwise refuses by name: its rule is `second_order`, or it has a `composed` form.
#pragma once

#include "core/tensor.h"

typedef struct OndaNode OndaNode;

// Sets grads[i] for each input that `onda_needs`, and returns false on failure. A gradient may have a shape
// that its input was broadcast to, and any inexact type: it is summed down and converted afterwards.
// Leaving one NULL is a failure too, so `grads[0] = onda_mul(...)` needs no check of its own.
typedef bool (*OndaBackward)(OndaNode *node, OndaTensor *grad, OndaTensor **grads);

// A fused op's result, computed again from its inputs by ops that have second derivatives.
typedef OndaTensor *(*OndaComposed)(const OndaNode *node, OndaTensor *const *inputs);

// For an op that picks some elements of its one input: adds `part`, the result's gradient, to those elements of
// `total`, in place and recorded. So a slice costs its own size in backward, and not that of its base.
typedef bool (*OndaScatter)(const OndaNode *node, OndaTensor *total, OndaTensor *part);

typedef struct {
  OndaNode *node;   // what computed the input, or
  OndaTensor *leaf; // the input itself; both are NULL when it needs no gradient
  OndaShape shape;
  OndaType type;
  bool wanted; // by the pass that is running
} OndaEdge;

// The gradients that have reached one tensor so far.
typedef struct {
  OndaTensor *sum;
  bool owned; // nothing else sees `sum`, so it may be added to in place
} OndaTotal;

typedef struct {
  int64_t version; // of the storage, when it was saved
  int source;      // which input it is; `input_count` for the output, and -1 for a constant
} OndaSavedAs;

struct OndaNode {
  OndaObject object;
  OndaBackward backward;
  OndaComposed composed;
  OndaScatter scatter;
  bool second_order;
  bool defers;      // as `onda_defers` was for the op, and so is for its rule
  const char *name; // of the op that the script called
  int64_t origin;   // see OndaCaller
  int64_t order;    // of creation: an input's node always comes earlier
  int input_count, saved_count;
  OndaEdge *inputs;
  OndaTensor **saved; // entries may be NULL. With a composed form, the inputs follow the `saved_count` others.
  OndaSavedAs *saved_as;
  void *context;  // a copy of the op's own bytes
  void *resource; // a counted object that backward needs
  bool spent;     // an earlier backward freed `saved` and `resource`

  // While a pass runs.
  const struct OndaPass *pass;
  bool useful; // some input's gradient is wanted
  OndaTotal total;
};

// A list of tensors, as in `.inputs = ONDA_LIST(a, b)`.
typedef struct {
  OndaTensor *const *items;
  int count;
} OndaList;
#define ONDA_LIST(...) \
  ((OndaList){(OndaTensor *[]){__VA_ARGS__}, (int)(sizeof((OndaTensor *[]){__VA_ARGS__}) / sizeof(OndaTensor *))})

typedef struct {
  OndaBackward backward;
  OndaList inputs; // NULL entries stand for optional inputs that were left out
  OndaList saved;  // backward fails if any has been written to since
  const void *context;
  size_t context_bytes;
  void *resource;
  // `backward` uses only recorded ops, on `grad` and on saved tensors that are inputs, the output or true constants.
  bool second_order;
  OndaComposed composed;
  OndaScatter scatter; // with `onda_pass_backward`
} OndaRecord;
#define ONDA_CONTEXT(value) .context = &(value), .context_bytes = sizeof(value)

// graph.c

// Gives `out` its history, if an input needs a gradient. Returns `out`, or NULL on failure.
OndaTensor *onda_record(OndaTensor *out, OndaRecord record);

// The same for a write into `target`, which must be the first input. Call it before writing.
bool onda_record_write(OndaTensor *target, OndaRecord record);

// Whether an op on x would be recorded.
bool onda_tracks(const OndaTensor *x);

static inline bool onda_needs(const OndaNode *node, int input) { return node->inputs[input].wanted; }

// The rule that hands the gradient to every input as it is.
bool onda_pass_backward(OndaNode *node, OndaTensor *grad, OndaTensor **grads);

// Turns recording on or off, and returns the earlier setting. Inside a rule, it is on only under `create_graph`.
bool onda_set_grad_enabled(bool on);
bool onda_grad_enabled(void);

// A view that no gradient flows through.
OndaTensor *onda_detach(OndaTensor *x);
bool onda_set_requires_grad(OndaTensor *x, bool required);
bool onda_set_grad(OndaTensor *x, OndaTensor *grad); // NULL clears it

// A copy of `out`, which was computed from the numbers in `read` without their gradients. A backward that wants one of
// those through it fails, and names the caller.
OndaTensor *onda_bar(OndaTensor *out, OndaList read);

// The `order` that the next node will have.
int64_t onda_next_order(void);

// Who is running ops now. New nodes copy it. The name must outlive them; `origin` is the caller's own tag.
typedef struct {
  const char *name;
  int64_t origin;
} OndaCaller;
extern OndaCaller onda_caller;

// totals.c

// A dense copy in `type` that gradients flow through. From complex to real, it keeps the real part.
OndaTensor *onda_recorded_copy(OndaTensor *x, OndaType type);

// Whether x is dense, and one reference alone leads to its elements, so that its holder may overwrite them.
bool onda_is_exclusive(const OndaTensor *x);

// backward.c

typedef struct {
  bool retain_graph;
  bool create_graph; // record the pass, so that the gradients have gradients
  bool partial;      // treat the targets as independent, even where one was computed from another
} OndaPassOptions;

// Adds d(root)/d(leaf) to each leaf's `grad`. `seed` may be NULL when root is a real number.
bool onda_backward(OndaTensor *root, OndaTensor *seed, OndaPassOptions options);

// Sets grads[i] to the gradient by targets[i] of the roots, each weighed by its seed, or to NULL where they do not
// depend on it. No leaf's `grad` changes.
bool onda_gradients(OndaList roots, OndaList seeds, OndaList targets, OndaPassOptions options, OndaTensor **grads);

// Cuts off the part of root's history that was recorded from order `first` on, and frees what it saved. Gives a
// stand-in for each earlier tensor that the part used, to serve as an input or a target. `items` is NULL on failure.
OndaList onda_cut_history(OndaTensor *root, int64_t first);

// rule.c

// Runs a node's rule, or under `create_graph` the form of it that can be recorded.
bool onda_run_rule(OndaNode *node, OndaTensor *grad, OndaTensor **grads);

// When set, runs each node in place of `onda_run_rule`, which it must call. For profilers and checks.
extern OndaBackward onda_backward_hook;
