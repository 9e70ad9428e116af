// Three taps by Winograd's F(4, 3): four lines of the result from six products where the direct way takes twelve.
// The lines are the rows of a plane, or the stretches of a signal one dilation long, so wide ones need no shuffling.
#include "kernels/vector/functions.h"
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
typedef struct {
  mask even, odd, low, high;
} Dealing;

INLINE bool is_narrow(const OndaWinograd *job) { return job->wraps && job->width < LANES; }

static Dealing dealing_of(const OndaWinograd *job) {
  Dealing deal = {0};
  for (int64_t i = 0, width = job->width; i < LANES && is_narrow(job); i++) {
    deal.even[i] = (real_bits)(i / width * 2 * width + i % width);
    deal.odd[i] = deal.even[i] + (real_bits)width;
    deal.low[i] = (real_bits)(i / (2 * width) * width + i % width + i / width % 2 * LANES);
    deal.high[i] = deal.low[i] + LANES / 2;
  }
  return deal;
}

INLINE void deal_lines(vec x[OUT], const Dealing *deal) {
  vec a = mingle(x[0], x[1], deal->even), b = mingle(x[2], x[3], deal->even);
  vec c = mingle(x[0], x[1], deal->odd), d = mingle(x[2], x[3], deal->odd);
  x[0] = mingle(a, b, deal->even);
  x[1] = mingle(c, d, deal->even);
  x[2] = mingle(a, b, deal->odd);
  x[3] = mingle(c, d, deal->odd);
}

INLINE void zip_lines(vec x[OUT], const Dealing *deal) {
  vec a = mingle(x[0], x[2], deal->low), b = mingle(x[0], x[2], deal->high);
  vec c = mingle(x[1], x[3], deal->low), d = mingle(x[1], x[3], deal->high);
  x[0] = mingle(a, c, deal->low);
  x[1] = mingle(a, c, deal->high);
  x[2] = mingle(b, d, deal->low);
  x[3] = mingle(b, d, deal->high);
}

static void fill_narrow(real *panels, int64_t width, const OndaWinograd *job, const real *from, int64_t vector,
                        const Dealing *deal) {
  int64_t gap = job->channels * width, start = vector * OUT * LANES + job->origin;
  bool whole = start >= 0 && start + OUT * (LANES + job->width) <= job->in_plane;
  for (real *to = panels; to < panels + gap; to += width, from += job->in_plane) {
    vec d[2 * OUT];
#pragma GCC unroll 8
    for (int64_t i = 0; i < (int64_t)2 * OUT; i++) {
      int64_t at = start + i % OUT * LANES + i / OUT * OUT * job->width;
      Span span = whole ? (Span){0} : clip(at, 0, LANES, job->in_plane);
      d[i] = whole ? load(from + at) : load_between(from + span.from, span.low, span.high);
      if (i < OUT) __builtin_prefetch(from + at + OUT * width, 0, 2);
    }
    deal_lines(d, deal);
    deal_lines(d + OUT, deal);
    spread_inputs(to, gap, d);
  }
}

// One vector of the panels [IN, channels * taps, width], from one item's planes.
static void fill_vector(real *panels, int64_t width, const OndaWinograd *job, const real *in, int64_t vector,
                        const Dealing *deal) {
  if (is_narrow(job)) {
    fill_narrow(panels, width, job, in, vector, deal);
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
      for (int i = 0; i < IN; i++) {
        d[i] = whole ? load(from + spans[i].from) : load_between(from + spans[i].from, spans[i].low, spans[i].high);
        if (tap == 0) __builtin_prefetch(from + spans[i].from + TILE + LANES, 0, 2);
      }
      spread_inputs(to, gap, d);
    }
  }
}

