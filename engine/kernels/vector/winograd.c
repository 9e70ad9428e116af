// Three taps by Winograd's F(4, 3): four lines of the result from six products where the direct way takes twelve.
// The lines are the rows of a plane, or the stretches of a signal one dilation long, so wide ones need no shuffling.
#include "kernels/vector/scheduled.h"

#include "kernels/vector/gates.h"
#include "kernels/vector/prefetch.h"
#include "kernels/vector/tiles.h"
#include "kernels/vector/variant.h"

enum { IN = ONDA_WINOGRAD_INPUTS, OUT = ONDA_WINOGRAD_OUTPUTS, CHUNK = ONDA_WINOGRAD_CHUNK };

// The lanes from `low` up to `high` of a vector that starts `from` elements into a plane.
typedef struct {
  int64_t from, low, high;
} Span;

INLINE Span clip(int64_t from, int64_t low, int64_t high, int64_t plane) {
  low = low > -from ? low : -from;
  high = least(least(high, LANES), plane - from);
  return low < high && high > 0 ? (Span){from, low > 0 ? low : 0, high} : (Span){0};
}

INLINE void spread_inputs(real *to, int64_t gap, const vec d[IN]) {
  vec a = d[4] - 4 * d[2], b = d[3] - 4 * d[1], c = d[4] - d[2], e = d[3] - d[1];
  store(to, 4 * (d[0] - d[2]) + c);
  store(to + gap, a + b);
  store(to + 2 * gap, a - b);
  store(to + 3 * gap, c + 2 * e);
  store(to + 4 * gap, c - 2 * e);
  store(to + 5 * gap, d[5] - d[3] - 4 * e);
}

// Where lines are narrower than a vector, OUT vectors of the signal are dealt out a line at a time, and zipped back.
INLINE bool is_narrow(const OndaWinograd *job) { return job->wraps && job->width < LANES; }
INLINE int64_t narrow_width(const OndaWinograd *job) { return is_narrow(job) ? job->width : 0; }

// Exchanges the odd groups of lanes in a for the even groups in b.
INLINE void exchange(vec *a, vec *b, int group) {
  if (group >= LANES) return;
  mask lanes;
#pragma GCC unroll 16
  for (int i = 0; i < LANES; i++) lanes[i] = i & group ? LANES + i - group : i;
  vec even = mingle(*a, *b, lanes);
  *b = mingle(*a, *b, lanes + group);
  *a = even;
}

// The order of the lanes within a line does not matter, so two rounds of a transposition are enough.
INLINE void regroup(vec x[OUT], int width, bool back) {
  vec a = x[0], b = x[1 + back], c = x[2 - back], d = x[3];
  exchange(&a, back ? &b : &c, back ? 2 * width : width);
  exchange(back ? &c : &b, &d, back ? 2 * width : width);
  exchange(&a, back ? &c : &b, back ? width : 2 * width);
  exchange(back ? &b : &c, &d, back ? width : 2 * width);
  x[0] = a;
  x[2 - back] = b;
  x[1 + back] = c;
  x[3] = d;
}

// With constant widths, the shuffles are the cheap ones.
INLINE void deal_lines(vec x[OUT], int64_t narrow, bool back) {
  if (narrow == 1) regroup(x, 1, back);
  if (narrow == 2 && LANES > 2) regroup(x, 2, back);
  if (narrow == 4 && LANES > 4) regroup(x, 4, back);
  if (narrow == 8 && LANES > 8) regroup(x, 8, back);
}

static void fill_narrow(real *panels, int64_t width, const OndaWinograd *job, const real *from, int64_t vector) {
  int64_t gap = job->channels * width, start = vector * OUT * LANES + job->origin;
  bool whole = start >= 0 && start + OUT * (LANES + job->width) <= job->in_plane;
  for (real *to = panels; to < panels + gap; to += width, from += job->in_plane) {
    vec d[2 * OUT];
#pragma GCC unroll 8
    for (int64_t i = 0; i < (int64_t)2 * OUT; i++) {
      int64_t at = start + i % OUT * LANES + i / OUT * OUT * job->width;
      Span span = whole ? (Span){0} : clip(at, 0, LANES, job->in_plane);
      d[i] = whole ? load(from + at) : load_between(from + span.from, span.low, span.high);
    }
    deal_lines(d, job->width, false);
    deal_lines(d + OUT, job->width, false);
    spread_inputs(to, gap, d);
  }
}

