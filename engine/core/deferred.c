// Making recipes, and deciding when they can wait no longer.
#include "core/recipe.h"

// Smaller results stay in the cache anyway. Larger ones should fail at once if they cannot be allocated.
enum { FEWEST_ELEMENTS = 1 << 15, MOST_ELEMENTS = 1 << 28 };

bool onda_defers;

static OndaRecipe *newest;

static void destroy(void *object) {
  OndaRecipe *recipe = object;
  if (recipe->older) recipe->older->newer = recipe->newer;
  if (recipe->newer) recipe->newer->older = recipe->older;
  if (newest == recipe) newest = recipe->older;
  for (int i = 0; i < recipe->count; i++) onda_release(recipe->inputs[i]);
}

void onda_fulfil(OndaRecipe *recipe, OndaTensor *owner) {
  OndaStorage *storage = recipe->storage;
  storage->owner = onda_retain(owner);
  storage->recipe = NULL;
  recipe->storage = NULL;
  onda_release(recipe);
}

static int steps_of(const OndaTensor *x) { return x->storage->recipe ? x->storage->recipe->steps : 0; }

bool onda_may_defer(OndaShape shape, OndaTensor *const *inputs, int count) {
  if (!onda_defers || !onda_check_shape(shape)) return false;
  if (onda_count(shape) < FEWEST_ELEMENTS || onda_count(shape) > MOST_ELEMENTS) return false;
  for (int i = 0; i < count; i++)
    if (inputs[i]->storage->foreign || !onda_has_long_runs(inputs[i], shape)) return false;
  return true;
}

static OndaTensor *defer(OndaRecipe plan, OndaTensor *const *inputs, int count) {
  int steps = 1;
  for (int i = 0; i < count; i++) steps += steps_of(inputs[i]);
  OndaRecipe *recipe = onda_object_new(sizeof *recipe, 0, destroy);
  if (!recipe) return NULL;
  plan.object = recipe->object;
  plan.steps = 1;
  *recipe = plan;
  for (int i = 0; i < count; i++) {
    bool chains = steps <= ONDA_MOST_STEPS && onda_same_shape(inputs[i]->shape, plan.shape);
    OndaTensor *own = chains || onda_evaluate(inputs[i]) ? onda_alias_as_it_is(inputs[i]) : NULL;
    if (!own) return NULL;
    recipe->inputs[recipe->count++] = onda_retain(own);
    recipe->steps += steps_of(own);
  }
  OndaTensor *x = onda_unmade(plan.result, plan.shape);
  if (!x) return NULL;
  x->storage->recipe = onda_retain(recipe);
  recipe->storage = x->storage;
  recipe->older = newest;
  if (newest) newest->newer = recipe;
  newest = recipe;
  return x;
}

OndaTensor *onda_defer_map(OndaMapKind kind, OndaType type, OndaType result, OndaShape shape, OndaTensor *const *inputs,
                           int count) {
  OndaType in = type == ONDA_BOOL ? ONDA_INT64 : type;
  OndaMap map = onda_map_kernel(kind, in);
  if (!map) return onda_fail("not defined for %s tensors", onda_type_names[type]);
  return defer((OndaRecipe){.shape = shape, .map = map, .in = in, .out = onda_map_result(kind, in), .result = result},
               inputs, count);
}

bool onda_may_defer_sums(OndaTensor *x) {
  return x->type == onda_real_type(x->type) && onda_last_size(x) <= ONDA_LONGEST_TILED_ROW && onda_last_size(x) > 1 &&
         onda_may_defer(x->shape, &x, 1);
}

OndaTensor *onda_defer_sums(OndaTensor *x, bool reversed) {
  OndaType type = x->type;
  return defer((OndaRecipe){.shape = x->shape,
                            .kernels = onda_kernels(type),
                            .in = type,
                            .out = type,
                            .result = type,
                            .reversed = reversed},
               &x, 1);
}

void onda_keep(const OndaTensor *x) {
  if (x->storage->recipe) x->storage->recipe->kept = true;
}

// Evaluates the recipes that pass a test, newest first: what only a newer one needed is gone before its turn.
static bool evaluate_those(bool (*chosen)(const OndaRecipe *recipe, const OndaStorage *storage),
                           const OndaStorage *storage) {
  for (OndaRecipe *recipe = newest; recipe;) {
    if (!recipe->storage || !chosen(recipe, storage)) {
      recipe = recipe->older;
      continue;
    }
    OndaScope scope = onda_scope_open();
    bool ok = onda_hold(recipe->storage) && onda_evaluate_storage(recipe->storage);
    onda_scope_close(scope);
    if (!ok) return false;
    recipe = newest;
  }
  return true;
}

// Foreign memory may be that of another storage.
static bool reads(const OndaRecipe *recipe, const OndaStorage *storage) {
  for (int i = 0; i < recipe->count; i++)
    if (recipe->inputs[i]->storage == storage) return true;
  return storage->foreign;
}

bool onda_before_write(const OndaTensor *x) { return evaluate_those(reads, x->storage); }

static bool is_aged(const OndaRecipe *recipe, const OndaStorage *) { return recipe->aged; }

// One that cannot be evaluated now fails again when it is needed.
void onda_evaluate_survivors() {
  evaluate_those(is_aged, NULL);
  for (OndaRecipe *recipe = newest; recipe; recipe = recipe->older) recipe->aged = true;
}
