// Non-uniformly partitioned convolution for streams, by overlap-save (Gardner 1995). lua/onda/signal/stream.lua lays
// out the stages.
//
// A stage with partitions of n samples starts n taps or more into the filters. So when n more samples have come in, it
// has some calls in hand before their result is due, and each of those does an equal share of the work. It starts
// under 2 n taps in, so a ring of two partitions holds its results until they have been played.
#include "signal/plan.h"
#include "signal/signal.h"

#include <string.h>

enum { TASK_VALUES = 1 << 15 }; // of filters
enum { FEW_TASKS = 4 };         // under which waking the other threads costs more than it saves
enum { SHARED_SIZE = 2048 };    // likewise: the shortest partitions whose transforms go to several threads
enum { GROUPED_SIZE = 4096 };   // the longest partitions that are transformed several signals at a time
enum { TRANSFORM_COST = 12 };   // of one signal, in products with a partition
enum { AHEAD = 128 };           // samples of the next block's results that are prefetched
enum { SPARE_CALLS = 6 };       // times those of the stage before: a stage with so many can avoid them
enum { MOST_STAGES = 8 };

typedef struct {
  OndaProducts products;
  OndaTensor *history, *sums;
  int64_t size, runs;       // samples in a partition, and runs of ONDA_MOST_LANES bins
  int64_t start, ring;      // its first tap, and where its results lie in each row of the pending samples
  int64_t first, end, step; // the runs of this call, and how many a task takes
} Stage;

static void products_task(void *context, int64_t index, int worker) {
  const Stage *stage = context;
  int64_t first = stage->first + index * stage->step;
  onda_kernels(ONDA_FLOAT32)->sum_products(&stage->products, first, onda_least(first + stage->step, stage->end));
}

static bool multiply(Stage *stage, int64_t first, int64_t end) {
  const OndaProducts *job = &stage->products;
  stage->first = first;
  stage->end = end;
  stage->step = onda_divide_up(TASK_VALUES, job->outputs * job->inputs * job->parts * 2 * ONDA_MOST_LANES);
  int64_t tasks = onda_divide_up(end - first, stage->step);
  if (tasks >= FEW_TASKS) return onda_parallel(tasks, products_task, stage);
  onda_kernels(ONDA_FLOAT32)->sum_products(job, first, end);
  return true;
}

// Keeps the spectra of some inputs over the two partitions that end at time `end`. The later partition goes first,
// which brings the valid half of each circular convolution to its front.
static bool take_inputs(const Stage *stage, int64_t first, int64_t count, const OndaTensor *heard, int64_t end) {
  const OndaProducts *job = &stage->products;
  int64_t size = stage->size, length = heard->size[1];
  OndaTensor *frames = onda_empty(ONDA_FLOAT32, ONDA_SHAPE(count, 2 * size));
  for (int64_t i = 0; frames && i < 2 * count; i++) {
    const float *row = onda_row(heard, first + i / 2);
    int64_t at = (end - (1 + i % 2) * size + length) % length, head = onda_least(size, length - at);
    memcpy(onda_at(frames, i * size), row + at, (size_t)head * sizeof(float));
    memcpy(onda_at(frames, i * size + head), row, (size_t)(size - head) * sizeof(float));
  }
  OndaTensor *spectra = onda_rfft(frames, 0);
  for (int64_t i = 0; spectra && i < count; i++) {
    const char *from = onda_row(spectra, i);
    for (int64_t run = 0, bin = 0; run < stage->runs; run++, bin += ONDA_MOST_LANES)
      memcpy(onda_row(stage->history, (run * job->inputs + first + i) * job->parts + job->newest),
             from + (size_t)bin * sizeof(float[2]),
             (size_t)onda_least(ONDA_MOST_LANES, job->bins - bin) * sizeof(float[2]));
  }
  return spectra;
}

// The inverse transforms of some rows of sums, which they may overwrite.
typedef struct {
  const OndaPlan *plan, *down, *across; // the last two for the columns and rows of a transform in steps
  float *bins, *out;
  int64_t rows, gap;
  char *work;
  size_t work_bytes;
} Inverse;

static void lanes_task(void *context, int64_t index, int worker) {
  const Inverse *job = context;
  const OndaKernels *kernels = onda_kernels(ONDA_FLOAT32);
  const OndaFftPlan *fft = &job->plan->fft;
  int64_t first = index * kernels->lanes;
  kernels->first_halves(fft, job->out + first * job->gap, job->gap, job->bins + 2 * first * (fft->size + 1),
                        (int)onda_least(kernels->lanes, job->rows - first),
                        job->work + (size_t)worker * job->work_bytes);
}

