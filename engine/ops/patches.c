// Which convolutions of planes go by patches, and their tasks.
#include "ops/sliding.h"

#include <string.h>

enum { BLOCK = ONDA_PATCH_BLOCK, POINTS = ONDA_PATCH_SIDE * ONDA_PATCH_SIDE, ENOUGH_TASKS = 8 };

// Transformed weights are kept if they are at most KEPT_BLOCKS and serve more than MANY patches, and then a span has
// few patches, which stay in the cache. Otherwise each span transforms them itself, and has more patches to repay it.
enum { KEPT_BLOCKS = 2, MANY = 256, SHORT_SPAN = 36, LONG_SPAN = 144, GRADIENT_SPAN = 48, TASK_SPANS = 6 };
enum { FEW = 48 };                                                          // patches
enum { FEWEST_OUTPUTS = 64, MOST_OUTPUTS = 256, GRADIENT_OUTPUTS = BLOCK }; // in a task

typedef struct {
  OndaPatches patches;
  int64_t count;         // of patches, in the whole batch
  int64_t blocks;        // of channels
  int64_t group, groups; // outputs in a task, and such groups
  int64_t parts;         // into which the patches are cut
  OndaTensor *sums;      // the weights' gradient, from each part
  float *work;
  int64_t work_size;
} Job;

// Sorts the taps by the phases of the stride, and tells whether patches would take less time than the direct way.
static bool plan(Job *job, const OndaConvolution *plain, int64_t items, int64_t rows) {
  const OndaWindows *in = &plain->in;
  int64_t step = in->step[0], side = 2;
  if (step > 2 || step != in->step[1] || in->taps < 2 || items * rows * in->columns == 0) return false;
  OndaPatches *patches = &job->patches;
  *patches = (OndaPatches){.plain = *plain, .rows = rows, .corner = {in->offsets[0][0], in->offsets[0][1]}};
  for (int64_t i = 0; i < 2 * in->taps; i++)
    patches->corner[i % 2] = onda_least(patches->corner[i % 2], in->offsets[i / 2][i % 2]);
  for (int64_t i = 0; i < 2 * in->taps; i++)
    side = onda_most(side, (in->offsets[i / 2][i % 2] - patches->corner[i % 2]) / step + 1);
  if (side > ONDA_PATCH_TAPS) return false;
  memset(patches->taps, -1, sizeof patches->taps);
  for (int64_t tap = 0; tap < in->taps; tap++) {
    int64_t y = in->offsets[tap][0] - patches->corner[0], x = in->offsets[tap][1] - patches->corner[1];
    patches->taps[y % step * step + x % step][y / step * side + x / step] = (int)tap;
  }
  patches->side = (int)side;
  patches->down = onda_divide_up(rows, ONDA_PATCH_SIDE + 1 - side);
  patches->across = onda_divide_up(in->columns, ONDA_PATCH_SIDE + 1 - side);
  job->count = items * patches->down * patches->across;
  // With few patches the weights are most of the traffic, and shallower blocks keep them in the cache.
  patches->depth = (job->count <= FEW / 4 ? BLOCK / 4 : job->count <= FEW ? BLOCK / 2 : BLOCK) / (step * step);
  job->blocks = onda_divide_up(in->channels, job->patches.depth);

  // In multiply-adds. The two constants are for taking one value of a patch, or of the weights, to or from a point.
  enum { PATCH_COST = 12, WEIGHT_COST = 4 };
  int64_t lanes = onda_kernels(ONDA_FLOAT32)->lanes;
  double depth = (double)(step * onda_divide_up(step * in->channels, lanes) * lanes), count = (double)job->count;
  double outputs = (double)(onda_divide_up(plain->outputs, lanes) * lanes);
  double tiled = (double)(onda_divide_up(job->count, ONDA_PATCH_ROWS) * ONDA_PATCH_ROWS);
  double cost =
      POINTS * (tiled * depth * outputs + PATCH_COST * count * (depth + outputs) + WEIGHT_COST * depth * outputs);
  return cost <
         0.85 * (double)(items * rows * in->columns) * (double)(in->channels * in->taps) * (double)plain->outputs;
}

// The patches of one part, which is whole units but for the last.
static void cut(const Job *job, int64_t part, int64_t range[2]) {
  int64_t unit = job->patches.kept ? job->patches.span : ONDA_PATCH_ROWS, units = onda_divide_up(job->count, unit);
  for (int i = 0; i < 2; i++) range[i] = onda_least((part + i) * units / job->parts * unit, job->count);
}

