// Reverse-mode differentiation, recorded as ops run.
//
// For a real loss L and a complex z = x + iy, the gradient is dL/dx + i dL/dy, as in PyTorch.
#pragma once

#include "core/tensor.h"

typedef struct OndaNode OndaNode;

// Sets grads[i] for each input that `onda_needs`, and returns false on failure. A gradient may have a shape
// that its input was broadcast to, and any inexact type: it is summed down and converted afterwards.
// Leaving one NULL is a failure too, so `grads[0] = onda_mul(...)` needs no check of its own.
typedef bool (*OndaBackward)(OndaNode *node, OndaTensor *grad, OndaTensor **grads);

typedef struct {
  OndaNode *node;   // what computed the input, or
  OndaTensor *leaf; // the input itself; both are NULL when it needs no gradient
  OndaShape shape;
  OndaType type;
} OndaEdge;

struct OndaNode {
  OndaObject object;
  OndaBackward backward;
  const char *name; // of the op that the script called
  int64_t origin;   // see OndaCaller
  int64_t order;    // of creation: an input's node always comes earlier
  int input_count, saved_count;
  OndaEdge *inputs;
  OndaTensor **saved; // without history; entries may be NULL
  int64_t *versions;  // of the saved tensors' storage
  void *context;      // a copy of the op's own bytes
  void *resource;     // a counted object that backward needs
  bool spent;         // an earlier backward freed `saved` and `resource`

  // While backward runs.
  bool queued, owns_grad;
  OndaTensor *grad;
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
} OndaRecord;
#define ONDA_CONTEXT(value) .context = &(value), .context_bytes = sizeof(value)

// Gives `out` its history, if an input needs a gradient. Returns `out`, or NULL on failure.
OndaTensor *onda_record(OndaTensor *out, OndaRecord record);

// The same for a write into `target`, which must be the first input. Call it before writing.
bool onda_record_write(OndaTensor *target, OndaRecord record);

// Whether an op on x would be recorded.
bool onda_tracks(const OndaTensor *x);

static inline bool onda_needs(const OndaNode *node, int input) {
  return node->inputs[input].node || node->inputs[input].leaf;
}

// Turns recording on or off, and returns the earlier setting.
bool onda_set_grad_enabled(bool enabled);
bool onda_grad_enabled(void);

// A view that no gradient flows through.
OndaTensor *onda_detach(OndaTensor *x);
bool onda_set_requires_grad(OndaTensor *x, bool required);
bool onda_set_grad(OndaTensor *x, OndaTensor *grad); // NULL clears it

// Adds d(root)/d(leaf) to each leaf's `grad`. `seed` may be NULL when root is a real number.
bool onda_backward(OndaTensor *root, OndaTensor *seed, bool retain_graph);

// Who is running ops now. New nodes copy it. The name must outlive them; `origin` is the caller's own tag.
typedef struct {
  const char *name;
  int64_t origin;
} OndaCaller;
extern OndaCaller onda_caller;

// When set, runs each node in place of `node->backward`, which it must call. For profilers and checks.
extern OndaBackward onda_backward_hook;
