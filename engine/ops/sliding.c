// Cutting a convolution's products into tasks for the kernels.
#include "ops/sliding.h"

#include <string.h>

enum { THREAD_TASKS = 2, TASK_PANELS = 16, OUTPUT_BLOCK = 64, MOST_OUTPUTS = 256 }; // for the result
enum { ENOUGH_TASKS = 16, ROW_BLOCK = 384 };                                        // for the weights' gradient

static int64_t round_up(int64_t count, int64_t unit) { return onda_divide_up(count, unit) * unit; }

static void *advance(const void *data, int64_t elements, OndaType type) {
  return data ? (char *)data + elements * (int64_t)onda_type_size(type) : NULL;
}

// The windows of the first item's first group, for every tap of a kernel.
static OndaWindows windows_of(const OndaTensor *x, OndaShape kernel, int64_t columns, OndaSliding sliding) {
  int64_t taps = kernel.size[2] * kernel.size[3], (*offsets)[2] = onda_scratch(taps, sizeof *offsets);
  for (int64_t tap = 0; offsets && tap < taps; tap++) {
    offsets[tap][0] = tap / kernel.size[3] * sliding.dilation[0] - sliding.padding[0];
    offsets[tap][1] = tap % kernel.size[3] * sliding.dilation[1] - sliding.padding[1];
  }
  return (OndaWindows){
      x->data, x->size[1] / sliding.groups,  x->size[2], x->size[3], columns, {sliding.stride[0], sliding.stride[1]},
      taps,    (const int64_t (*)[2])offsets};
}

static OndaWindows windows_at(OndaWindows first, int64_t plane_set, OndaType type) {
  first.data = advance(first.data, plane_set * first.channels * first.height * first.width, type);
  return first;
}

typedef struct {
  OndaConvolution first; // of the first item's first group
  OndaType type;
  int64_t groups, positions;
  int64_t span, spans, block, blocks; // positions and outputs in a task, and such tasks in a group
  char *work;
  size_t work_bytes;
} Forward;

static void forward_task(void *context, int64_t index, int worker) {
  const Forward *all = context;
  OndaConvolution job = all->first;
  int64_t set = index / (all->spans * all->blocks), group = set % all->groups;
  int64_t sums = job.outputs * (job.activation == ONDA_GATED ? 2 : 1);
  int64_t position = index / all->blocks % all->spans * all->span, output = index % all->blocks * all->block;
  job.in = windows_at(job.in, set, all->type);
  job.weights = advance(job.weights, group * sums * job.in.channels * job.in.taps, all->type);
  job.bias = advance(job.bias, group * sums, all->type);
  job.condition = advance(job.condition, set * sums * job.frames, all->type);
  job.out = advance(job.out, set * job.outputs * job.plane, all->type);
  job.gates = advance(job.gates, set * job.outputs * job.plane, all->type);
  onda_kernels(all->type)->convolve(&job, (int64_t[]){output, onda_least(output + all->block, job.outputs)},
                                    (int64_t[]){position, onda_least(position + all->span, all->positions)},
                                    all->work + (size_t)worker * all->work_bytes);
}

// For a transpose, `weight` is a view [groups, outputs, channels, taps], and `chosen` lists the windows' taps in it.
typedef struct {
  OndaTensor *x, *weight, *chosen;
} Operands;

// Stores the input and the weights as the kernels other than the patches' read them.
static bool lay_out(OndaConvolution *job, Operands given, OndaTensor *rectifiers) {
  OndaTensor *x = given.x, *weight = given.weight;
  if (rectifiers)
    x = onda_affine(onda_flatten(onda_detach(x), 3, 4), onda_select(rectifiers, 3, 1), onda_select(rectifiers, 3, 2),
                    true);
  if (given.chosen)
    weight = job->in.taps == weight->size[3] ? onda_dense(weight, weight->type)
                                             : onda_index_select(weight, -1, given.chosen);
  if (!x || !weight) return false;
  job->in.data = x->data;
  job->weights = weight->data;
  return true;
}

