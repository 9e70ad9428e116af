// What deferred.c and tiles.c share.
#pragma once

#include "core/deferred.h"
#include "core/loop.h"

enum { ONDA_MOST_STEPS = 32, ONDA_MOST_INPUTS = ONDA_MAX_OPERANDS - 1 };

// Running sums are deferred only along rows this short, so that a tile holds a vector of whole rows.
enum { ONDA_LONGEST_TILED_ROW = 1024 };

typedef struct OndaRecipe {
  OndaObject object;
  OndaStorage *storage; // which holds the recipe
  OndaShape shape;
  OndaMap map;                // or NULL for running sums
  const OndaKernels *kernels; // for those
  OndaType in, out, result;   // of the kernel's operands, of what it gives, and of the tensor
  int count, steps;           // inputs; and at least as many steps as evaluating it takes
  bool reversed, kept;        // see `onda_defer_sums` and `onda_keep`
  bool computed, aged;        // whether a chain has passed through it, and whether it has outlived a collection
  OndaTensor *inputs[ONDA_MOST_INPUTS]; // a deferred one has the result's shape
  struct OndaRecipe *older, *newer;     // among all that wait
} OndaRecipe;

// Gives a recipe's storage its elements, which `owner` holds, and drops the recipe.
void onda_fulfil(OndaRecipe *recipe, OndaTensor *owner);