// One vector of the panels [IN, channels * taps, width], from one item's planes.
static void fill_vector(real *panels, int64_t width, const OndaWinograd *job, const real *in, int64_t vector) {
  if (is_narrow(job)) {
    fill_narrow(panels, width, job, in, vector);
    return;
  }
  int64_t gap = job->channels * job->taps * width, plane = job->in_plane, across = (job->width + LANES - 1) / LANES;
  for (int64_t tap = 0; tap < job->taps; tap++) {
    Span spans[IN];
    int64_t line = vector / across * OUT, start = vector % across * LANES + job->across[tap];
    bool whole = true;
    for (int i = 0; i < IN; i++) {
      int64_t from = (line + i) * job->in_width + job->origin + start;
      spans[i] = job->wraps ? clip(from, 0, LANES, plane) : clip(from, -start, job->in_width - start, plane);
      whole &= spans[i].high - spans[i].low == LANES;
    }
    const real *from = in;
    for (real *to = panels + tap * width; to < panels + gap; to += job->taps * width, from += plane) {
      vec d[IN];
#pragma GCC unroll 6
      for (int i = 0; i < IN; i++)
        d[i] = whole ? load(from + spans[i].from) : load_between(from + spans[i].from, spans[i].low, spans[i].high);
      spread_inputs(to, gap, d);
    }
  }
}

INLINE void join_products(vec y[OUT], const real *products, int64_t narrow) {
  enum { GAP = CHUNK * TILE };
  vec m[IN];
#pragma GCC unroll 6
  for (int64_t i = 0; i < IN; i++) m[i] = load(products + i * GAP);
  vec a = m[1] + m[2], b = m[1] - m[2], c = m[3] + m[4], d = m[3] - m[4];
  y[0] = m[0] + a + c;
  y[1] = b + 2 * d;
  y[2] = a + 4 * c;
  y[3] = b + 8 * d + m[5];
  if (narrow) deal_lines(y, narrow, true);
}

// Where one line of a vector falls in the result. `frame` is -1 where it spans several of the condition's.
typedef struct {
  int64_t first, count, frame;
} Place;

static void find_places(Place places[OUT], const OndaWinograd *job, int64_t vector) {
  int64_t width = is_narrow(job) ? LANES : job->width, across = (width + LANES - 1) / LANES, hold = job->finish.hold;
  for (int64_t j = 0, x = vector % across * LANES; j < OUT; j++) {
    int64_t first = (vector / across * OUT + j) * width + x;
    int64_t count = least(least(LANES, width - x), job->finish.plane - first);
    places[j] = (Place){first, count, first / hold == (first + count - 1) / hold ? first / hold : -1};
  }
}

// A `regular` vector fills all its lanes, and each of its lines lies within a frame unless frames are single positions.
INLINE void add_offsets(vec y[OUT], const OndaConvolution *job, int64_t row, const Place places[OUT], bool regular) {
  const real *frames = job->condition ? (const real *)job->condition + row * job->frames : NULL;
  real bias = job->bias ? ((const real *)job->bias)[row] : 0;
#pragma GCC unroll 4
  for (int j = 0; j < OUT; j++) y[j] += bias;
  if (frames && job->hold == 1) {
#pragma GCC unroll 4
    for (int j = 0; j < OUT; j++) y[j] += load_some(frames + places[j].first, regular ? LANES : places[j].count);
  } else if (frames) {
#pragma GCC unroll 4
    for (int j = 0; j < OUT; j++) {
      vec held = {0};
      for (int64_t i = 0; !regular && i < places[j].count; i++) held[i] = frames[(places[j].first + i) / job->hold];
      y[j] += regular ? frames[places[j].frame] - held : held;
    }
  }
}