// Fills `rows` lines of `in.columns` elements in each plane of `out`, from element `origin` on.
static bool run_forward(OndaTensor *out, int64_t origin, const int64_t step[2], int64_t rows, OndaWindows in,
                        Operands given, int64_t groups, OndaFinish finish) {
  int64_t outputs = out->size[1] / groups, sets = out->size[0] * groups;
  Forward all = {.type = out->type, .groups = groups, .positions = rows * in.columns};
  if (!in.offsets) return false;
  if (sets * outputs * all.positions == 0) return true;
  int64_t frames = finish.condition ? finish.condition->size[2] : 1;
  all.first = (OndaConvolution){.in = in,
                                .weights = given.weight->data,
                                .bias = finish.bias ? finish.bias->data : NULL,
                                .condition = finish.condition ? finish.condition->data : NULL,
                                .frames = frames,
                                .hold = all.positions / frames,
                                .activation = finish.activation,
                                .outputs = outputs,
                                .out = onda_at(out, origin),
                                .gates = finish.gates ? onda_at(finish.gates, origin) : NULL,
                                .plane = out->size[2] * out->size[3],
                                .out_step = {step[0] * out->size[3], step[1]}};
  bool ok = true, dense = all.positions == all.first.plane && step[0] == 1 && step[1] == 1;
  bool ordinary = groups == 1 && out->type == ONDA_FLOAT32;
  OndaPatchOperands raw = {finish.rectifiers ? finish.rectifiers->data : NULL, given.chosen ? given.weight->size[3] : 0,
                           given.chosen ? given.chosen->data : NULL};
  if (ordinary && onda_try_patches(&all.first, sets, rows, raw, &ok)) return ok;
  if (!lay_out(&all.first, given, finish.rectifiers)) return false;
  if (ordinary && dense && onda_try_winograd(&all.first, sets, &ok)) return ok;
  // No sum depends on how the work is cut, so here the number of threads may decide. Each block gathers its own panels.
  int64_t tasks = (int64_t)THREAD_TASKS * onda_threads(), panels = onda_divide_up(all.positions, ONDA_PANEL_WIDTH);
  all.span = onda_least(onda_divide_up(sets * panels, 2 * tasks), TASK_PANELS) * ONDA_PANEL_WIDTH;
  all.spans = onda_divide_up(all.positions, all.span);
  all.blocks = onda_most(onda_divide_up(tasks, sets * all.spans), onda_divide_up(outputs, MOST_OUTPUTS));
  all.block = round_up(onda_divide_up(outputs, all.blocks), OUTPUT_BLOCK);
  all.blocks = onda_divide_up(outputs, all.block);
  all.work_bytes = (size_t)(ONDA_PANEL_DEPTH + 2 * all.block) * ONDA_PANEL_WIDTH * onda_type_size(out->type);
  all.work = onda_scratch(onda_threads(), all.work_bytes);
  return all.work && onda_parallel_flushed(sets * all.spans * all.blocks, forward_task, &all);
}

bool onda_slide(OndaTensor *out, OndaTensor *x, OndaTensor *weight, OndaSliding sliding, OndaFinish finish) {
  return out &&
         run_forward(out, 0, (int64_t[]){1, 1}, out->size[2], windows_of(x, weight->shape, out->size[3], sliding),
                     (Operands){x, weight}, sliding.groups, finish);
}

// Elements whose places agree modulo the stride get the same taps, so each such phase is a convolution of stride 1.
static bool slide_phase(OndaTensor *out, OndaTensor *y, OndaTensor *turned, OndaWindows all, const int64_t phase[2],
                        OndaSliding sliding, OndaFinish finish) {
  const int64_t *stride = sliding.stride;
  int64_t (*offsets)[2] = onda_scratch(all.taps, sizeof *offsets), taps = 0;
  OndaTensor *chosen = offsets ? onda_empty(ONDA_INT64, ONDA_SHAPE(all.taps)) : NULL;
  if (!chosen) return false;
  for (int64_t tap = 0; tap < all.taps; tap++) {
    int64_t down = phase[0] - all.offsets[tap][0], across = phase[1] - all.offsets[tap][1];
    if (down % stride[0] != 0 || across % stride[1] != 0) continue;
    offsets[taps][0] = down / stride[0];
    offsets[taps][1] = across / stride[1];
    ((int64_t *)chosen->data)[taps++] = tap + 1;
  }
  OndaWindows in = {y->data,
                    all.channels,
                    y->size[2],
                    y->size[3],
                    onda_divide_up(out->size[3] - phase[1], stride[1]),
                    {1, 1},
                    taps,
                    (const int64_t (*)[2])offsets};
  chosen = onda_resize(chosen, taps);
  return chosen && run_forward(out, phase[0] * out->size[3] + phase[1], stride,
                               onda_divide_up(out->size[2] - phase[0], stride[0]), in, (Operands){y, turned, chosen},
                               sliding.groups, finish);
}

