#include "core/loop.h"

#include "core/deferred.h"
#include "core/threads.h"

#include <stdlib.h>
#include <string.h>

enum {
  BLOCK = 512,
  TASK_ELEMENTS = 16384,
  SHORT_RUN = 8,
  LONG_RUN = 32,
  TILE_ROWS = 64,
  TILE_COLUMNS = 8,
  LARGEST_CELL = 32
};

typedef struct {
  int rank, count;
  int64_t total;
  struct Axis {
    int64_t size, stride[ONDA_MAX_OPERANDS];
  } axes[ONDA_MAX_RANK]; // the innermost first
  OndaTensor *const *operands;
  OndaRunVisitor visit;
  void *context;
} Loop;

// Drops axes of size 1, and joins neighbours that every operand steps through evenly.
static void join_axes(Loop *loop, OndaShape shape) {
  loop->rank = 0;
  for (int back = 1; back <= shape.rank; back++) {
    struct Axis axis = {.size = shape.size[shape.rank - back]};
    if (axis.size == 1) continue;
    struct Axis *inner = loop->rank ? &loop->axes[loop->rank - 1] : NULL;
    for (int k = 0; k < loop->count; k++) {
      const OndaTensor *x = loop->operands[k];
      if (back <= x->rank && x->size[x->rank - back] != 1) axis.stride[k] = x->stride[x->rank - back];
      if (inner && axis.stride[k] != inner->stride[k] * inner->size) inner = NULL;
    }
    if (inner)
      inner->size *= axis.size;
    else
      loop->axes[loop->rank++] = axis;
  }
  if (loop->rank == 0) loop->axes[loop->rank++] = (struct Axis){1, {1, 1, 1, 1}};
}

static void plan_axes(Loop *loop, OndaShape shape) {
  join_axes(loop, shape);
  // A strided long run beats many runs of two or three elements, as in arrays of points.
  if (loop->rank > 1 && loop->axes[0].size < SHORT_RUN && loop->axes[1].size > loop->axes[0].size) {
    struct Axis innermost = loop->axes[0];
    loop->axes[0] = loop->axes[1];
    loop->axes[1] = innermost;
  }
}

static void visit_range(const Loop *loop, int64_t first, int64_t end) {
  int64_t index[ONDA_MAX_RANK] = {0};
  for (int64_t a = 0, rest = first; rest > 0; rest /= loop->axes[a++].size) index[a] = rest % loop->axes[a].size;
  while (first < end) {
    OndaRun runs[ONDA_MAX_OPERANDS];
    for (int k = 0; k < loop->count; k++) {
      int64_t offset = 0;
      for (int a = 0; a < loop->rank; a++) offset += index[a] * loop->axes[a].stride[k];
      runs[k] = (OndaRun){onda_at(loop->operands[k], offset), loop->operands[k]->type, loop->axes[0].stride[k]};
    }
    int64_t length = onda_least(loop->axes[0].size - index[0], end - first);
    loop->visit(loop->context, runs, length);
    first += length;
    index[0] = 0;
    for (int a = 1; a < loop->rank && ++index[a] == loop->axes[a].size; a++) index[a] = 0;
  }
}

static void visit_task(void *context, int64_t index, int worker) {
  const Loop *loop = context;
  visit_range(loop, index * TASK_ELEMENTS, onda_least((index + 1) * TASK_ELEMENTS, loop->total));
}

bool onda_loop(OndaShape shape, OndaTensor *const *operands, int count, bool threaded, OndaRunVisitor visit,
               void *context) {
  for (int k = 0; k < count; k++)
    if (!onda_evaluate(operands[k])) return false;
  Loop loop;
  loop.count = count;
  loop.total = onda_count(shape);
  loop.operands = operands;
  loop.visit = visit;
  loop.context = context;
  plan_axes(&loop, shape);
  int64_t tasks = onda_divide_up(loop.total, TASK_ELEMENTS);
  if (threaded && tasks > 2) return onda_parallel(tasks, visit_task, &loop);
  for (int64_t i = 0; i < tasks; i++) {
    if (i > 2 && onda_interrupt_pending()) return onda_fail("interrupted");
    visit_task(&loop, i, 0);
  }
  return true;
}