// A long row stays on one core from first to last. Sharing each step among cores takes as long as doing it alone.
static void steps_task(void *context, int64_t row, int worker) {
  const Inverse *job = context;
  const OndaKernels *kernels = onda_kernels(ONDA_FLOAT32);
  int64_t size = job->plan->fft.size, columns = job->plan->columns, rows = size / columns, lanes = kernels->lanes;
  char *work = job->work + (size_t)worker * job->work_bytes;
  float *points = job->bins + 2 * row * (size + 1), *samples = (float *)(work + job->work_bytes) - 2 * size;
  kernels->split_row(&job->plan->fft, points, points, 0, size / 2 + 1, true, 0.5 / (double)size, 0.5 / (double)size);
  for (int64_t i = 0; i < columns; i += lanes) {
    OndaLines lines = {points + 2 * i, columns, 1};
    kernels->fft(&job->down->fft, lines, lines, (int)onda_least(lanes, columns - i), true, onda_at(job->plan->table, i),
                 work);
  }
  for (int64_t i = 0; i < rows; i += lanes)
    kernels->fft(&job->across->fft, (OndaLines){samples + 2 * i, rows, 1},
                 (OndaLines){points + 2 * i * columns, 1, columns}, (int)onda_least(lanes, rows - i), true, NULL, work);
  memcpy(job->out + row * job->gap, samples, (size_t)size * sizeof(float));
}

static bool invert_in_lanes(Inverse job) {
  int64_t tasks = onda_divide_up(job.rows, onda_kernels(ONDA_FLOAT32)->lanes);
  job.work_bytes = onda_fft_work(&job.plan->fft);
  job.work = onda_plan_work(job.plan);
  if (job.work && job.plan->fft.size >= SHARED_SIZE) return onda_parallel(tasks, lanes_task, &job);
  for (int64_t i = 0; job.work && i < tasks; i++) lanes_task(&job, i, 0);
  return job.work;
}

static bool invert_in_steps(Inverse job) {
  int64_t size = job.plan->fft.size;
  job.down = onda_plan_in_lanes(size / job.plan->columns, ONDA_COMPLEX64);
  job.across = onda_plan_in_lanes(job.plan->columns, ONDA_COMPLEX64);
  if (!job.down || !job.across) return false;
  job.work_bytes =
      onda_fft_work(&job.down->fft) + onda_fft_work(&job.across->fft) + (size_t)onda_divide_up(size, 8) * 64;
  job.work = onda_scratch(onda_threads(), job.work_bytes);
  return job.work && onda_parallel(job.rows, steps_task, &job);
}

// Transforms the sums of some outputs back, into one half of the stage's ring.
static bool give_outputs(const Stage *stage, int64_t first, int64_t count, OndaTensor *pending, int64_t half) {
  int64_t size = stage->size, gap = pending->size[1];
  Inverse job = {onda_plan(size, ONDA_COMPLEX64, 0), .bins = onda_row(stage->sums, first),
                 onda_at(pending, first * gap + stage->ring + half * size), count, gap};
  if (!job.plan) return false;
  if (job.plan->method == ONDA_IN_LANES) return invert_in_lanes(job);
  if (job.plan->method == ONDA_IN_STEPS) return invert_in_steps(job);
  OndaTensor *frames = onda_irfft(onda_narrow(stage->sums, 1, first + 1, count), 2 * size);
  for (int64_t i = 0; frames && i < count; i++)
    memcpy(job.out + i * gap, onda_row(frames, i), (size_t)size * sizeof(float));
  return frames;
}

// How many of `count` items are done once `work` has gone into them. They are done in groups.
static int64_t items_done(double work, double cost, int64_t count, int64_t group) {
  return work >= cost * (double)count ? count : work <= 0 ? 0 : (int64_t)(work / cost) / group * group;
}

typedef struct {
  int64_t inputs, runs, outputs;
} Progress;

// What is done after some of a stage's calls: first the inputs' transforms, then the products, then the outputs'.
static Progress progress(const Stage *stage, int64_t done, int64_t calls) {
  const OndaProducts *job = &stage->products;
  if (done == calls) return (Progress){job->inputs, stage->runs, job->outputs};
  double before = TRANSFORM_COST * (double)job->inputs, products = (double)(job->outputs * job->inputs * job->parts);
  double work = (before + products + TRANSFORM_COST * (double)job->outputs) * (double)done / (double)calls;
  int64_t group = stage->size <= GROUPED_SIZE ? onda_kernels(ONDA_FLOAT32)->lanes : 1;
  return (Progress){items_done(work, TRANSFORM_COST, job->inputs, group),
                    items_done(work - before, products / (double)stage->runs, stage->runs, 1),
                    items_done(work - before - products, TRANSFORM_COST, job->outputs, group * onda_threads())};
}

// How many calls a stage has for its work, from the one that completes a partition.
static int64_t calls_of(const Stage *stage, int64_t block) {
  return onda_least((stage->start - stage->size) / block + 2, stage->size / block);
}