INLINE void store_lines(real *plane, const vec y[OUT], const Place places[OUT], bool regular) {
#pragma GCC unroll 4
  for (int j = 0; j < OUT; j++) store_some(plane + places[j].first, y[j], regular ? LANES : places[j].count);
}

// A gated chunk holds the gates of its first half of the rows in the other.
INLINE void finish_rows(const OndaConvolution *given, const real *products, const Place places[OUT], int64_t first,
                        int64_t count, int64_t narrow, bool regular) {
  const OndaConvolution job = *given;
  for (int64_t row = first; row < first + count; row++, products += TILE) {
    vec y[OUT], gates[OUT] = {0};
    if (job.activation == ONDA_GATED) {
      join_products(gates, products + (int64_t)CHUNK / 2 * TILE, narrow);
      add_offsets(gates, &job, row + job.outputs, places, regular);
#pragma GCC unroll 4
      for (int j = 0; j < OUT; j++) gates[j] = gate_sigmoid(gates[j]);
      if (job.gates) store_lines((real *)job.gates + row * job.plane, gates, places, regular);
    }
    join_products(y, products, narrow);
    add_offsets(y, &job, row, places, regular);
    if (job.activation == ONDA_GATED) {
#pragma GCC unroll 4
      for (int j = 0; j < OUT; j++) y[j] = gate_tanh(y[j]) * gates[j];
    } else if (job.activation == ONDA_RELU) {
#pragma GCC unroll 4
      for (int j = 0; j < OUT; j++) y[j] = larger_of(splat(0), y[j]);
    }
    store_lines((real *)job.out + row * job.plane, y, places, regular);
  }
}

static void finish_vector(const OndaConvolution *job, const real *products, const Place places[OUT], int64_t first,
                          int64_t count, int64_t narrow) {
  bool regular = true;
  for (int j = 0; j < OUT; j++) regular &= places[j].count == LANES && (places[j].frame >= 0 || job->hold == 1);
  if (regular)
    finish_rows(job, products, places, first, count, narrow, true);
  else
    finish_rows(job, products, places, first, count, narrow, false);
}

// What some vectors cover in some planes, with `lines` lines each from `origin` on.
static void list_lines(Prefetch *later, const OndaWinograd *job, const int64_t vectors[2], Region planes,
                       int64_t origin, int64_t lines) {
  int64_t width = is_narrow(job) ? LANES : job->width, across = (width + LANES - 1) / LANES;
  int64_t gap = is_narrow(job) ? LANES : planes.row_gap;
  for (int64_t vector = vectors[0], some = 0; vector < vectors[1] && planes.at; vector += some) {
    some = least(vectors[1] - vector, across - vector % across);
    int64_t start = origin + vector / across * OUT * gap + vector % across * LANES;
    Region region = {planes.at + start, some * LANES, lines, gap, planes.planes, planes.plane_gap};
    if (some == across) { // whole lines, which are adjacent
      some = (vectors[1] - vector) / across * across;
      region.count = ((some / across - 1) * OUT + lines) * gap;
      region.rows = 1;
    }
    add_region(later, region);
  }
}

static void list_inputs(Prefetch *later, const OndaWinograd *job, const int64_t vectors[2], const real *in,
                        int64_t channels) {
  list_lines(later, job, vectors, (Region){in, .row_gap = job->in_width, channels, job->in_plane}, job->origin, IN);
}

// The array is laid out like the result.
static void list_results(Prefetch *later, const OndaWinograd *job, const int64_t vectors[2], const real *array,
                         int64_t first, int64_t count) {
  int64_t plane = job->finish.plane;
  list_lines(later, job, vectors, (Region){array, .row_gap = job->width, count, plane}, first * plane, OUT);
}

