// The parts of complex numbers.
#include "ops/ops.h"

static bool as_real_backward(OndaNode *node, OndaTensor *grad, OndaTensor **grads) {
  grads[0] = onda_view_as_complex(grad);
  return true;
}

OndaTensor *onda_view_as_real(OndaTensor *x) {
  if (!x) return NULL;
  if (!onda_is_complex(x->type)) return onda_fail("x must be complex, but is %s", onda_type_names[x->type]);
  if (x->rank == ONDA_MAX_RANK) return onda_fail("a tensor has at most %d dimensions", ONDA_MAX_RANK);
  OndaTensor *pairs = onda_alias(x);
  if (!pairs) return NULL;
  pairs->type = onda_real_type(x->type);
  for (int axis = 0; axis < x->rank; axis++) pairs->stride[axis] *= 2;
  pairs->size[pairs->rank] = 2;
  pairs->stride[pairs->rank++] = 1;
  return onda_record(pairs, (OndaRecord){as_real_backward, ONDA_LIST(x), .second_order = true});
}

static bool as_complex_backward(OndaNode *node, OndaTensor *grad, OndaTensor **grads) {
  grads[0] = onda_view_as_real(grad);
  return true;
}

OndaTensor *onda_view_as_complex(OndaTensor *x) {
  x = onda_contiguous(onda_as_real(x, "x"));
  if (!x) return NULL;
  if (onda_last_size(x) != 2) return onda_fail("x must have shape [..., 2], but has %s", ONDA_TEXT(x->shape));
  OndaTensor *z = onda_alias(x);
  if (!z) return NULL;
  z->type = onda_complex_type(x->type);
  z->rank--;
  onda_set_dense(z, z->shape);
  return onda_record(z, (OndaRecord){as_complex_backward, ONDA_LIST(x), .second_order = true});
}

OndaTensor *onda_real(OndaTensor *x) {
  return x && onda_is_complex(x->type) ? onda_select(onda_view_as_real(x), -1, 1) : x;
}

OndaTensor *onda_imag(OndaTensor *x) {
  if (x && !onda_is_complex(x->type)) return onda_zeros(x->type, x->shape);
  return onda_select(onda_view_as_real(x), -1, 2);
}

static bool squared_backward(OndaNode *node, OndaTensor *grad, OndaTensor **grads) {
  grads[0] = onda_mul(onda_scale(grad, 2), node->saved[0]);
  return true;
}

OndaTensor *onda_squared_magnitude(OndaTensor *x) {
  if (!x || !onda_is_complex(x->type)) return onda_square(x);
  OndaTensor *plain = onda_detach(x), *out = onda_add(onda_square(onda_real(plain)), onda_square(onda_imag(plain)));
  return onda_record(out, (OndaRecord){squared_backward, ONDA_LIST(x), ONDA_LIST(x), .second_order = true});
}

static bool conj_backward(OndaNode *node, OndaTensor *grad, OndaTensor **grads) {
  grads[0] = onda_conj(grad);
  return true;
}

OndaTensor *onda_conj(OndaTensor *x) {
  if (!x || !onda_is_complex(x->type)) return x;
  return onda_record(onda_map(ONDA_CONJ, x->type, ONDA_LIST(x)),
                     (OndaRecord){conj_backward, ONDA_LIST(x), .second_order = true});
}

// The gradient is i z / |z|^2, which overflows near zero. It is taken as 0 where |z|^2 would underflow.
static bool angle_backward(OndaNode *node, OndaTensor *grad, OndaTensor **grads) {
  OndaTensor *z = node->saved[0], *size = onda_abs(z);
  OndaTensor *tiny = onda_lt(size, onda_number(onda_is_double(z->type) ? 1e-154 : 1e-19));
  OndaTensor *speed = onda_div_or_zero(grad, onda_where(tiny, onda_number(0), size));
  grads[0] = onda_mul(onda_mul(onda_sign(z), speed), onda_complex(onda_number(0), onda_number(1)));
  return true;
}

OndaTensor *onda_angle(OndaTensor *x) {
  if (!x) return NULL;
  OndaTensor *out = onda_map(ONDA_ANGLE, onda_complex_type(x->type), ONDA_LIST(x));
  return onda_record(out, (OndaRecord){angle_backward, ONDA_LIST(x), ONDA_LIST(x), .second_order = true});
}

OndaTensor *onda_complex(OndaTensor *real, OndaTensor *imag) {
  OndaShape shape;
  if (!real || !imag || !onda_broadcast_shapes(real->shape, imag->shape, &shape)) return NULL;
  OndaType type = onda_inexact_type(onda_result_type((OndaTensor *[]){real, imag}, 2));
  if (onda_is_complex(type)) return onda_fail("both parts must be real");
  OndaList parts = ONDA_LIST(onda_expand(onda_to(real, type), shape), onda_expand(onda_to(imag, type), shape));
  return onda_view_as_complex(onda_stack(parts, -1));
}

OndaTensor *onda_polar(OndaTensor *size, OndaTensor *angle) {
  return onda_complex(onda_mul(size, onda_cos(angle)), onda_mul(size, onda_sin(angle)));
}
