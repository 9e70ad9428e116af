// Direct convolution. A panel of windows is gathered, and multiplied while it is in the cache.
#include "kernels/vector/gates.h"
#include "kernels/vector/prefetch.h"
#include "kernels/vector/tiles.h"
#include "kernels/vector/variant.h"

enum { WIDTH = ONDA_PANEL_WIDTH, DEPTH = ONDA_PANEL_DEPTH };

// `count` elements of one row of the windows, from the start of a line of the input that holds `inside` of them.
typedef struct {
  int64_t count, before, inside, from;
} Run;

// With few channels, true divisions would take as long as the gathering.
INLINE int64_t steps_in(int64_t count, int64_t step) { return step <= 2 ? count >> (step - 1) : count / step; }

INLINE Run find_run(const OndaWindows *in, int64_t tap, int64_t y, int64_t x, int64_t left) {
  int64_t step = in->step[1], line = y * in->step[0] + in->offsets[tap][0], start = x * step + in->offsets[tap][1];
  Run run = {least(left, in->columns - x), 0, 0, 0};
  if (line < 0 || line >= in->height || start >= in->width) return run;
  run.before = start < 0 ? least(steps_in(step - 1 - start, step), run.count) : 0;
  run.inside = least(steps_in(in->width - 1 - start, step) + 1, run.count) - run.before;
  run.from = line * in->width + start + run.before * step;
  return run;
}

// The lanes from `low` up to `high` of one vector in a row of a panel, where lane 0 would be element `from` of a plane.
// The other lanes become 0, unless it `joins` an earlier piece.
typedef struct {
  int64_t to, from, low, high;
  bool joins;
} Piece;

// Each line of the result starts a piece, and so does each vector.
enum { MOST_PIECES = WIDTH + WIDTH / LANES };

// Where each vector of a panel's first row lies, and how far apart the rows are.
typedef struct {
  int64_t vectors, gap;
  int64_t at[WIDTH / LANES];
} Layout;

// The pieces of one tap's row, for `count` positions from (y, x). Returns how many there are.
static int64_t find_pieces(Piece *pieces, const Layout *layout, const OndaWindows *in, int64_t tap, int64_t y,
                           int64_t x, int64_t count) {
  int64_t found = 0, filled = 0; // vectors that hold something by now
  for (int64_t done = 0; done < count; y++, x = 0) {
    Run run = find_run(in, tap, y, x, count - done);
    int64_t low = done + run.before, high = low + run.inside;
    for (int64_t v = low / LANES; v * LANES < high && run.inside > 0; filled = ++v) {
      for (; filled < v; filled++) pieces[found++] = (Piece){layout->at[filled]};
      pieces[found++] = (Piece){layout->at[v], run.from + (v * LANES - low) * in->step[1], most(low - v * LANES, 0),
                                least(high - v * LANES, LANES), filled > v};
    }
    done += run.count;
  }
  for (; filled < layout->vectors; filled++) pieces[found++] = (Piece){layout->at[filled]};
  return found;
}

// One piece in each of some channels. Nothing is read but the elements from the first that is wanted to the last.
INLINE void fill_piece(real *to, int64_t gap, const real *from, int64_t plane, int64_t channels, int64_t step,
                       Piece piece) {
  int64_t first = 2 * piece.low, last = most(2 * piece.high - 1, first);
  for (to += piece.to, from += piece.from; channels > 0; channels--, to += gap, from += plane) {
    vec x = {0};
    if (step == 1) {
      x = load_between(from, piece.low, piece.high);
    } else if (step == 2) {
      x = alternate(load_between(from, least(first, LANES), least(last, LANES)),
                    load_between(from + LANES, first - least(first, LANES), last - least(last, LANES)), false);
    } else {
      for (int64_t i = piece.low; i < piece.high; i++) x[i] = from[i * step];
    }
    store(to, piece.joins ? load(to) + x : x);
  }
}

// A few channels go together: they share each piece's masks, and yet are read along their lines.
INLINE void fill_rows(real *to, int64_t gap, const real *from, int64_t plane, int64_t channels, int64_t step,
                      const Piece *pieces, int64_t count) {
  enum { TOGETHER = 4 };
  for (; channels > 0; channels -= TOGETHER, to += TOGETHER * gap, from += TOGETHER * plane) {
    for (const Piece *piece = pieces; piece < pieces + count; piece++) {
      if (step == 1 && channels >= TOGETHER && piece->high - piece->low == LANES) {
#pragma GCC unroll 4
        for (int64_t i = 0, at = piece->to, start = piece->from; i < TOGETHER; i++)
          store(to + i * gap + at, load(from + i * plane + start));
      } else {
        fill_piece(to, gap, from, plane, least(channels, TOGETHER), step, *piece);
      }
    }
  }
}

