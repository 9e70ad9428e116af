// Running sums, added up in double precision.
#include "ops/ops.h"

enum { LINES = 8, STRETCH = 256, TASK_ELEMENTS = 1 << 15 };

// Both have the summed dimension last. Their other dimensions count the lines.
typedef struct {
  OndaTensor *to, *from;
  int64_t lines, chunk;
  bool reversed;
  bool alike; // both are real and dense, with the lines in the order of memory
} Scan;

// Several lines at once, so that one addition need not wait for the last. A complex line is two real ones.
static void scan_lines(const Scan *scan, int64_t first, int count) {
  const OndaTensor *to = scan->to, *from = scan->from;
  int last = from->rank - 1;
  int64_t length = from->size[last], way = scan->reversed ? -1 : 1;
  OndaType wide = from->type == ONDA_INT64 ? ONDA_INT64 : ONDA_FLOAT64;
  union {
    double real;
    uint64_t whole;
  } block[LINES][STRETCH], totals[LINES] = {{0}};
  OndaRun reads[LINES], writes[LINES];
  for (int i = 0; i < count; i++) {
    reads[i] = (OndaRun){onda_block(from, last, first + i), from->type, from->stride[last]};
    writes[i] = (OndaRun){onda_block(to, last, first + i), to->type, to->stride[last]};
  }
  for (int64_t done = 0; done < length; done += STRETCH) {
    int64_t size = onda_least(STRETCH, length - done), start = scan->reversed ? length - done - size : done;
    for (int i = 0; i < count; i++) onda_convert((OndaRun){block[i], wide, 1}, onda_run_from(reads[i], start), size);
    for (int64_t t = scan->reversed ? size - 1 : 0; t >= 0 && t < size; t += way) {
#pragma GCC unroll 8
      for (int i = 0; i < LINES; i++) {
        if (i >= count) break;
        if (wide == ONDA_INT64)
          block[i][t].whole = totals[i].whole += block[i][t].whole;
        else
          block[i][t].real = totals[i].real += block[i][t].real;
      }
    }
    for (int i = 0; i < count; i++) onda_convert(onda_run_from(writes[i], start), (OndaRun){block[i], wide, 1}, size);
  }
}

// The same for a vector's worth of lines, if they are all dense or all adjacent. Returns how many it took.
static int scan_vector(const Scan *scan, int64_t first, int64_t end) {
  const OndaKernels *kernels = onda_kernels(scan->to->type);
  int last = scan->to->rank - 1, lanes = kernels->lanes;
  if (!scan->alike || first + lanes > end) return 0;
  char *start = onda_block(scan->to, last, first), *finish = onda_block(scan->to, last, first + lanes - 1);
  int64_t step = scan->to->stride[last], gap = step == 1 ? scan->to->size[last] : 1;
  if (finish - start != (lanes - 1) * gap * (int64_t)onda_type_size(scan->to->type)) return 0;
  kernels->running_sums((OndaLines){start, step, gap}, onda_block(scan->from, last, first), scan->to->size[last],
                        scan->reversed);
  return lanes;
}

static void scan_task(void *context, int64_t index, int worker) {
  const Scan *scan = context;
  int64_t end = onda_least((index + 1) * scan->chunk, scan->lines);
  for (int64_t line = index * scan->chunk; line < end;) {
    int64_t count = scan_vector(scan, line, end);
    if (count == 0) scan_lines(scan, line, (int)(count = onda_least(LINES, end - line)));
    line += count;
  }
}

// A view with one dimension moved to the end.
static OndaTensor *last_of(OndaTensor *x, int axis) {
  for (int dim = axis + 1; x && dim < x->rank; dim++) x = onda_transpose(x, dim, dim + 1);
  return x;
}

static OndaTensor *running_sums(OndaTensor *x, int axis, bool reversed) {
  OndaType type = x->type == ONDA_BOOL ? ONDA_INT64 : x->type;
  if (axis == x->rank - 1 && onda_may_defer_sums(x)) return onda_defer_sums(x, reversed);
  x = onda_to(onda_detach(x), type);
  OndaTensor *out = x && onda_evaluate(x) ? onda_empty(x->type, x->shape) : NULL;
  if (!out || onda_numel(out) == 0) return out;
  int64_t length = x->size[axis], lines = onda_numel(x) / length;
  for (int part = 0; part <= onda_is_complex(x->type); part++) {
    OndaUnary *take = part ? onda_imag : onda_real;
    Scan scan = {last_of(take(out), axis),
                 last_of(take(x), axis),
                 lines,
                 ONDA_MOST_LANES * onda_divide_up(TASK_ELEMENTS / ONDA_MOST_LANES, length),
                 reversed,
                 onda_is_dense(x) && onda_is_inexact(type) && !onda_is_complex(type)};
    if (!scan.to || !scan.from || !onda_parallel(onda_divide_up(lines, scan.chunk), scan_task, &scan)) return NULL;
  }
  return out;
}

typedef struct {
  int axis;
  bool reversed;
} Way;

static OndaTensor *recorded_sums(OndaTensor *x, Way way);

static bool cumsum_backward(OndaNode *node, OndaTensor *grad, OndaTensor **grads) {
  const Way *way = node->context;
  grads[0] = recorded_sums(grad, (Way){way->axis, !way->reversed});
  return true;
}

static OndaTensor *recorded_sums(OndaTensor *x, Way way) {
  return onda_record(running_sums(x, way.axis, way.reversed),
                     (OndaRecord){cumsum_backward, ONDA_LIST(x), ONDA_CONTEXT(way), .second_order = true});
}

OndaTensor *onda_cumsum(OndaTensor *x, int64_t dim) {
  int axis = 0;
  return onda_axis(x, dim, &axis) ? recorded_sums(x, (Way){axis, false}) : NULL;
}
