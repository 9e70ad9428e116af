// The distance between two magnitude spectrograms and its gradient, from frames that never leave the cache.
// Bins are left at twice their value, as the split gives them, and the constants make up for that.
#include "kernels/vector/scheduled.h"

#include "kernels/vector/functions.h"
#include "kernels/vector/lanes.h"
#include "kernels/vector/variant.h"

// The transform of the frames' sample pairs, in `place` order. At hop 1, the same sample of consecutive frames is
// already a vector.
static void transform_frames(const OndaSpectralJob *job, cvec *z, const real *signal, int frames) {
  const OndaFftPlan *plan = job->plan;
  const real *window = job->window;
  int64_t size = plan->size, skip = job->skip;
  if (job->hop == 1 && frames == LANES) {
    for (int64_t t = 0; t < size; t++)
      z[t] = (cvec){load(signal + 2 * t) * window[2 * t], load(signal + 2 * t + 1) * window[2 * t + 1]};
  } else {
    Rows rows = rows_of(signal + skip, job->hop, frames);
    for (int64_t t = 0; t < skip / 2; t++) z[t] = (cvec){{0}, {0}};
    VARIANT(load_rows)(z + skip / 2, NULL, size - skip / 2, rows.at, frames, 2 * (size - skip), window + skip);
  }
  VARIANT(butterflies_transposed)(plan, z);
}

// The adjoint of that, added to a signal.
static void add_frames(const OndaSpectralJob *job, real *signal, cvec *z, int frames) {
  const real *window = job->window;
  int64_t size = 2 * job->plan->size, skip = job->skip;
  VARIANT(butterflies)(job->plan, z);
  if (job->hop != 1 || frames != LANES) {
    VARIANT(store_rows)(signal + skip, job->hop, frames, z + skip / 2, NULL, size - 2 * skip, window + skip, true);
    return;
  }
  // Stepping by LANES keeps a load from waiting on the overlapping store just before it.
  for (int64_t first = 0; first < LANES; first++)
    for (int64_t t = first; t < size; t += LANES) store(signal + t, load(signal + t) + ((vec *)z)[t] * window[t]);
}

// A sum of logarithms, kept as a product: `mantissa`, from 1 to 2, times 2 to the biased `exponent`.
typedef struct {
  vec mantissa;
  mask exponent;
} Product;

enum { MANTISSA_BITS = sizeof(real) == 4 ? 23 : 52 };

// Magnitudes are roots of normal numbers, so two of them cannot leave the range.
INLINE void normalise(Product *product) {
  mask bits = (mask)product->mantissa;
  product->exponent += bits >> MANTISSA_BITS;
  product->mantissa = (vec)((bits & (((real_bits)1 << MANTISSA_BITS) - 1)) | (mask)splat(1));
}

// The sum of |log A - log B| is the logarithm of the larger magnitudes' product, less that of the smaller ones'.
typedef struct {
  vec eps, linear, log;
  vec errors, squares;
  Product larger, smaller;
} Comparison;

INLINE vec floored_power(cvec bin, vec eps, bool clamp) {
  return clamp ? larger_of(eps, bin.re * bin.re + bin.im * bin.im) : bin.re * bin.re + (bin.im * bin.im + eps);
}

// Sets the magnitudes of all bins, and gives the sum of their squares.
INLINE vec magnitudes_of(const OndaSpectralJob *job, vec *out, const cvec *z, bool clamp) {
  int64_t size = job->plan->size;
  const real *factors = job->plan->half_turns;
  vec eps = splat(4 * job->eps), energy = {0};
  for (int64_t k = 0; 2 * k <= size; k++) {
    cvec low = z[job->plan->place[k]], high = z[job->plan->place_reversed[k]];
    split(&low, &high, splat_complex(factors + 2 * k), splat(1));
    vec below = floored_power(low, eps, clamp), above = floored_power(high, eps, clamp);
    out[size - k] = square_root(above);
    out[k] = square_root(below);
    energy += 2 * k < size ? below + above : below;
  }
  return energy / 4;
}