// Some rows of the windows at `count` positions from the first, with zeros in the rest of the layout's vectors.
static void gather(real *panel, const Layout *layout, const OndaWindows *in, const int64_t rows[2], int64_t first,
                   int64_t count) {
  int64_t plane = in->height * in->width, taps = in->taps, step = in->step[1], gap = taps * layout->gap;
  int64_t y = first / in->columns, x = first % in->columns;
  Piece pieces[MOST_PIECES];
  for (int64_t row = rows[0]; row < least(rows[0] + taps, rows[1]); row++, panel += layout->gap) {
    int64_t found = find_pieces(pieces, layout, in, row % taps, y, x, count), channels = (rows[1] - row - 1) / taps + 1;
    const real *from = (const real *)in->data + row / taps * plane;
    if (step == 1)
      fill_rows(panel, gap, from, plane, channels, 1, pieces, found);
    else
      fill_rows(panel, gap, from, plane, channels, step, pieces, found);
  }
}

// What `gather` will read, or a little more. Taps that lie far apart along a line are left to the hardware.
static void list_windows(Prefetch *later, const OndaWindows *in, const int64_t rows[2], int64_t first, int64_t count) {
  if (count <= 0 || rows[0] >= rows[1]) return;
  const int64_t *a = in->offsets[0], *b = in->offsets[in->taps - 1];
  int64_t plane = in->height * in->width, channel = rows[0] / in->taps, last = first + count - 1;
  int64_t top = most(first / in->columns * in->step[0] + least(a[0], b[0]), 0);
  int64_t bottom = least(last / in->columns * in->step[0] + most(a[0], b[0]) + 1, in->height), left = 0,
          right = in->width;
  if (first / in->columns == last / in->columns) {
    left = most(first % in->columns * in->step[1] + least(a[1], b[1]), 0);
    right = least(last % in->columns * in->step[1] + most(a[1], b[1]) + 1, in->width);
  }
  if ((bottom - top) * (right - left) > 4 * count * in->taps) return;
  add_region(later, (Region){(const real *)in->data + channel * plane + top * in->width + left, right - left,
                             bottom - top, in->width, (rows[1] - 1) / in->taps + 1 - channel, plane});
}

// Adds the bias and the condition to one row of sums.
INLINE void add_offsets(real *row, const OndaConvolution *job, int64_t output, int64_t first, int64_t count) {
  real bias = job->bias ? ((const real *)job->bias)[output] : 0;
  const real *frames = job->condition ? (const real *)job->condition + output * job->frames : NULL;
  if (frames && job->hold > 1) {
    for (int64_t i = 0, frame = first / job->hold; i < count; frame++)
      for (int64_t end = least((frame + 1) * job->hold - first, count); i < end; i++) row[i] += bias + frames[frame];
    return;
  }
  for (int64_t i = 0; i < count; i += LANES)
    store(row + i, load(row + i) + bias + (frames ? load_some(frames + first + i, count - i) : (vec){0}));
}

// Stores row + bias + condition, or `floor` where that is more. Here a condition has a frame for each position.
INLINE void store_row(real *plane, const OndaConvolution *job, int64_t y, int64_t x, int64_t count, const real *row,
                      real bias, const real *condition, vec floor) {
  int64_t step = job->out_step[1];
  for (int64_t i = 0; i < count; y++, x = 0) {
    real *to = plane + y * job->out_step[0] + x * step;
    bool unbroken = job->out_step[0] == job->in.columns * step;
    int64_t end = unbroken ? count : least(i + job->in.columns - x, count);
    for (; step == 1 && i + LANES <= end; i += LANES, to += LANES)
      store(to, larger_of(floor, condition ? load(row + i) + bias + load(condition + i) : load(row + i) + bias));
    for (; i < end; i += LANES, to += LANES * step) {
      vec value = load_some(row + i, end - i) + bias;
      store_apart(to, step, larger_of(floor, condition ? value + load_some(condition + i, end - i) : value), end - i);
    }
    i = end;
  }
}

// Some positions, and the same as a row and a column of the result.
typedef struct {
  int64_t first, count, y, x;
} Span;

