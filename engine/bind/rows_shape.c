// Views, joining, padding, indexing by lists, and interpolation.
#include "bind/bind.h"

// clang-format off
ROW(onda, reshape, "x: Tensor, shape: integers...", "Tensor", onda_reshape(TENSOR(0), INTEGERS(1)),
    "The same elements in another shape; one size may be -1. A view when x is contiguous.",
    "onda.randn(2, 6):reshape(3, -1)")
ROW(onda, flatten, "x: Tensor, first: integer = 1, last: integer = -1", "Tensor",
    onda_flatten(TENSOR(0), INTEGER(1), INTEGER(2)),
    "Joins dimensions `first` to `last` into one.", "onda.randn(2, 3, 2):flatten(2)")
ROW(onda, squeeze, "x: Tensor, dim?: integers", "Tensor", onda_squeeze(TENSOR(0), INTEGERS(1)),
    "A view without the given, or all, dimensions of size 1.", "onda.randn(1, 3, 1):squeeze(1)")
ROW(onda, unsqueeze, "x: Tensor, dim: integer", "Tensor", onda_unsqueeze(TENSOR(0), INTEGER(1)),
    "A view with a new dimension of size 1 at `dim`.", "onda.randn(3):unsqueeze(-1)")
ROW(onda, permute, "x: Tensor, dims: integers...", "Tensor", onda_permute(TENSOR(0), INTEGERS(1)),
    "A view with the dimensions in another order.", "onda.randn(2, 3, 4):permute(3, 1, 2)")
ROW(onda, transpose, "x: Tensor, first: integer, second: integer", "Tensor",
    onda_transpose(TENSOR(0), INTEGER(1), INTEGER(2)),
    "A view with two dimensions swapped.", "onda.randn(2, 3, 4):transpose(1, -1)")
ROW(onda, t, "x: Tensor", "Tensor", onda_transpose(TENSOR(0), -1, -2),
    "A view with the last two dimensions swapped.", "onda.randn(2, 3):t()")
ROW(onda, expand, "x: Tensor, shape: integers...", "Tensor", onda_expand(TENSOR(0), INTEGERS(1)),
    "A view that repeats dimensions of size 1 without copying; -1 keeps a size.", "onda.randn(3, 1):expand(2, -1, 4)")
ROW(onda, tile, "x: Tensor, counts: integers...", "Tensor", onda_tile(TENSOR(0), INTEGERS(1)),
    "A copy that repeats the whole of x along its last dimensions.", "onda.randn(3):tile(2, 2)")
ROW(onda, narrow, "x: Tensor, dim: integer, first: integer, length: integer", "Tensor",
    onda_narrow(TENSOR(0), INTEGER(1), INTEGER(2), INTEGER(3)),
    "A view of `length` elements from `first` along a dimension.", "onda.randn(2, 5):narrow(-1, 2, 3)")
ROW(onda, select, "x: Tensor, dim: integer, index: integer", "Tensor", onda_select(TENSOR(0), INTEGER(1), INTEGER(2)),
    "A view of one index along a dimension, without that dimension.", "onda.randn(2, 3):select(2, -1)")
ROW(onda, unfold, "x: Tensor, dim: integer, size: integer, step: integer", "Tensor",
    onda_unfold(TENSOR(0), INTEGER(1), INTEGER(2), INTEGER(3)),
    "A view of sliding windows: `dim` counts the windows, and a new last dimension runs along each.",
    "onda.randn(2, 8):unfold(-1, 4, 2)")
ROW(onda, flip, "x: Tensor, dims: integers...", "Tensor", onda_flip(TENSOR(0), INTEGERS(1)),
    "A copy with the given dimensions reversed.", "onda.randn(2, 3):flip(-1)")
ROW(onda, roll, "x: Tensor, shift: integer, dim: integer = -1", "Tensor", onda_roll(TENSOR(0), INTEGER(1), INTEGER(2)),
    "A copy moved `shift` places along a dimension, wrapping round.", "onda.randn(2, 5):roll(2)")
ROW(onda, cat, "tensors: Tensor[], dim: integer = 1", "Tensor", onda_cat(TENSORS(0), INTEGER(1)),
    "Joins tensors along a dimension that they have.", "onda.cat({ onda.randn(2, 1), onda.randn(2, 3) }, 2)")