static void multiply_chunk(real *products, const OndaWinograd *job, const real *panels, int64_t first, int64_t count,
                           int64_t columns, Prefetch *later) {
  bool gated = job->finish.activation == ONDA_GATED;
  int64_t depth = job->channels * job->taps, outputs = job->finish.outputs, half = gated ? CHUNK / 2 : CHUNK;
  share_out(later, IN * (CHUNK / half) * ((count + ROWS - 1) / ROWS));
  for (int64_t i = 0; i < IN; i++) {
    for (int64_t top = 0; top < CHUNK; top += ROWS) {
      if ((top & (half - 1)) >= count) continue;
      const real *weights[ROWS];
      for (int r = 0; r < ROWS; r++) {
        int64_t row = first + least((top & (half - 1)) + r, count - 1) + (top < half ? 0 : outputs);
        weights[r] = (const real *)job->finish.weights + (i * outputs * (gated ? 2 : 1) + row) * depth;
      }
      prefetch_share(later);
      multiply_some(products + (i * CHUNK + top) * TILE, TILE, weights, panels + i * depth * TILE, TILE, depth, columns,
                    false);
    }
  }
}

void VARIANT(winograd)(const OndaWinograd *job, const int64_t outputs[2], const int64_t vectors[2], void *work) {
  int64_t height = job->finish.activation == ONDA_GATED ? CHUNK / 2 : CHUNK;
  real *products = work, *panels = products + (int64_t)IN * CHUNK * TILE;
  for (int64_t vector = vectors[0]; vector < vectors[1]; vector += VECTORS) {
    int64_t used = least(VECTORS, vectors[1] - vector);
    Place places[VECTORS][OUT];
    for (int64_t v = 0; v < used; v++) {
      fill_vector(panels + v * LANES, TILE, job, job->in, vector + v);
      find_places(places[v], job, vector + v);
    }
    for (int64_t first = outputs[0]; first < outputs[1]; first += height) {
      int64_t count = least(height, outputs[1] - first);
      int64_t ends[3] = {vector, vector + used, least(vector + used + VECTORS, vectors[1])};
      int64_t all = outputs[1] - outputs[0], channel = job->channels * (first - outputs[0]) / all;
      Prefetch later;
      start_list(&later);
      list_results(&later, job, ends, job->finish.out, first, count);
      list_results(&later, job, ends, job->finish.gates, first, count);
      list_results(&later, job, ends, job->finish.hold == 1 ? job->finish.condition : NULL, first, count);
      list_inputs(&later, job, ends + 1, (const real *)job->in + channel * job->in_plane,
                  job->channels * (first + count - outputs[0]) / all - channel);
      multiply_chunk(products, job, panels, first, count, used * LANES, &later);
      for (int64_t v = 0; v < used; v++)
        finish_vector(&job->finish, products + v * LANES, places[v], first, count, narrow_width(job));
    }
  }
}

// The adjoint of join_products for one vector of up to LANES outputs, turned into [IN, ONDA_RUN, TILE].
static void spread_gradient(real *to, const real *grad, int64_t plane, int64_t outputs, const Place places[OUT],
                            int64_t narrow) {
  vec y[OUT][LANES];
  for (int o = 0; o < LANES; o++) {
    vec lines[OUT];
#pragma GCC unroll 4
    for (int j = 0; j < OUT; j++)
      lines[j] = load_some(grad + o * plane + places[j].first, o < outputs ? places[j].count : 0);
    if (narrow) deal_lines(lines, narrow, false);
#pragma GCC unroll 4
    for (int j = 0; j < OUT; j++) y[j][o] = lines[j];
  }
  for (int j = 0; j < OUT; j++) transpose(y[j]);
  for (int64_t p = 0, gap = (int64_t)ONDA_RUN * TILE; p < LANES; p++, to += TILE) {
    vec a = y[0][p] + y[2][p], b = y[1][p] + y[3][p], c = y[0][p] + 4 * y[2][p], d = y[1][p] + 4 * y[3][p];
    store(to, y[0][p]);
    store(to + gap, a + b);
    store(to + 2 * gap, a - b);
    store(to + 3 * gap, c + 2 * d);
    store(to + 4 * gap, c - 2 * d);
    store(to + 5 * gap, y[3][p]);
  }
}

