// A tensor is a strided view of counted storage.
//
// Functions take a `dim` as users write it: from 1, or negative from the end. An `axis` counts from 0.
#pragma once

#include "core/counting.h"
#include "core/error.h"
#include "core/object.h"
#include "core/types.h"

#include <inttypes.h>

enum { ONDA_MAX_RANK = 8 };
#define ONDA_MAX_ELEMENTS ((int64_t)1 << 40)

// Sizes, or any other short list of whole numbers such as dims.
typedef struct {
  int rank;
  int64_t size[ONDA_MAX_RANK];
} OndaShape;

#define ONDA_SHAPE(...) ((OndaShape){(int)(sizeof((int64_t[]){__VA_ARGS__}) / sizeof(int64_t)), {__VA_ARGS__}})
#define ONDA_SCALAR ((OndaShape){0})

typedef struct {
  OndaObject object;
  int64_t version;           // counts writes, so that backward notices a saved value that changed
  int64_t epoch;             // counts writes that autograd recorded, so that it notices outdated views
  void *owner;               // a counted object that holds the bytes, or NULL when they follow this struct
  struct OndaRecipe *recipe; // while the elements are deferred: see deferred.h. Then a tensor becomes their `owner`.
  bool foreign;              // whether the bytes may change without the engine's knowledge
} OndaStorage;

typedef struct OndaTensor {
  OndaObject object;
  OndaStorage *storage;
  void *data; // the first element; NULL until `onda_evaluate`, if the tensor was deferred
  union {
    OndaShape shape;
    struct {
      int rank;
      int64_t size[ONDA_MAX_RANK];
    };
  };
  int64_t stride[ONDA_MAX_RANK]; // in elements
  OndaType type;
  bool literal; // a number or table from a script: it takes its precision from the other operand
  bool is_view;

  bool requires_grad;
  int64_t epoch;         // the storage's epoch that `node` describes; negative once detached
  struct OndaNode *node; // how it was computed; NULL for a leaf
  struct OndaTensor *grad;
} OndaTensor;

OndaTensor *onda_empty(OndaType type, OndaShape shape);
OndaTensor *onda_zeros(OndaType type, OndaShape shape);
OndaTensor *onda_full(OndaType type, OndaShape shape, double value);
OndaTensor *onda_number(double value); // a literal
bool onda_is_whole(double value);      // whether an int64 can stand for it

// A dense tensor over bytes that `owner`, a counted object, keeps alive.
OndaTensor *onda_wrap(OndaType type, OndaShape shape, void *data, void *owner);

// A new header on the same elements, with no history. The caller may then change its layout.
OndaTensor *onda_alias(OndaTensor *x);

// For deferred.h: a dense tensor with no elements yet; and an alias that leaves them deferred, whose layout must stay.
OndaTensor *onda_unmade(OndaType type, OndaShape shape);
OndaTensor *onda_alias_as_it_is(const OndaTensor *x);
bool onda_evaluate_storage(OndaStorage *storage);

// Gives x its elements, if they were deferred.
bool onda_evaluate_deferred(OndaTensor *x);
static inline bool onda_evaluate(OndaTensor *x) { return x->data || onda_evaluate_deferred(x); }

// Gives x the shape, with the strides of a dense row-major array.
void onda_set_dense(OndaTensor *x, OndaShape shape);
bool onda_is_dense(const OndaTensor *x);

// Whether two indices may reach one element, as after expand or unfold.
bool onda_overlaps_itself(const OndaTensor *x);

bool onda_check_shape(OndaShape shape);
bool onda_same_shape(OndaShape a, OndaShape b);
bool onda_broadcast_shapes(OndaShape a, OndaShape b, OndaShape *both);
bool onda_broadcasts_to(OndaShape from, OndaShape to);
bool onda_axis(const OndaTensor *x, int64_t dim, int *axis);

// The type that arithmetic on these operands gives, by PyTorch's rules.
OndaType onda_result_type(OndaTensor *const *operands, int count);

static inline int64_t onda_count(OndaShape shape) {
  int64_t count = 1;
  for (int i = 0; i < shape.rank; i++) count *= shape.size[i];
  return count;
}

static inline int64_t onda_numel(const OndaTensor *x) { return onda_count(x->shape); }
static inline int64_t onda_last_size(const OndaTensor *x) { return x->rank ? x->size[x->rank - 1] : 1; }

// The shape with its last size replaced.
static inline OndaShape onda_with_last(OndaShape shape, int64_t size) {
  shape.size[shape.rank - 1] = size;
  return shape;
}

// The address `offset` elements from the first.
static inline void *onda_at(const OndaTensor *x, int64_t offset) {
  return (char *)x->data + offset * (int64_t)onda_type_size(x->type);
}

// The start of one block of x, counting in row-major order over its first `rank` dimensions.
static inline void *onda_block(const OndaTensor *x, int rank, int64_t index) {
  int64_t offset = 0;
  for (int axis = rank - 1; axis >= 0; index /= x->size[axis--]) offset += index % x->size[axis] * x->stride[axis];
  return onda_at(x, offset);
}

// The start of one row of a dense x.
static inline void *onda_row(const OndaTensor *x, int64_t row) { return onda_at(x, row * onda_last_size(x)); }

// The first element, or its real part.
double onda_item(const OndaTensor *x);

// "[2, 3]", for messages. The text lasts until the end of the calling expression.
typedef struct {
  char text[ONDA_MAX_RANK * 22 + 3];
} OndaShapeText;
OndaShapeText onda_shape_text(OndaShape shape);
#define ONDA_TEXT(shape) (onda_shape_text(shape).text)