static void append_run(void *context, const OndaRun *runs, int64_t count) {
  OndaRun *to = context;
  onda_convert(*to, runs[0], count);
  *to = onda_run_from(*to, count);
}

void onda_read_range(OndaRun to, OndaTensor *x, OndaShape shape, int64_t first, int64_t count) {
  Loop loop = {.count = 1, .operands = &x, .visit = append_run, .context = &to};
  join_axes(&loop, shape);
  visit_range(&loop, first, first + count);
}

bool onda_has_long_runs(OndaTensor *x, OndaShape shape) {
  Loop loop = {.count = 1, .operands = &x};
  join_axes(&loop, shape);
  return loop.axes[0].size >= LONG_RUN && llabs(loop.axes[0].stride[0]) <= 2;
}

typedef struct {
  OndaMap kernel;
  OndaType in, out;
  int inputs;
} Map;

static bool is_plain(OndaRun run, OndaType type) { return run.type == type && run.step == 1; }

static void map_run(void *context, const OndaRun *runs, int64_t count) {
  const Map *map = context;
  alignas(64) char blocks[ONDA_MAX_OPERANDS][BLOCK * 16];
  const void *in[ONDA_MAX_OPERANDS - 1];
  for (int64_t done = 0; done < count; done += BLOCK) {
    int64_t length = onda_least(count - done, BLOCK);
    for (int k = 1; k <= map->inputs; k++) {
      OndaRun run = onda_run_from(runs[k], done);
      bool plain = is_plain(run, map->in), still_filled = run.step == 0 && done > 0;
      if (!plain && !still_filled) onda_convert((OndaRun){blocks[k], map->in, 1}, run, length);
      in[k - 1] = plain ? run.data : blocks[k];
    }
    OndaRun out = onda_run_from(runs[0], done);
    bool plain = is_plain(out, map->out);
    map->kernel(plain ? out.data : blocks[0], in, length);
    if (!plain) onda_convert(out, (OndaRun){blocks[0], map->out, 1}, length);
  }
}

static bool is_flat(const OndaTensor *x, OndaType type, int64_t count) {
  return x->data && x->type == type && onda_numel(x) == count && onda_is_dense(x);
}

// Small dense operands of the kernel's own types need no plan. Returns whether they were such.
static bool map_directly(const Map *map, OndaTensor *out, OndaTensor *const *inputs) {
  int64_t count = onda_numel(out);
  const void *in[ONDA_MAX_OPERANDS - 1];
  if (count > TASK_ELEMENTS || !is_flat(out, map->out, count)) return false;
  for (int k = 0; k < map->inputs; k++) {
    if (!is_flat(inputs[k], map->in, count)) return false;
    in[k] = inputs[k]->data;
  }
  map->kernel(out->data, in, count);
  return true;
}

static void copy_run(void *context, const OndaRun *runs, int64_t count) { onda_convert(runs[0], runs[1], count); }

// A copy that swaps two axes goes in square tiles, so that both sides use whole cache lines. A cell is what stays
// adjacent.
typedef struct {
  Loop loop; // its first two axes are the swapped ones
  int64_t cell, tiles[2];
} Transposition;

static inline void move_tile(char *to, const char *from, const int64_t count[2], int64_t to_gap, int64_t from_gap,
                             size_t cell) {
  for (int64_t row = 0; row < count[1]; row++)
    for (int64_t i = 0; i < count[0]; i++)
      memcpy(to + row * to_gap + i * (int64_t)cell, from + i * from_gap + row * (int64_t)cell, cell);
}

