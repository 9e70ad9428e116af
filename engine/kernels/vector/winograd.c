// Three taps by Winograd's F(4, 3): four lines of the result from six products where the direct way takes twelve.
// The lines are the rows of a plane, or the stretches of a signal one dilation long, so vectors need no shuffling.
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

// One vector of the panels [IN, channels * taps, TILE], for the block of lines from `line` and the columns from x.
static void fill_vector(real *panels, const OndaWinograd *job, int64_t line, int64_t x) {
  int64_t gap = job->channels * job->taps * TILE, plane = job->in_plane;
  for (int64_t tap = 0; tap < job->taps; tap++) {
    Span spans[IN];
    int64_t start = x + job->across[tap];
    bool whole = true;
    for (int i = 0; i < IN; i++) {
      int64_t from = (line + i) * job->in_width + job->origin + start;
      spans[i] = job->wraps ? clip(from, 0, LANES, plane) : clip(from, -start, job->in_width - start, plane);
      whole &= spans[i].high - spans[i].low == LANES;
    }
    const real *from = job->in;
    for (real *to = panels + tap * TILE; to < panels + gap; to += job->taps * TILE, from += plane) {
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

INLINE void join_products(vec y[OUT], const real *products) {
  enum { GAP = CHUNK * TILE };
  vec m[IN];
#pragma GCC unroll 6
  for (int64_t i = 0; i < IN; i++) m[i] = load(products + i * GAP);
  vec a = m[1] + m[2], b = m[1] - m[2], c = m[3] + m[4], d = m[3] - m[4];
  y[0] = m[0] + a + c;
  y[1] = b + 2 * d;
  y[2] = a + 4 * c;
  y[3] = b + 8 * d + m[5];
}

// Where one line of a vector falls in the result. `frame` is -1 where it spans several of the condition's.
typedef struct {
  int64_t first, count, frame;
} Place;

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
                          int64_t count) {
  for (int64_t r = 0; r < count; r++) {
    vec y[OUT], gates[OUT] = {0};
    join_products(y, products + r * TILE);
    if (job->activation == ONDA_GATED) join_products(gates, products + (r + CHUNK / 2) * TILE);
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
  const OndaConvolution *finish = &job->finish;
  int64_t across = (job->width + LANES - 1) / LANES, height = finish->activation == ONDA_GATED ? CHUNK / 2 : CHUNK;
  real *products = work, *panels = products + (int64_t)IN * CHUNK * TILE;
  for (int64_t vector = vectors[0]; vector < vectors[1]; vector += VECTORS) {
    int64_t used = least(VECTORS, vectors[1] - vector);
    Place places[VECTORS][OUT];
    for (int64_t v = 0; v < used; v++) {
      int64_t line = (vector + v) / across * OUT, x = (vector + v) % across * LANES;
      fill_vector(panels + v * LANES, job, line, x);
      for (int j = 0; j < OUT; j++) {
        int64_t first = (line + j) * job->width + x, count = least(least(LANES, job->width - x), finish->plane - first);
        bool held = first / finish->hold == (first + count - 1) / finish->hold;
        places[v][j] = (Place){first, count, held ? first / finish->hold : -1};
      }
    }
    for (int64_t first = outputs[0]; first < outputs[1]; first += height) {
      int64_t count = least(height, outputs[1] - first);
      multiply_chunk(products, job, panels, first, count, used * LANES);
      for (int64_t v = 0; v < used; v++) finish_vector(finish, products + v * LANES, places[v], first, count);
    }
  }
}
