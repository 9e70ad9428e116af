// Which convolutions take Winograd's way, their transformed weights, and their tasks.
#include "ops/sliding.h"

enum { IN = ONDA_WINOGRAD_INPUTS, OUT = ONDA_WINOGRAD_OUTPUTS, MOST_TAPS = 7, LEAST_CHANNELS = 16 };
enum { TASK_VECTORS = 48, ENOUGH_TASKS = 8, OUTPUT_BLOCK = 64, TASK_ROWS = 16 };
enum { MOST_PAIRS = 1 << 17, PART_POSITIONS = 2048 }; // of channels and outputs; and the fewest that repay a part

typedef struct {
  OndaWinograd first; // of the first item
  int64_t across[MOST_TAPS];
  bool reversed; // the kernel's lines run upwards, as they do for a gradient
  const float *plain;
  int64_t sums, spans, block, blocks;
  int64_t items;
  OndaTensor *parts; // of the weights' gradient
  char *work;
  size_t work_bytes;
} Job;

// Whether the taps are three equal lines: those of a plane one row apart, or those of a signal one dilation apart.
static bool find_lines(Job *job, const OndaConvolution *plain) {
  const OndaWindows *in = &plain->in;
  int64_t taps = in->taps / 3;
  if (in->taps % 3 != 0 || taps == 0 || taps > MOST_TAPS || in->step[0] != 1 || in->step[1] != 1) return false;
  bool wraps =
      taps == 1 && in->height == 1 && plain->plane == in->columns && in->offsets[0][0] == 0 && in->offsets[1][0] == 0;
  int64_t apart = in->offsets[taps][wraps] - in->offsets[0][wraps];
  for (int64_t tap = taps; tap < in->taps; tap++)
    if (in->offsets[tap][wraps] - in->offsets[tap - taps][wraps] != apart ||
        in->offsets[tap][!wraps] != in->offsets[tap - taps][!wraps])
      return false;
  for (int64_t tap = 0; tap < taps; tap++) {
    if (in->offsets[tap][0] != in->offsets[0][0]) return false;
    job->across[tap] = wraps ? 0 : in->offsets[tap][1];
  }
  job->reversed = apart < 0;
  int64_t top = in->offsets[job->reversed ? 2 * taps : 0][wraps], spacing = job->reversed ? -apart : apart;
  job->first = (OndaWinograd){.finish = *plain,
                              .in = in->data,
                              .channels = in->channels,
                              .in_plane = in->height * in->width,
                              .in_width = wraps ? spacing : in->width,
                              .origin = wraps ? top : top * in->width,
                              .wraps = wraps,
                              .taps = taps,
                              .across = job->across,
                              .width = wraps ? spacing : in->columns};
  return wraps ? spacing > 0 : spacing == 1;
}

// [sums, channels, 3, taps] -> [IN, sums, channels, taps]
static void weights_task(void *context, int64_t index, int worker) {
  const Job *job = context;
  int64_t taps = job->first.taps, channels = job->first.channels, gap = job->sums * channels * taps;
  int64_t top = job->reversed ? 2 * taps : 0, end = onda_least((index + 1) * TASK_ROWS, job->sums) * channels;
  for (int64_t pair = index * TASK_ROWS * channels; pair < end; pair++) {
    for (int64_t tap = 0; tap < taps; tap++) {
      const float *from = job->plain + pair * 3 * taps + tap;
      float a = from[top], b = from[taps], c = from[2 * taps - top];
      float *to = (float *)job->first.finish.weights + pair * taps + tap;
      to[0] = a * (1.F / 4);
      to[gap] = (a + c + b) * (-1.F / 6);
      to[2 * gap] = (a + c - b) * (-1.F / 6);
      to[3 * gap] = (a + 4 * c + 2 * b) * (1.F / 24);
      to[4 * gap] = (a + 4 * c - 2 * b) * (1.F / 24);
      to[5 * gap] = c;
    }
  }
}