// A gated layer's `sums` hold the gates of their first ROWS / 2 rows in the others.
static void finish_rows(const OndaConvolution *given, real *sums, Span span, int64_t output, int64_t count) {
  const OndaConvolution job = *given;
  bool gated = job.activation == ONDA_GATED, direct = !gated && (!job.condition || job.hold == 1);
  vec floor = splat(job.activation == ONDA_RELU ? 0 : -INFINITY);
  for (int64_t end = output + count; output < end; output++, sums += WIDTH) {
    real *gates = sums + (int64_t)ROWS / 2 * WIDTH;
    if (!direct) add_offsets(sums, &job, output, span.first, span.count);
    if (gated) {
      add_offsets(gates, &job, output + job.outputs, span.first, span.count);
      for (int64_t i = 0; i < span.count; i += LANES) {
        store(gates + i, gate_sigmoid(load(gates + i)));
        store(sums + i, gate_tanh(load(sums + i)) * load(gates + i));
      }
      if (job.gates)
        store_row((real *)job.gates + output * job.plane, &job, span.y, span.x, span.count, gates, 0, NULL, floor);
    }
    store_row((real *)job.out + output * job.plane, &job, span.y, span.x, span.count, sums,
              direct && job.bias ? ((const real *)job.bias)[output] : 0,
              direct && job.condition ? (const real *)job.condition + output * job.frames + span.first : NULL, floor);
  }
}

// What `finish_rows` will touch for some outputs.
static void list_results(Prefetch *later, const OndaConvolution *job, Span span, int64_t output, int64_t count) {
  int64_t columns = job->in.columns, step = job->out_step[1], lines = (span.x + span.count - 1) / columns + 1;
  const real *line = (const real *)job->out + output * job->plane + span.y * job->out_step[0];
  if (lines == 1 || job->out_step[0] == columns * step)
    add_region(later, (Region){line + span.x * step, span.count * step, count, job->plane, 1});
  else
    add_region(later, (Region){line, columns * step, lines, job->out_step[0], count, job->plane});
  if (job->condition && job->hold == 1)
    add_region(later, (Region){(const real *)job->condition + output * job->frames + span.first, span.count, count,
                               job->frames, 1});
}

// Multiplies a panel of some rows of the windows into the sums [outputs, WIDTH], and finishes them after the last rows.
static void multiply_panel(const OndaConvolution *job, const int64_t outputs[2], const int64_t rows[2], Span span,
                           const real *panel, real *sums, Prefetch *windows) {
  bool gated = job->activation == ONDA_GATED;
  int64_t depth = job->in.channels * job->in.taps, height = gated ? ROWS / 2 : ROWS, tall = rows[1] - rows[0];
  int64_t tiles = (span.count + TILE - 1) / TILE;
  share_out(windows, tiles * ((outputs[1] - outputs[0] + height - 1) / height));
  for (int64_t output = outputs[0]; output < outputs[1]; output += height, sums += tall < depth ? ROWS * WIDTH : 0) {
    int64_t count = least(height, outputs[1] - output), after = least(height, outputs[1] - output - count);
    const real *weights[ROWS];
    for (int r = 0; r < ROWS; r++)
      weights[r] = (const real *)job->weights + rows[0] +
                   (output + least(r % height, count - 1) + r / height * job->outputs) * depth;
    Prefetch later;
    start_list(&later);
    if (rows[1] == depth) list_results(&later, job, span, output, count);
    if (tall < depth) add_region(&later, (Region){weights[0] + height * depth, tall, after, depth, 1});
    share_out(&later, tiles);
    const real *tile = panel;
    for (int64_t done = 0, some = 0; done < span.count; done += some, tile += tall * TILE) {
      some = tile_of(span.count - done);
      prefetch_share(&later);
      prefetch_share(windows);
      multiply_some(sums + done, WIDTH, weights, tile, TILE, tall, some, rows[0] > 0);
    }
    if (rows[1] == depth) finish_rows(job, sums, span, output, count);
  }
}

// A panel [tiles, rows, TILE] for some positions.
INLINE void lay_out_tiles(Layout *layout, int64_t count, int64_t rows) {
  layout->vectors = 0;
  layout->gap = TILE;
  for (int64_t tile = 0; count > 0; count -= tile_of(count), tile++)
    for (int64_t i = 0; i < tile_of(count); i += LANES) layout->at[layout->vectors++] = tile * rows * TILE + i;
}