INLINE void join_products(vec y[OUT], const real *products, const Dealing *deal) {
  enum { GAP = CHUNK * TILE };
  vec m[IN];
#pragma GCC unroll 6
  for (int64_t i = 0; i < IN; i++) m[i] = load(products + i * GAP);
  vec a = m[1] + m[2], b = m[1] - m[2], c = m[3] + m[4], d = m[3] - m[4];
  y[0] = m[0] + a + c;
  y[1] = b + 2 * d;
  y[2] = a + 4 * c;
  y[3] = b + 8 * d + m[5];
  if (deal) zip_lines(y, deal);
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

INLINE vec with_offsets(vec y, const OndaConvolution *job, int64_t row, Place place) {
  const real *frames = job->condition ? (const real *)job->condition + row * job->frames : NULL;
  if (job->bias) y += ((const real *)job->bias)[row];
  if (!frames) return y;
  if (job->hold == 1) {
    __builtin_prefetch(frames + place.first + TILE + LANES, 0, 2);
    return y + load_some(frames + place.first, place.count);
  }
  if (place.frame >= 0) return y + frames[place.frame];
  for (int64_t i = 0; i < place.count; i++) y[i] += frames[(place.first + i) / job->hold];
  return y;
}

// A gated chunk holds the gates of its first half of the rows in the other.
static void finish_vector(const OndaConvolution *job, const real *products, const Place places[OUT], int64_t first,
                          int64_t count, const Dealing *deal) {
  for (int64_t r = 0; r < count; r++) {
    vec y[OUT], gates[OUT] = {0};
    join_products(y, products + r * TILE, deal);
    if (job->activation == ONDA_GATED) join_products(gates, products + (r + CHUNK / 2) * TILE, deal);
#pragma GCC unroll 4
    for (int j = 0; j < OUT; j++) {
      if (places[j].count <= 0) break;
      int64_t at = (first + r) * job->plane + places[j].first;
      vec value = with_offsets(y[j], job, first + r, places[j]);
      if (job->activation == ONDA_GATED) {
        vec gate = sigmoid(with_offsets(gates[j], job, first + r + job->outputs, places[j]));
        if (job->gates) store_some((real *)job->gates + at, gate, places[j].count);
        value = hyperbolic_tangent(value) * gate;
      }
      store_some((real *)job->out + at, job->activation == ONDA_RELU ? pick(value <= 0, splat(0), value) : value,
                 places[j].count);
      __builtin_prefetch((real *)job->out + at + TILE + LANES, 1, 2);
    }
  }
}

static void multiply_chunk(real *products, const OndaWinograd *job, const real *panels, int64_t first, int64_t count,
                           int64_t columns) {
  bool gated = job->finish.activation == ONDA_GATED;
  int64_t depth = job->channels * job->taps, outputs = job->finish.outputs, half = gated ? CHUNK / 2 : CHUNK;
  for (int64_t i = 0; i < IN; i++) {
    for (int64_t top = 0; top < CHUNK; top += ROWS) {
      if (top % half >= count) continue;
      const real *weights[ROWS];
      for (int r = 0; r < ROWS; r++) {
        int64_t row = first + least(top % half + r, count - 1) + top / half * outputs;
        weights[r] = (const real *)job->finish.weights + (i * outputs * (gated ? 2 : 1) + row) * depth;
      }
      real *sums = memset(products + (i * CHUNK + top) * TILE, 0, sizeof(real[ROWS][TILE]));
      multiply_some(sums, TILE, weights, panels + i * depth * TILE, TILE, depth, columns);
    }
  }
}

void VARIANT(winograd)(const OndaWinograd *job, const int64_t outputs[2], const int64_t vectors[2], void *work) {
  int64_t height = job->finish.activation == ONDA_GATED ? CHUNK / 2 : CHUNK;
  real *products = work, *panels = products + (int64_t)IN * CHUNK * TILE;
  Dealing deal = dealing_of(job);
  for (int64_t vector = vectors[0]; vector < vectors[1]; vector += VECTORS) {
    int64_t used = least(VECTORS, vectors[1] - vector);
    Place places[VECTORS][OUT];
    for (int64_t v = 0; v < used; v++) {
      fill_vector(panels + v * LANES, TILE, job, job->in, vector + v, &deal);
      find_places(places[v], job, vector + v);
    }
    for (int64_t first = outputs[0]; first < outputs[1]; first += height) {
      int64_t count = least(height, outputs[1] - first);
      multiply_chunk(products, job, panels, first, count, used * LANES);
      for (int64_t v = 0; v < used; v++)
        finish_vector(&job->finish, products + v * LANES, places[v], first, count, is_narrow(job) ? &deal : NULL);
    }
  }
}

// The adjoint of join_products for one vector of up to LANES outputs, turned into [IN, ONDA_RUN, TILE].
static void spread_gradient(real *to, const real *grad, int64_t plane, int64_t outputs, const Place places[OUT],
                            const Dealing *deal) {
  vec y[OUT][LANES];
  for (int o = 0; o < LANES; o++) {
    vec lines[OUT];
#pragma GCC unroll 4
    for (int j = 0; j < OUT; j++) {
      lines[j] = load_some(grad + o * plane + places[j].first, o < outputs ? places[j].count : 0);
      __builtin_prefetch(grad + (o + TILE) * plane + places[j].first, 0, 2);
    }
    if (deal) deal_lines(lines, deal);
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
  Dealing deal = dealing_of(job);
  memset(sums, 0, (size_t)((outputs + TILE - 1) / TILE * IN * height) * sizeof(real[TILE]));
  for (int64_t vector = vectors[0], used = 0; vector < vectors[1]; vector += used) {
    int64_t item = vector / job->vectors, first = vector % job->vectors;
    const real *in = (const real *)job->in + item * job->channels * job->in_plane;
    const real *grad = (const real *)job->finish.out + item * outputs * plane;
    Place places[GROUP][OUT];
    used = least(least(GROUP, job->vectors - first), vectors[1] - vector);
    for (int64_t v = 0; v < used; v++) {
      fill_vector(panels + v * LANES, ONDA_RUN, job, in, first + v, &deal);
      find_places(places[v], job, first + v);
    }
    for (int64_t output = 0; output < outputs; output += TILE) {
      for (int64_t o = output; o < least(output + TILE, outputs); o += LANES)
        for (int64_t v = 0; v < used; v++)
          spread_gradient(turned + v * LANES * TILE + o - output, grad + o * plane, plane, outputs - o, places[v],
                          is_narrow(job) ? &deal : NULL);
      for (int64_t i = 0; i < IN; i++) {
        for (int64_t row = 0; row < depth; row += ROWS) {
          const real *windows[ROWS];
          for (int r = 0; r < ROWS; r++) windows[r] = panels + (i * depth + least(row + r, depth - 1)) * ONDA_RUN;
          multiply_some(sums + output * IN * height + (i * height + row) * TILE, TILE, windows,
                        turned + i * ONDA_RUN * TILE, TILE, used * LANES, outputs - output);
        }
      }
    }
  }
  join_weights(weights, job, sums, height);
}
