// Running a chain of recipes, a tile at a time.
#include "core/recipe.h"
#include "core/threads.h"

#include <string.h>

enum { TILE_ELEMENTS = 1024, TASK_ELEMENTS = 16384, LARGEST_ELEMENT = 16 };

typedef struct {
  OndaRecipe *recipe;
  int from[ONDA_MOST_INPUTS];        // the step that gives each input, or -1 where it is stored
  void *constants[ONDA_MOST_INPUTS]; // a tile of an input that is one number, or NULL
  OndaTensor *stored;                // where the result goes, or NULL for the tile at `offset` of the work space
  size_t offset;
} Step;

// The elements are cut into runs, and no tile ends inside one run and starts in another.
typedef struct {
  Step steps[ONDA_MOST_STEPS];
  int count;
  const OndaTensor *x; // what is summed, if there are no steps
  OndaType type;
  int64_t total, run, tile;
  int64_t parts, tiles, together; // tiles in a run, in all, and in a task
  double *sums;                   // by run, or by tile where a run has several; may be NULL
  char *work;                     // for each thread: a tile for each operand of a kernel, and then those of the steps
  size_t operand_bytes, work_bytes;
} Chain;

// It depends on the shape alone, so a sum has the same bits whether or not its terms were deferred.
static void cut_into_tiles(Chain *chain, OndaShape shape, int64_t run) {
  int64_t row = shape.rank ? shape.size[shape.rank - 1] : 1;
  int64_t unit = row <= ONDA_LONGEST_TILED_ROW ? ONDA_MOST_LANES * row : 1;
  chain->total = onda_count(shape);
  chain->run = run;
  chain->tile = unit * onda_divide_up(TILE_ELEMENTS, unit);
  chain->operand_bytes = (size_t)chain->tile * LARGEST_ELEMENT;
  chain->parts = onda_divide_up(run, chain->tile);
  if (chain->parts == 1) chain->tile -= chain->tile % run;
  chain->tiles = chain->parts == 1 ? onda_divide_up(chain->total, chain->tile) : chain->total / run * chain->parts;
  chain->together = onda_divide_up(TASK_ELEMENTS, chain->tile);
}

static bool is_constant(const OndaTensor *x) {
  for (int axis = 0; axis < x->rank; axis++)
    if (x->size[axis] > 1 && x->stride[axis] != 0) return false;
  return true;
}

// Adds a recipe after those that it reads, and gives its place, or -1 on failure. What has been computed before is
// stored where newer work first meets it, so that nothing is computed over and over.
static int add_step(Chain *chain, OndaRecipe *recipe, bool stores) {
  for (int i = 0; i < chain->count; i++)
    if (chain->steps[i].recipe == recipe) return i;
  Step step = {recipe};
  for (int k = 0; k < recipe->count; k++) {
    OndaTensor *input = recipe->inputs[k];
    OndaRecipe *earlier = input->storage->recipe;
    step.from[k] = earlier ? add_step(chain, earlier, earlier->computed && !recipe->computed) : -1;
    if (earlier ? step.from[k] < 0 : !onda_evaluate(input)) return -1;
    if (earlier || !is_constant(input)) continue;
    if (!(step.constants[k] = onda_scratch(chain->tile, onda_type_size(recipe->in)))) return -1;
    onda_convert((OndaRun){step.constants[k], recipe->in, 1}, (OndaRun){input->data, input->type, 0}, chain->tile);
  }
  if ((stores || recipe->kept) && !(step.stored = onda_empty(recipe->result, recipe->shape))) return -1;
  step.offset = chain->work_bytes;
  if (!step.stored) chain->work_bytes += ((size_t)chain->tile * onda_type_size(recipe->result) + 63) / 64 * 64;
  chain->steps[chain->count] = step;
  return chain->count++;
}

static void *result_of(const Step *step, char *work, int64_t first) {
  return step->stored ? onda_at(step->stored, first) : work + step->offset;
}

// One input's tile, in the kernel's type.
static const void *operand_of(const Chain *chain, const Step *step, int k, char *work, int64_t first, int64_t count) {
  const OndaRecipe *recipe = step->recipe;
  OndaTensor *x = recipe->inputs[k];
  OndaRun room = {work + (size_t)(k + 1) * chain->operand_bytes, recipe->in, 1};
  if (step->constants[k]) return step->constants[k];
  if (step->from[k] < 0 && !(onda_numel(x) == chain->total && onda_is_dense(x))) {
    onda_read_range(room, x, recipe->shape, first, count);
    return room.data;
  }
  void *own = step->from[k] < 0 ? onda_at(x, first) : result_of(chain->steps + step->from[k], work, first);
  if (x->type == recipe->in) return own;
  onda_convert(room, (OndaRun){own, x->type, 1}, count);
  return room.data;
}