// This call's share of the work of a stage. `now` counts the samples that have come in. The stage before is at work in
// the first and the last `busy` of the calls, so a stage with calls to spare leaves those out.
static bool advance(Stage stage, const OndaStream *stream, int64_t block, int64_t now, int64_t busy) {
  int64_t frames = now / stage.size, end = frames * stage.size, calls = calls_of(&stage, block);
  int64_t skipped = calls >= SPARE_CALLS * busy ? busy : 0, call = (now - end) / block - skipped;
  calls -= 2 * skipped;
  if (frames == 0 || call < 0 || call >= calls) return true;
  stage.products.newest = frames % stage.products.parts;
  Progress from = progress(&stage, call, calls), to = progress(&stage, call + 1, calls);
  return (from.inputs == to.inputs || take_inputs(&stage, from.inputs, to.inputs - from.inputs, stream->heard, end)) &&
         multiply(&stage, from.runs, to.runs) &&
         (from.outputs == to.outputs ||
          give_outputs(&stage, from.outputs, to.outputs - from.outputs, stream->pending, (frames - 1) % 2));
}

static bool is_plain(const OndaTensor *x, OndaType type, OndaShape shape) {
  return x->type == type && onda_is_dense(x) && onda_same_shape(x->shape, shape) && onda_numel(x) > 0 &&
         !x->requires_grad;
}

static bool read_stage(const OndaStream *stream, int index, int64_t block, Stage *stage) {
  OndaTensor *filters = stream->filters.items[index], *history = stream->histories.items[index];
  OndaTensor *sums = stream->sums.items[index];
  int64_t outputs = stream->pending->size[0], inputs = stream->heard->size[0], parts = history->size[2];
  int64_t bins = onda_last_size(sums), size = bins - 1, runs = onda_divide_up(bins, ONDA_MOST_LANES);
  *stage = (Stage){{filters->data, history->data, sums->data, outputs, inputs, parts, bins}, history, sums, size, runs};
  if (index > 0) {
    stage->start = stage[-1].start + stage[-1].products.parts * stage[-1].size;
    stage->ring = stage[-1].ring + 2 * stage[-1].size;
  }
  return is_plain(filters, ONDA_COMPLEX64, ONDA_SHAPE(runs, outputs, inputs, parts, ONDA_MOST_LANES)) &&
         is_plain(history, ONDA_COMPLEX64, ONDA_SHAPE(runs, inputs, parts, ONDA_MOST_LANES)) &&
         is_plain(sums, ONDA_COMPLEX64, ONDA_SHAPE(outputs, bins)) && size >= block && size % block == 0 &&
         3 * size <= stream->heard->size[1] && stage->ring + 2 * size <= stream->pending->size[1] &&
         (index == 0 || (stage->start >= size && stage->start < 2 * size));
}

static bool fits(const OndaStream *stream, const OndaTensor *block, int64_t step, Stage stages[MOST_STAGES]) {
  int64_t size = onda_last_size(block), inputs = block->rank == 2 ? block->size[0] : 1,
          length = onda_last_size(stream->heard);
  bool fit =
      (block->rank == 1 || block->rank == 2) && size > 0 && length % size == 0 && step >= 0 &&
      step < INT64_MAX / 4 / size && is_plain(stream->heard, ONDA_FLOAT32, ONDA_SHAPE(inputs, length)) &&
      is_plain(stream->pending, ONDA_FLOAT32, ONDA_SHAPE(stream->pending->size[0], onda_last_size(stream->pending))) &&
      stream->filters.count <= MOST_STAGES && stream->histories.count == stream->filters.count &&
      stream->sums.count == stream->filters.count;
  for (int i = 0; fit && i < stream->filters.count; i++) fit = read_stage(stream, i, size, &stages[i]);
  return fit || onda_fail("the block %s and the stream's stages do not fit together", ONDA_TEXT(block->shape));
}

OndaTensor *onda_partitioned_step(OndaTensor *block, OndaStream stream, int64_t step) {
  Stage stages[MOST_STAGES];
  if (!fits(&stream, block, step, stages)) return NULL;
  int64_t size = onda_last_size(block), at = step * size % stream.heard->size[1], length = stream.heard->size[1];
  size_t bytes = (size_t)size * sizeof(float);
  block = onda_dense(onda_detach(block), ONDA_FLOAT32);
  OndaTensor *out = onda_empty(ONDA_FLOAT32, ONDA_SHAPE(stream.pending->size[0], size));
  if (!block || !out) return NULL;
  for (int64_t i = 0; i < stream.heard->size[0]; i++)
    memcpy(onda_at(stream.heard, i * length + at), onda_row(block, i), bytes);
  OndaMap add = onda_map_kernel(ONDA_ADD, ONDA_FLOAT32);
  memset(out->data, 0, (size_t)out->size[0] * bytes);
  for (const Stage *stage = stages; stage < stages + stream.filters.count; stage++) {
    if (!advance(*stage, &stream, size, (step + 1) * size, stage > stages ? calls_of(stage - 1, size) : 0)) return NULL;
    if (step * size < stage->start) continue;
    const float *due = onda_at(stream.pending, stage->ring + (step * size - stage->start) % (2 * stage->size));
    float *row = out->data;
    for (int64_t i = 0; i < out->size[0]; i++, row += size, due += stream.pending->size[1]) {
      add(row, (const void *[]){row, due}, size);
      for (int64_t j = 0; j < onda_least(size, AHEAD); j += ONDA_MOST_LANES) __builtin_prefetch(due + size + j, 0, 2);
    }
  }
  return out;
}