// Adds one bin to the sums. Gives half the distance's gradient by it, and sets a quarter of that of the squares.
INLINE cvec compare_bin(Comparison *c, cvec bin, vec other, cvec *by_squares, bool clamp) {
  vec power = floored_power(bin, c->eps, clamp), own = square_root(power), inverse = splat(0.25) / own;
  vec larger = larger_of(other, own), smaller = smaller_of(own, other), error = larger - smaller;
  c->errors += error;
  c->squares += error * error;
  c->larger.mantissa *= larger;
  c->smaller.mantissa *= smaller;
  mask flat = clamp ? (own == other) | (power == c->eps) : own == other;
  mask negative = (own < other) & (mask)splat(-0.0);
  cvec direction = scaled(bin, (vec)(((mask)inverse ^ negative) & ~flat));
  *by_squares = scaled(direction, error);
  return scaled(direction, c->linear + c->log * inverse);
}

// Bins k and size - k, from the pairs' transform in `a` to their gradients by it, in the order for the way back.
INLINE void compare_pair(Comparison *c, const OndaFftPlan *plan, int64_t k, cvec *a, cvec *second, const vec *b,
                         bool clamp, bool edge, bool middle) {
  int64_t at = plan->place[k], mirror = plan->place_reversed[k];
  cvec factor = splat_complex((const real *)plan->half_turns + 2 * k), low = a[at], high = a[mirror], extra[2];
  split(&low, &high, factor, splat(1));
  low = compare_bin(c, low, b[k], &extra[0], clamp);
  if (middle) {
    high = low;
    extra[1] = extra[0];
  } else {
    high = compare_bin(c, high, b[plan->size - k], &extra[1], clamp);
  }
  normalise(&c->larger);
  normalise(&c->smaller);
  // The adjoint of the real transform counts each inner bin once, where the inverse counts it twice.
  split(&low, &high, reflected(factor), splat(edge ? 2 : 1));
  a[at] = high;
  a[mirror] = low;
  if (!second) return;
  split(&extra[0], &extra[1], reflected(factor), splat(edge ? 2 : 1));
  second[at] = extra[1];
  second[mirror] = extra[0];
}

// Sets each frame's distance and, with `second`, its sum of squares.
INLINE void compare(const OndaSpectralJob *job, vec sums[2], cvec *a, cvec *second, const vec *b, bool clamp) {
  const OndaFftPlan *plan = job->plan;
  Comparison c = {splat(4 * job->eps), splat(2 * job->linear), splat(16 * job->log), .larger = {splat(1)},
                  .smaller = {splat(1)}};
  compare_pair(&c, plan, 0, a, second, b, clamp, true, false);
  for (int64_t k = 1; 2 * k < plan->size; k++) compare_pair(&c, plan, k, a, second, b, clamp, false, false);
  if (plan->size % 2 == 0) compare_pair(&c, plan, plan->size / 2, a, second, b, clamp, false, true);
  vec octaves = __builtin_convertvector(c.larger.exponent - c.smaller.exponent, vec);
  vec logs = octaves * splat(M_LN2) + log_ratio(c.larger.mantissa, c.smaller.mantissa);
  sums[0] = splat(job->linear / 2) * c.errors + splat(job->log) * logs;
  sums[1] = second ? c.squares / 4 : splat(0);
}

INLINE void compare_frames(const OndaSpectralJob *job, vec sums[3], const real *a, const real *b, int frames,
                           void *work, bool clamp) {
  cvec *z = work_array(job->plan, work, 0), *second = work_array(job->plan, work, 1);
  vec *magnitudes = (vec *)work_array(job->plan, work, 2);
  transform_frames(job, z, b, frames);
  sums[2] = magnitudes_of(job, magnitudes, z, clamp);
  transform_frames(job, z, a, frames);
  if (!second) unreachable();
  if (job->squares)
    compare(job, sums, z, second, magnitudes, clamp);
  else
    compare(job, sums, z, NULL, magnitudes, clamp);
}

void VARIANT(spectral_distance)(const OndaSpectralJob *job, double sums[3], const void *a, const void *b,
                                int64_t frames, void *const gradients[2], void *work) {
  sums[0] = sums[1] = sums[2] = 0;
  for (int64_t first = 0; first < frames; first += LANES) {
    int count = frames - first < LANES ? (int)(frames - first) : LANES;
    int64_t start = first * job->hop;
    vec found[3];
    if (job->clamp)
      compare_frames(job, found, (const real *)a + start, (const real *)b + start, count, work, true);
    else
      compare_frames(job, found, (const real *)a + start, (const real *)b + start, count, work, false);
    for (int i = 0; i < 3; i++)
      for (int lane = 0; lane < count; lane++) sums[i] += found[i][lane];
    for (int i = 0; i < 2 && gradients[i]; i++)
      add_frames(job, (real *)gradients[i] + start, work_array(job->plan, work, i), count);
  }
}