ROW(onda, stack, "tensors: Tensor[], dim: integer = 1", "Tensor", onda_stack(TENSORS(0), INTEGER(1)),
    "Joins tensors of one shape along a new dimension.", "onda.stack({ onda.randn(3), onda.randn(3) }, -1)")
ROW(onda, chunk, "x: Tensor, chunks: integer, dim: integer = 1", "Tensor ...",
    onda_chunk(TENSOR(0), INTEGER(1), INTEGER(2)),
    "Cuts a dimension into at most `chunks` views of equal size; the last may be smaller.",
    "onda.randn(2, 6):chunk(2, -1)")
ROW(onda, split, "x: Tensor, size: integer, dim: integer = 1", "Tensor ...",
    onda_split(TENSOR(0), INTEGER(1), INTEGER(2)),
    "Cuts a dimension into views of `size` elements; the last may be smaller.", "onda.randn(5):split(2)")
ROW(onda, pad, "x: Tensor, padding: integers, mode: constant|reflect|replicate|circular = constant, value: number = 0",
    "Tensor", onda_pad(TENSOR(0), INTEGERS(1), (OndaPadMode)CHOICE(2), NUMBER(3)),
    "Pads by {before, after} for the last dimension, then for the one before it, and so on. Negative amounts cut.",
    "onda.randn(2, 4):pad({ 2, 1 }, { mode = \"reflect\" })")
ROW(onda, resize, "x: Tensor, length: integer", "Tensor", onda_resize(TENSOR(0), INTEGER(1)),
    "x with its last dimension cut to `length` (a view), or filled up with zeros.", "onda.randn(2, 3):resize(5)")
ROW(onda, gather, "x: Tensor, dim: integer, index: Tensor", "Tensor", onda_gather(TENSOR(0), INTEGER(1), TENSOR(2)),
    "Picks along a dimension: for dim 2, out[i][j] = x[i][index[i][j]].",
    "onda.randn(2, 3):gather(2, { { 3, 1 }, { 2, 2 } })")
ROW(onda, scatter_add, "x: Tensor, dim: integer, index: Tensor, source: Tensor", "Tensor",
    onda_scatter_add(TENSOR(0), INTEGER(1), TENSOR(2), TENSOR(3)),
    "A copy of x in which, for dim 2, source[i][j] is added at [i][index[i][j]].",
    "onda.randn(2, 3):scatter_add(2, { { 3, 1 }, { 2, 2 } }, onda.randn(2, 2))")
ROW(onda, index_select, "x: Tensor, dim: integer, index: Tensor", "Tensor",
    onda_index_select(TENSOR(0), INTEGER(1), TENSOR(2)),
    "The listed slices along a dimension.", "onda.randn(3, 2):index_select(1, { 3, 1, 3 })")
ROW(onda, index_add, "x: Tensor, dim: integer, index: Tensor, source: Tensor", "Tensor",
    onda_index_add(TENSOR(0), INTEGER(1), TENSOR(2), TENSOR(3)),
    "A copy of x with the slices of `source` added at the listed indices, which may repeat.",
    "onda.randn(3, 2):index_add(1, { 3, 1, 3 }, onda.randn(3, 2))")
ROW(onda, nonzero, "x: Tensor", "Tensor", onda_nonzero(TENSOR(0)),
    "The indices of the non-zero elements, as [count, dimensions].", "onda.eye(2):nonzero()")
ROW(onda, interp, "x: Tensor, knots: Tensor, values: Tensor", "Tensor", onda_interp(TENSOR(0), TENSOR(1), TENSOR(2)),
    "Reads straight lines through increasing `knots` [K] and `values` [..., K] at x, held flat past the ends. "
    "The result is [..., shape of x], with gradients for all three.",
    "onda.interp(onda.randn(6), onda.tensor { -1, 0.25, 1 }, onda.randn(2, 3))")
ROW(onda, interpolate, "x: Tensor, size: integers, mode: nearest|linear = nearest, align_corners: boolean = false",
    "Tensor", onda_interpolate(TENSOR(0), INTEGERS(1), CHOICE(2) == 0, FLAG(3)),
    "Resizes the last dimensions to `size`. With two sizes, \"linear\" is bilinear.",
    "onda.randn(2, 3, 4):interpolate({ 5, 6 }, { mode = \"linear\" })")