static void transpose_task(void *context, int64_t index, int worker) {
  const Transposition *job = context;
  const struct Axis *axes = job->loop.axes;
  int64_t offsets[2] = {0}, rest = index / job->tiles[1], start = index % job->tiles[1] * TILE_ROWS;
  for (int a = 2; a < job->loop.rank; rest /= axes[a++].size)
    for (int k = 0; k < 2; k++) offsets[k] += rest % axes[a].size * axes[a].stride[k];
  int64_t bytes = (int64_t)onda_type_size(job->loop.operands[0]->type), cell = job->cell * bytes;
  int64_t to_gap = axes[1].stride[0] * bytes, from_gap = axes[0].stride[1] * bytes;
  for (int64_t first = 0; first < axes[0].size; first += TILE_COLUMNS) {
    char *to = (char *)onda_at(job->loop.operands[0], offsets[0]) + start * to_gap + first * cell;
    const char *from = (char *)onda_at(job->loop.operands[1], offsets[1]) + first * from_gap + start * cell;
    int64_t count[2] = {onda_least(TILE_COLUMNS, axes[0].size - first), onda_least(TILE_ROWS, axes[1].size - start)};
    switch (cell) {
    case 4: move_tile(to, from, count, to_gap, from_gap, 4); break;
    case 8: move_tile(to, from, count, to_gap, from_gap, 8); break;
    case 16: move_tile(to, from, count, to_gap, from_gap, 16); break;
    case 36: move_tile(to, from, count, to_gap, from_gap, 36); break;
    default: move_tile(to, from, count, to_gap, from_gap, (size_t)cell);
    }
  }
}

// Whether a copy is such a swap. If so, it plans it.
static bool plan_transposition(Transposition *job, OndaShape shape) {
  Loop *loop = &job->loop;
  join_axes(loop, shape);
  struct Axis *axes = loop->axes;
  bool adjacent = axes[0].stride[0] == 1 && axes[0].stride[1] == 1;
  job->cell = adjacent ? axes[0].size : 1;
  loop->rank -= adjacent;
  memmove(axes, axes + adjacent, (size_t)loop->rank * sizeof *axes);
  if (job->cell > LARGEST_CELL || loop->rank < 2 || axes[0].stride[0] != job->cell || axes[0].size < TILE_COLUMNS)
    return false;
  for (int a = 1; a < loop->rank; a++) {
    if (axes[a].stride[1] != job->cell || axes[a].size < TILE_COLUMNS) continue;
    struct Axis other = axes[1];
    axes[1] = axes[a];
    axes[a] = other;
    job->tiles[1] = onda_divide_up(axes[1].size, TILE_ROWS);
    job->tiles[0] = onda_count(shape) / (job->cell * axes[0].size * axes[1].size);
    return true;
  }
  return false;
}

bool onda_copy_into(OndaTensor *to, OndaTensor *from) {
  if (!to || !from || !onda_evaluate(from)) return false;
  if (to->type == from->type && onda_numel(to) > TASK_ELEMENTS) {
    Transposition job = {{.count = 2, .operands = (OndaTensor *[]){to, from}}};
    if (plan_transposition(&job, to->shape)) return onda_parallel(job.tiles[0] * job.tiles[1], transpose_task, &job);
  }
  return onda_loop(to->shape, (OndaTensor *[]){to, from}, 2, true, copy_run, NULL);
}

// x or, if it is a large transposed view, a dense copy: copying by tiles is much faster than reading across the rows.
static OndaTensor *turned_like(OndaTensor *out, OndaTensor *x) {
  if (onda_numel(x) <= TASK_ELEMENTS || !onda_same_shape(x->shape, out->shape)) return x;
  Transposition job = {{.count = 2, .operands = (OndaTensor *[]){out, x}}};
  return plan_transposition(&job, x->shape) && job.cell == 1 ? onda_copy(x, x->type) : x;
}

