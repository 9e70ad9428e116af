// Deferred evaluation, which fuses chains of elementwise ops.
//
// A large result of such an op may be only a recipe, with no elements and NULL as its `data`. When the elements are
// needed, the whole chain runs over tiles that stay in the cache, and what lies between is never stored. The bits are
// those of running the ops one by one.
//
// Ops defer only while `onda_defers` is set, and only then may they be given a deferred tensor. Code that runs then
// must reach elements through `onda_evaluate`, as views, copies and every function of loop.h do.
#pragma once

#include "core/tensor.h"
#include "kernels/kernels.h"

extern bool onda_defers;

// kind(inputs), computed in `type` and given as `result`, with the inputs broadcast to `shape`. Call it only if
// `onda_may_defer`.
bool onda_may_defer(OndaShape shape, OndaTensor *const *inputs, int count);
OndaTensor *onda_defer_map(OndaMapKind kind, OndaType type, OndaType result, OndaShape shape, OndaTensor *const *inputs,
                           int count);

// Running sums along the last dimension of a real x, likewise.
bool onda_may_defer_sums(OndaTensor *x);
OndaTensor *onda_defer_sums(OndaTensor *x, bool reversed);

// Asks that x be stored when a chain passes through it, since backward will read it.
void onda_keep(const OndaTensor *x);

// Call it before writing to x: it evaluates what was to read the old elements.
bool onda_before_write(const OndaTensor *x);

// Call it after the host has collected its garbage. It evaluates what has outlived two collections, so that no recipe
// holds its operands for long.
void onda_evaluate_survivors();

// The float64 sums of a dense real x in runs of `length` elements. x stays deferred, if it is.
bool onda_sum_runs(OndaTensor *x, int64_t length, double *sums);
