// Loops over the elements of strided, broadcast tensors. Nothing here records history.
#pragma once

#include "core/tensor.h"
#include "kernels/kernels.h"

enum { ONDA_MAX_OPERANDS = 4 };

// Receives one run from each operand, all of `count` elements.
typedef void (*OndaRunVisitor)(void *context, const OndaRun *runs, int64_t count);

// Visits every element of `shape` once, in no stated order. The operands must broadcast to it.
bool onda_loop(OndaShape shape, OndaTensor *const *operands, int count, bool threaded, OndaRunVisitor visit,
               void *context);

// Converts elements `first` onwards of x, as it is broadcast to `shape` and in row-major order. That is fast only if
// `onda_has_long_runs`.
void onda_read_range(OndaRun to, OndaTensor *x, OndaShape shape, int64_t first, int64_t count);
bool onda_has_long_runs(OndaTensor *x, OndaShape shape);

// out = kind(inputs), computed in `type`. Operands of other types or strides are converted in blocks.
bool onda_map_into(OndaTensor *out, OndaMapKind kind, OndaType type, OndaTensor *const *inputs, int count);

// to = from, which must broadcast to it and not overlap it.
bool onda_copy_into(OndaTensor *to, OndaTensor *from);

// to += from, over the shape of `from`: what `to` is broadcast along, or overlaps itself in, is summed.
bool onda_add_into(OndaTensor *to, OndaTensor *from);

// A dense copy in `type`. `onda_dense` gives x itself when it already is that.
OndaTensor *onda_copy(OndaTensor *x, OndaType type);
OndaTensor *onda_dense(OndaTensor *x, OndaType type);

// x summed down to a shape that broadcasts to it, added up in double precision.
OndaTensor *onda_sum_to(OndaTensor *x, OndaShape shape, OndaType type);