// The kernel takes a vector of rows, so the last few go through `spare`.
static void sum_rows(const OndaRecipe *recipe, char *to, const char *from, int64_t count, void *spare) {
  int64_t length = recipe->shape.size[recipe->shape.rank - 1];
  size_t bytes = (size_t)count * onda_type_size(recipe->in), done = 0;
  size_t step = (size_t)(length * recipe->kernels->lanes) * onda_type_size(recipe->in);
  for (; done + step <= bytes; done += step)
    recipe->kernels->running_sums((OndaLines){to + done, 1, length}, from + done, length, recipe->reversed);
  if (done == bytes) return;
  memcpy(memset(spare, 0, step), from + done, bytes - done);
  recipe->kernels->running_sums((OndaLines){spare, 1, length}, spare, length, recipe->reversed);
  memcpy(to + done, spare, bytes - done);
}

static void run_step(const Chain *chain, const Step *step, char *work, int64_t first, int64_t count) {
  const OndaRecipe *recipe = step->recipe;
  const void *in[ONDA_MOST_INPUTS] = {operand_of(chain, step, 0, work, first, count)};
  for (int k = 1; k < recipe->count; k++) in[k] = operand_of(chain, step, k, work, first, count);
  void *out = result_of(step, work, first);
  if (!recipe->map) {
    sum_rows(recipe, out, in[0], count, work);
  } else if (recipe->out == recipe->result) {
    recipe->map(out, in, count);
  } else {
    recipe->map(work, in, count);
    onda_convert((OndaRun){out, recipe->result, 1}, (OndaRun){work, recipe->out, 1}, count);
  }
}

// Gives the tile of the last step's result.
static void *run_steps(const Chain *chain, int64_t first, int64_t count, int worker) {
  char *work = chain->work + (size_t)worker * chain->work_bytes;
  for (int i = 0; i < chain->count; i++) run_step(chain, &chain->steps[i], work, first, count);
  return result_of(&chain->steps[chain->count - 1], work, first);
}

static void run_tile(const Chain *chain, int64_t tile, int worker) {
  bool whole_runs = chain->parts == 1;
  int64_t start = whole_runs ? 0 : tile / chain->parts * chain->run;
  int64_t first = start + (whole_runs ? tile : tile % chain->parts) * chain->tile;
  int64_t count = onda_least(chain->tile, (whole_runs ? chain->total : start + chain->run) - first);
  void *terms = chain->count ? run_steps(chain, first, count, worker) : onda_at(chain->x, first);
  if (!chain->sums) return;
  double *sums = chain->sums + (whole_runs ? first / chain->run : tile);
  for (int64_t done = 0; done < count; done += chain->run)
    *sums++ = onda_kernels(chain->type)
                  ->sum(onda_run_from((OndaRun){terms, chain->type, 1}, done).data, onda_least(chain->run, count));
}

static void tiles_task(void *context, int64_t index, int worker) {
  const Chain *chain = context;
  for (int64_t tile = index * chain->together; tile < onda_least((index + 1) * chain->together, chain->tiles); tile++)
    run_tile(chain, tile, worker);
}

// Runs the chain that ends with `last`, which may be NULL for a sum.
static bool run_chain(Chain *chain, OndaRecipe *last, bool stores) {
  chain->count = 0;
  if (last) {
    chain->work_bytes = ONDA_MAX_OPERANDS * chain->operand_bytes;
    if (add_step(chain, last, stores) < 0 || !(chain->work = onda_scratch(onda_threads(), chain->work_bytes)))
      return false;
  }
  if (!onda_parallel(onda_divide_up(chain->tiles, chain->together), tiles_task, chain)) return false;
  // Inputs come first, since dropping a recipe may free the recipes that it read.
  for (Step *step = chain->steps; step < chain->steps + chain->count; step++) {
    step->recipe->computed = true;
    if (step->stored) onda_fulfil(step->recipe, step->stored);
  }
  return true;
}

bool onda_evaluate_storage(OndaStorage *storage) {
  OndaRecipe *recipe = storage->recipe;
  OndaScope scope = onda_scope_open();
  Chain chain;
  chain.sums = NULL;
  cut_into_tiles(&chain, recipe->shape, onda_count(recipe->shape));
  bool ok = run_chain(&chain, recipe, true);
  onda_scope_close(scope);
  return ok;
}

bool onda_sum_runs(OndaTensor *x, int64_t length, double *sums) {
  OndaRecipe *recipe = x->storage->recipe;
  if (!recipe && !onda_evaluate(x)) return false;
  Chain chain;
  chain.x = x;
  chain.type = x->type;
  cut_into_tiles(&chain, x->shape, length);
  chain.sums = chain.parts == 1 ? sums : onda_scratch(chain.tiles, sizeof(double));
  if (!chain.sums || !run_chain(&chain, recipe, recipe && recipe->computed)) return false;
  for (int64_t run = 0; chain.parts > 1 && run < chain.total / length; run++)
    sums[run] = onda_kernels(ONDA_FLOAT64)->sum(chain.sums + run * chain.parts, chain.parts);
  return true;
}