static void keep_task(void *context, int64_t index, int worker) {
  const Job *job = context;
  onda_kernels(ONDA_FLOAT32)
      ->keep_patch_weights(&job->patches, index % job->blocks * job->patches.depth, index / job->blocks * BLOCK);
}

static void product_task(void *context, int64_t index, int worker) {
  const Job *job = context;
  const OndaKernels *kernels = onda_kernels(ONDA_FLOAT32);
  int64_t output = index % job->groups * job->group, part = index / job->groups % job->parts, patches[2];
  int64_t outputs[2] = {output, onda_least(output + job->group, job->patches.plain.outputs)};
  float *work = job->work + worker * job->work_size;
  cut(job, part, patches);
  if (job->sums)
    kernels->correlate_patches(&job->patches, index / job->groups / job->parts * job->patches.depth, outputs, patches,
                               onda_block(job->sums, 1, part), work);
  else
    kernels->convolve_patches(&job->patches, outputs, patches, work);
}

static bool run(Job *job, int64_t tasks) {
  job->work = onda_scratch(onda_threads() * job->work_size, sizeof(float));
  return job->work && onda_parallel_flushed(tasks, product_task, job);
}

bool onda_try_patches(const OndaConvolution *plain, int64_t items, int64_t rows, OndaPatchOperands operands, bool *ok) {
  Job job = {0};
  if (plain->activation == ONDA_GATED || (plain->condition && plain->hold != 1) ||
      operands.turned > ONDA_PATCH_MOST_TAPS || !plan(&job, plain, items, rows))
    return false;
  int64_t columns = onda_divide_up(plain->outputs, BLOCK), blocks = job.blocks * columns;
  bool keeps = blocks <= KEPT_BLOCKS && job.count > MANY;
  job.patches.rectifiers = operands.rectifiers;
  job.patches.turned = operands.turned;
  for (int i = 0, *taps = job.patches.taps[0]; operands.turned && i < job.patches.side * job.patches.side; i++)
    if (taps[i] >= 0) taps[i] = (int)operands.chosen[taps[i]] - 1;
  job.patches.span = keeps ? SHORT_SPAN : LONG_SPAN;
  int64_t spans = onda_divide_up(job.count, job.patches.span);
  // A task prefetches for its next span, so it takes several if that leaves enough tasks.
  job.parts = !keeps ? spans : onda_least(spans, onda_most(spans / TASK_SPANS, (int64_t)ENOUGH_TASKS * onda_threads()));
  // Each group transforms the inputs anew. No sum depends on the grouping, so here the number of threads may decide.
  for (job.group = MOST_OUTPUTS;; job.group /= 2) {
    job.groups = onda_divide_up(plain->outputs, job.group);
    int64_t tasks = job.parts * job.groups, threads = onda_threads();
    if (job.group == FEWEST_OUTPUTS || tasks % threads == 0 || tasks >= 4 * threads) break;
  }
  job.work_size = onda_patch_block(BLOCK) +
                  (1 + onda_least(onda_divide_up(job.group, BLOCK), columns)) * onda_patch_block(job.patches.span);
  job.patches.kept = keeps ? onda_scratch(blocks * onda_patch_block(BLOCK), sizeof(float)) : NULL;
  *ok = (!keeps || (job.patches.kept && onda_parallel_flushed(blocks, keep_task, &job))) &&
        run(&job, job.parts * job.groups);
  return true;
}

bool onda_try_patch_weights(const OndaWindows *in, OndaTensor *grad, OndaTensor **parts) {
  OndaConvolution plain = {*in, .outputs = grad->size[1], .out = grad->data, .plane = grad->size[2] * grad->size[3]};
  Job job = {0};
  if (!plan(&job, &plain, grad->size[0], grad->size[2])) return false;
  job.patches.span = GRADIENT_SPAN;
  job.group = GRADIENT_OUTPUTS;
  job.groups = onda_divide_up(plain.outputs, job.group);
  job.parts = onda_most(onda_least(ENOUGH_TASKS / (job.blocks * job.groups), job.count / GRADIENT_SPAN), 1);
  job.work_size = (2 + job.group / BLOCK) * onda_patch_block(BLOCK);
  job.sums = onda_empty(ONDA_FLOAT32, ONDA_SHAPE(job.parts, plain.outputs, in->channels * in->taps));
  *parts = job.sums && run(&job, job.blocks * job.parts * job.groups) ? job.sums : NULL;
  return true;
}
