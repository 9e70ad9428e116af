// Elementwise functions. Operands broadcast as in NumPy.
#include "bind/bind.h"

#define ONE(name, summary, operand) \
  DEFERRING_ROW(onda, name, "x: Tensor", "Tensor", onda_##name(TENSOR(0)), summary, "onda." #name "(" operand ")")
#define TWO(name, summary, operands) \
  DEFERRING_ROW(onda, name, "a: Tensor, b: Tensor", "Tensor", onda_##name(TENSOR(0), TENSOR(1)), summary, \
                "onda." #name "(" operands ")")

// Operands for the examples.
#define ANY "onda.randn(2, 3)"
#define POSITIVE "onda.rand(2, 3) + 0.5"
#define SMALL "onda.rand(2, 3) - 0.5"
#define COMPLEX "onda.randn(2, 3, { dtype = \"complex64\" })"
#define PAIR ANY ", onda.randn(3)"
#define ODD "onda.tensor { 1, 0 / 0, 1 / 0 }"
#define MASKS "{ true, true, false }, { true, false, false }"

// clang-format off
ONE(neg, "-x.", ANY)
ONE(abs, "The absolute value, or the magnitude of a complex number. Its gradient at 0 is 0.", ANY)
ONE(sign, "-1, 0 or 1; z / |z| for a complex number.", ANY)
ONE(square, "x times x.", ANY)
ONE(sqrt, "The square root.", POSITIVE)
ONE(rsqrt, "1 / sqrt(x).", POSITIVE)
ONE(reciprocal, "1 / x.", POSITIVE)
ONE(exp, "The exponential.", ANY)
ONE(expm1, "exp(x) - 1, accurate near 0.", ANY)
ONE(log, "The natural logarithm.", POSITIVE)
ONE(log2, "The logarithm to base 2.", POSITIVE)
ONE(log10, "The logarithm to base 10.", POSITIVE)
ONE(log1p, "log(1 + x), accurate near 0.", POSITIVE)
ONE(sin, "The sine.", ANY)
ONE(cos, "The cosine.", ANY)
ONE(tan, "The tangent.", SMALL)
ONE(asin, "The arc sine.", SMALL)
ONE(acos, "The arc cosine.", SMALL)
ONE(atan, "The arc tangent.", ANY)
ONE(sinh, "The hyperbolic sine.", ANY)
ONE(cosh, "The hyperbolic cosine.", ANY)
ONE(tanh, "The hyperbolic tangent.", SMALL)
ONE(sigmoid, "1 / (1 + exp(-x)).", ANY)
ONE(logsigmoid, "log(sigmoid(x)), without underflow.", ANY)
ONE(softplus, "log(1 + exp(x)), without overflow.", ANY)
ONE(relu, "max(x, 0).", ANY)
ONE(erf, "The error function.", ANY)
ONE(sinc, "sin(pi x) / (pi x).", ANY)
ONE(floor, "Rounds down.", ANY)
ONE(ceil, "Rounds up.", ANY)
ONE(round, "Rounds to the nearest whole number, and halves to the even one.", ANY)
ONE(real, "A view of the real part.", COMPLEX)
ONE(imag, "A view of the imaginary part; zeros for a real tensor.", COMPLEX)
ONE(conj, "The complex conjugate.", COMPLEX)
ONE(angle, "The phase, from -pi to pi. Its gradient at 0 is 0.", COMPLEX)
ONE(view_as_real, "A complex tensor [...] seen as real [..., 2].", COMPLEX)
ONE(view_as_complex, "A real tensor [..., 2] seen as complex [...].", "onda.randn(3, 2)")
ONE(isnan, "A mask of the NaNs.", ODD)
ONE(isinf, "A mask of the infinities.", ODD)
ONE(isfinite, "A mask of what is neither NaN nor infinite.", ODD)
ONE(logical_not, "A mask of the zeros.", "{ true, false }")
TWO(add, "a + b.", PAIR)
TWO(sub, "a - b.", PAIR)
TWO(mul, "a * b, element by element.", PAIR)
TWO(div, "a / b. Integers give floats.", ANY ", onda.rand(3) + 0.5")
TWO(pow, "a ^ b. Integers give floats.", POSITIVE ", onda.randn(3)")
TWO(remainder, "a % b, which has the sign of b.", ANY ", onda.rand(3) + 0.5")
TWO(atan2, "The angle of the point (b, a).", PAIR)
TWO(maximum, "The larger of a and b.", PAIR)
TWO(minimum, "The smaller of a and b.", PAIR)
TWO(complex, "a + ib.", PAIR)
TWO(polar, "a exp(ib).", PAIR)
TWO(eq, "A mask of a == b.", PAIR)
TWO(ne, "A mask of a ~= b.", PAIR)
TWO(lt, "A mask of a < b.", PAIR)
TWO(le, "A mask of a <= b.", PAIR)
TWO(gt, "A mask of a > b.", PAIR)
TWO(ge, "A mask of a >= b.", PAIR)
TWO(logical_and, "A mask of where both are non-zero.", MASKS)
TWO(logical_or, "A mask of where either is non-zero.", MASKS)
DEFERRING_ROW(onda, leaky_relu, "x: Tensor, negative_slope: number = 0.01", "Tensor", onda_leaky_relu(TENSOR(0), NUMBER(1)),
    "x where it is positive, and x times the slope elsewhere.", "onda.leaky_relu(" ANY ", 0.2)")
DEFERRING_ROW(onda, where, "condition: Tensor, a: Tensor, b: Tensor", "Tensor", onda_where(TENSOR(0), TENSOR(1), TENSOR(2)),
    "a where the mask is true, and b elsewhere.", "onda.where(onda.randn(2, 3):gt(0), " PAIR ")")
DEFERRING_ROW(onda, clamp, "x: Tensor, min?: Tensor, max?: Tensor", "Tensor", onda_clamp(TENSOR(0), TENSOR(1), TENSOR(2)),
    "x held within limits. What lies outside them gets no gradient.", ANY ":clamp(-0.5, 0.5)")
DEFERRING_ROW(onda, lerp, "from: Tensor, to: Tensor, weight: Tensor", "Tensor", onda_lerp(TENSOR(0), TENSOR(1), TENSOR(2)),
    "from + weight * (to - from).", "onda.lerp(" PAIR ", onda.rand(2, 1))")
DEFERRING_ROW(onda, nan_to_num, "x: Tensor, nan: number = 0", "Tensor", onda_nan_to_num(TENSOR(0), NUMBER(1)),
    "x with its NaNs replaced. Infinities stay.", "onda.nan_to_num(" ANY ")")
DEFERRING_ROW(internal, abs2, "x: Tensor", "Tensor", onda_squared_magnitude(TENSOR(0)), "", "")
