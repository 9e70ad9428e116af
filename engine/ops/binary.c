// Elementwise arithmetic on two tensors.
#include "ops/ops.h"

OndaTensor *onda_map(OndaMapKind kind, OndaType type, OndaList inputs) {
  OndaShape shape = inputs.items[0]->shape;
  for (int i = 1; i < inputs.count; i++)
    if (!onda_broadcast_shapes(shape, inputs.items[i]->shape, &shape)) return NULL;
  bool compares = kind >= ONDA_EQ && kind <= ONDA_LE;
  OndaType result = compares ? ONDA_BOOL : onda_map_result(kind, type);
  if (onda_may_defer(shape, inputs.items, inputs.count))
    return onda_defer_map(kind, type, result, shape, inputs.items, inputs.count);
  OndaTensor *out = onda_empty(result, shape);
  return out && onda_map_into(out, kind, type, inputs.items, inputs.count) ? out : NULL;
}

// One operand's gradient, from the result's gradient and the operands that were saved.
typedef OndaTensor *(*Chain)(OndaTensor *grad, OndaTensor *a, OndaTensor *b);
enum { A = 1, B = 2 };

typedef struct {
  OndaMapKind kind;
  bool inexact; // integers become floating
  struct {
    Chain chain;
    int reads; // A, B or both
  } by[2];
} Rule;

static bool binary_backward(OndaNode *node, OndaTensor *grad, OndaTensor **grads) {
  const Rule *rule = *(const Rule **)node->context;
  for (int i = 0; i < 2; i++)
    if (onda_needs(node, i)) grads[i] = rule->by[i].chain(grad, node->saved[0], node->saved[1]);
  return true;
}

static OndaTensor *apply(const Rule *rule, OndaTensor *a, OndaTensor *b) {
  if (!a || !b) return NULL;
  OndaList inputs = ONDA_LIST(a, b);
  OndaType type = onda_result_type(inputs.items, 2);
  if (type == ONDA_BOOL) type = ONDA_INT64;
  OndaTensor *out = onda_map(rule->kind, rule->inexact ? onda_inexact_type(type) : type, inputs);
  int reads = (onda_tracks(a) ? rule->by[0].reads : 0) | (onda_tracks(b) ? rule->by[1].reads : 0);
  OndaList saved = ONDA_LIST(reads & A ? a : NULL, reads & B ? b : NULL);
  return onda_record(out,
                     (OndaRecord){binary_backward, inputs, saved, &rule, sizeof(const Rule *), .second_order = true});
}

// Defines onda_NAME. Each operand has a formula in `grad`, `a` and `b`, after the operands that it reads.
#define BINARY(function, kind, inexact, a_reads, a_chain, b_reads, b_chain) \
  static OndaTensor *function##_by_a(OndaTensor *grad, OndaTensor *a, OndaTensor *b) { return a_chain; } \
  static OndaTensor *function##_by_b(OndaTensor *grad, OndaTensor *a, OndaTensor *b) { return b_chain; } \
  OndaTensor *function(OndaTensor *a, OndaTensor *b) { \
    static const Rule rule = {kind, inexact, {{function##_by_a, a_reads}, {function##_by_b, b_reads}}}; \
    return apply(&rule, a, b); \
  }

// A tie gives half to each side.
static OndaTensor *if_larger(OndaTensor *grad, OndaTensor *a, OndaTensor *b) {
  return onda_where(onda_eq(a, b), onda_scale(grad, 0.5), onda_where(onda_lt(a, b), onda_number(0), grad));
}

// The divisor is replaced too, or the next derivative would be NaN.
OndaTensor *onda_div_or_zero(OndaTensor *a, OndaTensor *b) {
  OndaTensor *zero = onda_eq(b, onda_number(0));
  return onda_where(zero, onda_number(0), onda_div(a, onda_where(zero, onda_number(1), b)));
}

static OndaTensor *over_squares(OndaTensor *x, OndaTensor *a, OndaTensor *b) {
  return onda_div_or_zero(x, onda_add(onda_square(a), onda_square(b)));
}

static OndaTensor *by_exponent(OndaTensor *grad, OndaTensor *a, OndaTensor *b) {
  OndaTensor *base = onda_where(onda_eq(a, onda_number(0)), onda_number(1), onda_to(a, grad->type));
  return onda_mul_conj(grad, onda_mul(onda_pow(base, b), onda_log(base)));
}

// A plain number stays one, and so keeps its precision.
static OndaTensor *by_base(OndaTensor *grad, OndaTensor *a, OndaTensor *b) {
  bool plain = b->literal && b->rank == 0;
  if (plain && onda_item(b) == 0) return onda_zeros(grad->type, grad->shape);
  OndaTensor *slope = onda_mul(b, onda_pow(a, plain ? onda_number(onda_item(b) - 1) : onda_shift(b, -1)));
  OndaTensor *zero = onda_number(0);
  return onda_mul_conj(grad,
                       plain ? slope : onda_where(onda_logical_and(onda_eq(a, zero), onda_eq(b, zero)), zero, slope));
}

static OndaBinary power;

BINARY(onda_add, ONDA_ADD, false, 0, grad, 0, grad)
BINARY(onda_sub, ONDA_SUB, false, 0, grad, 0, onda_neg(grad))
BINARY(onda_mul, ONDA_MUL, false, B, onda_mul_conj(grad, b), A, onda_mul_conj(grad, a))
BINARY(onda_mul_conj, ONDA_MUL_CONJ, true, B, onda_mul(grad, b), A, onda_mul_conj(a, grad))
BINARY(onda_div, ONDA_DIV, true, B, onda_div(grad, onda_conj(b)), A | B,
       onda_mul_conj(onda_neg(grad), onda_div(onda_div(a, b), b)))
BINARY(onda_remainder, ONDA_REMAINDER, false, 0, grad, A | B, onda_mul(onda_neg(grad), onda_floor(onda_div(a, b))))
BINARY(onda_atan2, ONDA_ATAN2, true, A | B, over_squares(onda_mul(grad, b), a, b), A | B,
       over_squares(onda_mul(onda_neg(grad), a), a, b))
BINARY(onda_maximum, ONDA_MAXIMUM, false, A | B, if_larger(grad, a, b), A | B, if_larger(grad, b, a))
BINARY(onda_minimum, ONDA_MINIMUM, false, A | B, if_larger(grad, b, a), A | B, if_larger(grad, a, b))
BINARY(power, ONDA_POW, true, A | B, by_base(grad, a, b), A | B, by_exponent(grad, a, b))

OndaTensor *onda_pow(OndaTensor *a, OndaTensor *b) {
  bool plain = a && b && b->literal && b->rank == 0 && onda_is_inexact(a->type);
  if (plain && onda_item(b) == 2) return onda_square(a);
  if (plain && onda_item(b) == 0.5) return onda_sqrt(a);
  return power(a, b);
}

OndaTensor *onda_scale(OndaTensor *x, double factor) { return onda_mul(x, onda_number(factor)); }
OndaTensor *onda_shift(OndaTensor *x, double offset) { return onda_add(x, onda_number(offset)); }

OndaTensor *onda_lerp(OndaTensor *from, OndaTensor *to, OndaTensor *weight) {
  return onda_add(from, onda_mul(weight, onda_sub(to, from)));
}