// The adjoint of the weights' transform, from sums [tiles of outputs, IN, height, TILE].
static void join_weights(real *weights, const OndaWinograd *job, const real *sums, int64_t height) {
  int64_t taps = job->taps, depth = job->channels * taps, gap = height * TILE;
  for (int64_t output = 0; output < job->finish.outputs; output++) {
    for (int64_t row = 0; row < depth; row++) {
      const real *m = sums + output / TILE * IN * gap + row * TILE + output % TILE;
      real *to = weights + 3 * (output * depth + row - row % taps) + row % taps;
      real a = (m[gap] + m[2 * gap]) / 6, b = (m[3 * gap] + m[4 * gap]) / 6;
      to[0] = (m[0] + b) / 4 - a;
      to[taps] = (m[3 * gap] - m[4 * gap]) / 12 - (m[gap] - m[2 * gap]) / 6;
      to[2 * taps] = b - a + m[5 * gap];
    }
  }
}

void VARIANT(correlate_lines)(const OndaWinograd *job, const int64_t vectors[2], void *weights, void *work) {
  enum { GROUP = ONDA_RUN / LANES };
  int64_t depth = job->channels * job->taps, height = (depth + ROWS - 1) / ROWS * ROWS;
  int64_t outputs = job->finish.outputs, plane = job->finish.plane;
  real *turned = work, *panels = turned + (int64_t)IN * ONDA_RUN * TILE, *sums = panels + IN * depth * ONDA_RUN;
  memset(sums, 0, (size_t)((outputs + TILE - 1) / TILE * IN * height) * sizeof(real[TILE]));
  for (int64_t vector = vectors[0], used = 0; vector < vectors[1]; vector += used) {
    int64_t item = vector / job->vectors, first = vector % job->vectors;
    const real *in = (const real *)job->in + item * job->channels * job->in_plane;
    const real *grad = (const real *)job->finish.out + item * outputs * plane;
    Place places[GROUP][OUT];
    used = least(least(GROUP, job->vectors - first), vectors[1] - vector);
    for (int64_t v = 0; v < used; v++) {
      fill_vector(panels + v * LANES, ONDA_RUN, job, in, first + v);
      find_places(places[v], job, first + v);
    }
    for (int64_t output = 0; output < outputs; output += TILE) {
      for (int64_t o = output; o < least(output + TILE, outputs); o += LANES)
        for (int64_t v = 0; v < used; v++)
          spread_gradient(turned + v * LANES * TILE + o - output, grad + o * plane, plane, outputs - o, places[v],
                          narrow_width(job));
      int64_t ends[3] = {first, first + used, least(first + used + GROUP, job->vectors)};
      int64_t next = output + TILE < outputs ? output + TILE : 0, channel = job->channels * output / outputs;
      Prefetch later;
      start_list(&later);
      list_results(&later, job, next ? ends : ends + 1, grad, next, least(outputs - next, TILE));
      list_inputs(&later, job, ends + 1, in + channel * job->in_plane,
                  job->channels * (next ? next : outputs) / outputs - channel);
      share_out(&later, IN * height / ROWS);
      for (int64_t i = 0; i < IN; i++) {
        for (int64_t row = 0; row < depth; row += ROWS) {
          const real *windows[ROWS];
          for (int r = 0; r < ROWS; r++) windows[r] = panels + (i * depth + least(row + r, depth - 1)) * ONDA_RUN;
          prefetch_share(&later);
          multiply_some(sums + output * IN * height + (i * height + row) * TILE, TILE, windows,
                        turned + i * ONDA_RUN * TILE, TILE, used * LANES, outputs - output, true);
        }
      }
    }
  }
  join_weights(weights, job, sums, height);
}