void VARIANT(convolve)(const OndaConvolution *job, const int64_t outputs[2], const int64_t positions[2], void *work) {
  int64_t depth = job->in.channels * job->in.taps, blocks = (depth + DEPTH - 1) / DEPTH;
  int64_t tall =
      blocks > 1 ? (depth + blocks - 1) / blocks : depth; // a phase of a transposed convolution may have none
  for (int64_t first = positions[0]; first < positions[1]; first += WIDTH) {
    Span span = {first, least(WIDTH, positions[1] - first), first / job->in.columns, first % job->in.columns};
    int64_t rows[2] = {0, tall};
    do {
      bool last = rows[1] == depth;
      int64_t next[2] = {last ? 0 : rows[1], last ? tall : least(rows[1] + tall, depth)},
              start = last ? first + WIDTH : first;
      Layout layout;
      lay_out_tiles(&layout, span.count, rows[1] - rows[0]);
      gather(work, &layout, &job->in, rows, first, span.count);
      Prefetch windows;
      start_list(&windows);
      list_windows(&windows, &job->in, next, start, least(WIDTH, positions[1] - start));
      multiply_panel(job, outputs, rows, span, work, (real *)work + (int64_t)DEPTH * WIDTH, &windows);
      memcpy(rows, next, sizeof rows);
    } while (rows[0] > 0);
  }
}

// to[p, o] = grad[o * plane + p], for TILE outputs from the first, of which `outputs` exist.
INLINE void turn_gradient(real *to, const real *grad, int64_t plane, int64_t outputs, int64_t count) {
  for (int64_t o = 0; o < least(outputs, TILE); o += LANES) {
    for (int64_t p = 0; p < count; p += LANES) {
      vec square[LANES];
#pragma GCC unroll 16
      for (int i = 0; i < LANES; i++)
        square[i] = o + i < outputs ? load_some(grad + (o + i) * plane + p, count - p) : splat(0);
      transpose(square);
#pragma GCC unroll 16
      for (int i = 0; i < LANES; i++) store(to + (p + i) * TILE + o, square[i]);
    }
  }
}

void VARIANT(correlate)(const OndaWindows *in, const int64_t rows[2], const int64_t positions[2], const void *grad,
                        int64_t outputs, int64_t plane, void *sums, int64_t width, void *work) {
  alignas(64) real turned[ONDA_RUN * TILE];
  int64_t height = rows[1] - rows[0];
  Layout layout = {ONDA_RUN / LANES, ONDA_RUN};
  for (int64_t v = 0; v < layout.vectors; v++) layout.at[v] = v * LANES;
  for (int64_t first = positions[0]; first < positions[1]; first += ONDA_RUN) {
    int64_t count = least(ONDA_RUN, positions[1] - first);
    gather(work, &layout, in, rows, first, count);
    Prefetch later;
    start_list(&later);
    int64_t next = first + count, following = least(ONDA_RUN, positions[1] - next);
    list_windows(&later, in, rows, next, following);
    add_region(&later, (Region){(const real *)grad + next, following, outputs, plane, 1});
    share_out(&later, (outputs + TILE - 1) / TILE * ((height + ROWS - 1) / ROWS));
    for (int64_t output = 0; output < outputs; output += TILE) {
      turn_gradient(turned, (const real *)grad + output * plane + first, plane, outputs - output, count);
      for (int64_t row = 0; row < height; row += ROWS) {
        const real *windows[ROWS];
        for (int r = 0; r < ROWS; r++) windows[r] = (const real *)work + least(row + r, height - 1) * ONDA_RUN;
        prefetch_share(&later);
        multiply_some((real *)sums + row * width + output, width, windows, turned, TILE, count, outputs - output, true);
      }
    }
  }
}

void VARIANT(activation_backward)(void *by_value, void *by_gate, const void *grad, const void *out, const void *gates,
                                  int64_t count) {
  for (int64_t i = 0; i < count; i += LANES) {
    vec after = load_some((const real *)grad + i, count - i), y = load_some((const real *)out + i, count - i);
    if (!gates) {
      store_some((real *)by_value + i, pick(y <= 0, splat(0), after), count - i);
      continue;
    }
    vec gate = load_some((const real *)gates + i, count - i), value = y / pick(gate == 0, splat(1), gate);
    store_some((real *)by_value + i, after * (gate - y * value), count - i);
    store_some((real *)by_gate + i, after * y * (1 - gate), count - i);
  }
}