static void product_task(void *context, int64_t index, int worker) {
  const Job *job = context;
  OndaWinograd one = job->first;
  OndaConvolution *finish = &one.finish;
  int64_t item = index / (job->spans * job->blocks), output = index % job->blocks * job->block;
  int64_t vector = index / job->blocks % job->spans * TASK_VECTORS;
  one.in = (const float *)one.in + item * one.channels * one.in_plane;
  finish->out = (float *)finish->out + item * finish->outputs * finish->plane;
  if (finish->gates) finish->gates = (float *)finish->gates + item * finish->outputs * finish->plane;
  if (finish->condition) finish->condition = (const float *)finish->condition + item * job->sums * finish->frames;
  onda_kernels(ONDA_FLOAT32)
      ->winograd(&one, (int64_t[]){output, onda_least(output + job->block, finish->outputs)},
                 (int64_t[]){vector, onda_least(vector + TASK_VECTORS, one.vectors)},
                 job->work + (size_t)worker * job->work_bytes);
}

// Idle lanes and lines can eat the gain, and so can transforming the weights for a small result.
static bool pays(Job *job, const OndaConvolution *plain) {
  if (plain->in.channels < LEAST_CHANNELS || job->sums < LEAST_CHANNELS || !find_lines(job, plain)) return false;
  int64_t lanes = onda_kernels(ONDA_FLOAT32)->lanes, width = job->first.width;
  if (job->first.wraps && width < lanes) {
    if (lanes % width != 0) return false;
    width = lanes;
  }
  job->first.vectors = onda_divide_up(plain->plane, OUT * width) * onda_divide_up(width, lanes);
  return 2 * job->first.vectors * lanes * OUT <= 3 * plain->plane && job->items * plain->plane >= 256;
}

bool onda_try_winograd(const OndaConvolution *plain, int64_t items, bool *ok) {
  Job job = {
      .plain = plain->weights, .sums = plain->outputs * (plain->activation == ONDA_GATED ? 2 : 1), .items = items};
  if (!pays(&job, plain)) return false;
  int64_t depth = job.first.channels * job.first.taps;
  job.spans = onda_divide_up(job.first.vectors, TASK_VECTORS);
  job.block = items * job.spans < ENOUGH_TASKS ? OUTPUT_BLOCK : plain->outputs;
  job.blocks = onda_divide_up(plain->outputs, job.block);
  job.work_bytes = (size_t)(IN * (depth + ONDA_WINOGRAD_CHUNK) * ONDA_TILE) * sizeof(float);
  job.work = onda_scratch(onda_threads(), job.work_bytes);
  job.first.finish.weights = onda_scratch(IN * job.sums * depth, sizeof(float));
  *ok = job.work && job.first.finish.weights &&
        onda_parallel(onda_divide_up(job.sums, TASK_ROWS), weights_task, &job) &&
        onda_parallel_flushed(items * job.spans * job.blocks, product_task, &job);
  return true;
}

static void gradient_task(void *context, int64_t part, int worker) {
  const Job *job = context;
  int64_t parts = job->parts->size[0], total = job->items * job->first.vectors;
  onda_kernels(ONDA_FLOAT32)
      ->correlate_lines(&job->first, (int64_t[]){part * total / parts, (part + 1) * total / parts},
                        onda_block(job->parts, 1, part), job->work + (size_t)worker * job->work_bytes);
}

bool onda_try_line_weights(const OndaWindows *in, OndaTensor *grad, OndaTensor **parts) {
  OndaConvolution plain = {*in, .hold = 1, .outputs = grad->size[1], .out = grad->data,
                           .plane = grad->size[2] * grad->size[3]};
  Job job = {.sums = plain.outputs, .items = grad->size[0]};
  int64_t count = onda_least(job.items * plain.plane / PART_POSITIONS, ENOUGH_TASKS),
          depth = in->channels * in->taps / 3;
  if (count < 2 || depth * job.sums > MOST_PAIRS || !pays(&job, &plain)) return false;
  job.work_bytes = (size_t)onda_divide_up(IN * (depth + ONDA_TILE) * (ONDA_RUN + job.sums + ONDA_TILE), 16) * 64;
  job.work = onda_scratch(onda_threads(), job.work_bytes);
  job.parts = onda_empty(ONDA_FLOAT32, ONDA_SHAPE(count, job.sums, 3 * depth));
  *parts = job.work && job.parts && onda_parallel_flushed(count, gradient_task, &job) ? job.parts : NULL;
  return true;
}