bool onda_map_into(OndaTensor *out, OndaMapKind kind, OndaType type, OndaTensor *const *inputs, int count) {
  OndaType in = type == ONDA_BOOL ? ONDA_INT64 : type;
  Map map = {onda_map_kernel(kind, in), in, onda_map_result(kind, in), count};
  if (!map.kernel) return onda_fail("not defined for %s tensors", onda_type_names[type]);
  if (map_directly(&map, out, inputs)) return true;
  OndaTensor *operands[ONDA_MAX_OPERANDS] = {out};
  for (int k = 0; k < count; k++)
    if (!(operands[k + 1] = turned_like(out, inputs[k]))) return false;
  return onda_loop(out->shape, operands, count + 1, true, map_run, &map);
}

static void add_run(void *context, const OndaRun *runs, int64_t count) {
  OndaRun to = runs[0], from = runs[1];
  if (to.step != 0) {
    map_run(context, (OndaRun[]){to, to, from}, count);
    return;
  }
  if (from.step == 1 && (from.type == ONDA_FLOAT32 || from.type == ONDA_FLOAT64)) {
    double total = onda_kernels(from.type)->sum(from.data, count);
    map_run(context, (OndaRun[]){to, to, {&total, ONDA_FLOAT64, 1}}, 1);
    return;
  }
  // Any other type or stride: fold a block in halves until one element is left.
  const Map *map = context;
  alignas(64) char bytes[BLOCK * 16];
  OndaRun block = {bytes, map->in, 1};
  for (int64_t done = 0; done < count; done += BLOCK) {
    int64_t length = onda_least(count - done, BLOCK);
    onda_convert(block, onda_run_from(from, done), length);
    for (; length > 1; length -= length / 2)
      map->kernel(bytes, (const void *[]){bytes, onda_run_from(block, length - length / 2).data}, length / 2);
    map_run(context, (OndaRun[]){to, to, block}, 1);
  }
}

bool onda_add_into(OndaTensor *to, OndaTensor *from) {
  if (!to || !from) return false;
  OndaType type = to->type == ONDA_BOOL ? ONDA_INT64 : to->type;
  Map map = {onda_map_kernel(ONDA_ADD, type), type, type, 2};
  bool disjoint = onda_numel(to) == onda_numel(from) && !onda_overlaps_itself(to);
  return onda_loop(from->shape, (OndaTensor *[]){to, from}, 2, disjoint, add_run, &map);
}

OndaTensor *onda_copy(OndaTensor *x, OndaType type) {
  OndaTensor *copy = x ? onda_empty(type, x->shape) : NULL;
  return onda_copy_into(copy, x) ? copy : NULL;
}

OndaTensor *onda_dense(OndaTensor *x, OndaType type) {
  if (!x || x->type != type || !onda_is_dense(x)) return onda_copy(x, type);
  return onda_evaluate(x) ? x : NULL;
}

// Whether x is real and dense, and summing it to `shape` only takes away some of its last dimensions.
static bool sums_rows(const OndaTensor *x, OndaShape shape) {
  if (x->type != onda_real_type(x->type) || !onda_is_dense(x) || onda_numel(x) == 0) return false;
  int64_t rows = 1;
  for (int axis = 0, own = shape.rank - x->rank; axis < x->rank; axis++, own++) {
    if (x->size[axis] != (own < 0 ? 1 : shape.size[own])) break;
    rows *= x->size[axis];
  }
  return rows == onda_count(shape) && onda_numel(x) / rows >= onda_most(onda_last_size(x), SHORT_RUN);
}

OndaTensor *onda_sum_to(OndaTensor *x, OndaShape shape, OndaType type) {
  OndaType wide = onda_is_complex(type) ? ONDA_COMPLEX128 : onda_is_inexact(type) ? ONDA_FLOAT64 : ONDA_INT64;
  if (x && wide == ONDA_FLOAT64 && sums_rows(x, shape)) {
    OndaTensor *sums = onda_empty(wide, shape);
    return sums && onda_sum_runs(x, onda_numel(x) / onda_count(shape), sums->data) ? onda_dense(sums, type) : NULL;
  }
  OndaTensor *total = x ? onda_zeros(wide, shape) : NULL;
  return onda_add_into(total, x) ? onda_dense(total, type) : NULL;
}