bool onda_slide_back(OndaTensor *out, OndaTensor *y, OndaTensor *weight, OndaSliding sliding, OndaFinish finish) {
  OndaWindows all = windows_of(y, weight->shape, 0, sliding);
  OndaShape grouped = ONDA_SHAPE(sliding.groups, all.channels, weight->size[1], all.taps);
  OndaTensor *turned = onda_transpose(onda_reshape(onda_detach(weight), grouped), 2, 3);
  bool ok = out && turned && all.offsets;
  for (int64_t row = 0; ok && row < onda_least(sliding.stride[0], out->size[2]); row++) {
    for (int64_t column = 0; ok && column < onda_least(sliding.stride[1], out->size[3]); column++) {
      OndaScope scope = onda_scope_open();
      ok = slide_phase(out, y, turned, all, (int64_t[]){row, column}, sliding, finish);
      onda_scope_close(scope);
    }
  }
  return ok;
}

// Each task sums one block of one group's weights over one part of the batch's runs of positions.
typedef struct {
  OndaWindows in;
  const OndaTensor *grad;
  OndaTensor *sums; // [parts, groups, rows, width]
  int64_t blocks, runs;
  char *work;
} Weights;

static void weights_task(void *context, int64_t index, int worker) {
  const Weights *all = context;
  const OndaTensor *grad = all->grad, *sums = all->sums;
  int64_t parts = sums->size[0], groups = sums->size[1], part = index / all->blocks / groups;
  int64_t group = index / all->blocks % groups, row = index % all->blocks * ROW_BLOCK;
  int64_t rows[2] = {row, onda_least(row + ROW_BLOCK, all->in.channels * all->in.taps)};
  int64_t plane = grad->size[2] * grad->size[3], outputs = grad->size[1] / groups, total = grad->size[0] * all->runs;
  void *own = onda_at(sums, (index / all->blocks * sums->size[2] + row) * sums->size[3]);
  size_t bytes = onda_type_size(grad->type);
  memset(own, 0, (size_t)(onda_least(ROW_BLOCK, sums->size[2] - row) * sums->size[3]) * bytes);
  for (int64_t run = part * total / parts, end = (part + 1) * total / parts, count = 0; run < end; run += count) {
    int64_t set = run / all->runs * groups + group, first = run % all->runs;
    count = onda_least(end - run, all->runs - first);
    OndaWindows in = windows_at(all->in, set, grad->type);
    onda_kernels(grad->type)
        ->correlate(&in, rows, (int64_t[]){first * ONDA_RUN, onda_least((first + count) * ONDA_RUN, plane)},
                    onda_at(grad, set * outputs * plane), outputs, plane, own, sums->size[3],
                    all->work + (size_t)worker * ROW_BLOCK * ONDA_RUN * bytes);
  }
}

// Adds the other parts into the first.
static OndaTensor *add_parts(OndaTensor *parts) {
  OndaTensor *total = onda_select(parts, 1, 1);
  for (int64_t part = 2; parts && part <= parts->size[0]; part++)
    if (!onda_add_into(total, onda_select(parts, 1, part))) return NULL;
  return total;
}

OndaTensor *onda_slide_weights(OndaShape shape, OndaTensor *x, OndaTensor *grad, OndaSliding sliding) {
  Weights all = {windows_of(x, shape, grad->size[3], sliding), grad};
  int64_t groups = sliding.groups, depth = all.in.channels * all.in.taps, outputs = grad->size[1] / groups;
  if (!all.in.offsets) return NULL;
  if (groups == 1 && x->type == ONDA_FLOAT32 &&
      (onda_try_patch_weights(&all.in, grad, &all.sums) || onda_try_line_weights(&all.in, grad, &all.sums)))
    return onda_reshape(add_parts(all.sums), shape);
  all.blocks = onda_divide_up(depth, ROW_BLOCK);
  all.runs = onda_divide_up(grad->size[2] * grad->size[3], ONDA_RUN);
  int64_t parts = onda_most(onda_least(ENOUGH_TASKS / (groups * all.blocks), grad->size[0] * all.runs / 4), 1);
  int64_t height = round_up(depth, ONDA_MOST_LANES), width = round_up(outputs, ONDA_MOST_LANES);
  all.sums = onda_empty(x->type, ONDA_SHAPE(parts, groups, height, width));
  all.work = onda_scratch(onda_threads(), (size_t)ROW_BLOCK * ONDA_RUN * onda_type_size(x->type));
  if (!all.sums || !all.work || !onda_parallel_flushed(parts * groups * all.blocks, weights_task, &all)) return NULL;
  return onda_reshape(onda_transpose(onda_narrow(onda_resize(add_parts(all.sums), outputs), 2, 1, depth), 2, 3), shape);
}
