// The distance between two magnitude spectrograms and its gradient, from frames that never leave the cache.
#include "kernels/vector/functions.h"
#include "kernels/vector/lanes.h"
#include "kernels/vector/variant.h"

// At hop 1, the same sample of consecutive frames is already a vector in memory.
static void frame_spectra(const OndaSpectralJob *job, cvec *z, const real *signal, int frames) {
  const OndaFftPlan *plan = job->plan;
  const real *window = job->window;
  if (job->hop == 1 && frames == LANES) {
    for (int64_t t = 0; t < 2 * plan->size; t += 2)
      z[plan->place[t / 2]] = (cvec){load(signal + t) * window[t], load(signal + t + 1) * window[t + 1]};
  } else {
    Rows rows = rows_of(signal, job->hop, frames);
    VARIANT(load_rows)(z, plan->place, plan->size, rows.at, frames, 2 * plan->size, window);
  }
  VARIANT(real_forward)(plan, z, 1, 1);
}

static void add_frames(const OndaSpectralJob *job, real *signal, const cvec *z, int frames) {
  int64_t size = 2 * job->plan->size;
  const real *window = job->window;
  if (job->hop != 1 || frames != LANES) {
    VARIANT(store_rows)(signal, job->hop, frames, z, size, window, true);
    return;
  }
  // Stepping by LANES keeps a load from waiting on the overlapping store just before it.
  for (int64_t first = 0; first < LANES; first++)
    for (int64_t t = first; t < size; t += LANES)
      store(signal + t, load(signal + t) + (t % 2 ? z[t / 2].im : z[t / 2].re) * window[t]);
}

INLINE vec floored_power(cvec bin, vec eps, bool clamp) {
  vec power = bin.re * bin.re + bin.im * bin.im;
  return clamp ? pick(power < eps, eps, power) : power + eps;
}

// Returns each frame's distance, and leaves its gradient in `a`.
INLINE vec compare(const OndaSpectralJob *job, cvec *a, const vec *b_powers, bool clamp) {
  vec eps = splat(job->eps), linear = splat(job->linear), log = splat(job->log), half_log = log / 2, total = {0};
  for (int64_t k = 0; k <= job->plan->size; k++) {
    vec power = floored_power(a[k], eps, clamp), other = b_powers[k], inverse = inverse_root(power);
    vec distance =
        linear * absolute(power * inverse - other * inverse_root(other)) + half_log * absolute(log_ratio(power, other));
    vec slope = (linear + log * inverse) * inverse;
    mask equal = power == other, flat = clamp ? equal | (power == eps) : equal;
    total += pick(equal, splat(0), distance);
    a[k] = scaled(a[k], pick(flat, splat(0), pick(power > other, slope, -slope)));
  }
  return total;
}

double VARIANT(spectral_distance)(const OndaSpectralJob *job, const void *a, const void *b, int64_t frames,
                                  void *gradient, void *work) {
  const OndaFftPlan *plan = job->plan;
  cvec *bins = work_array(plan, work, 0), *samples = work_array(plan, work, 1);
  vec *b_powers = (vec *)samples; // spent before the samples are written
  double total = 0;
  for (int64_t first = 0; first < frames; first += LANES) {
    int count = frames - first < LANES ? (int)(frames - first) : LANES;
    int64_t start = first * job->hop;
    frame_spectra(job, bins, (const real *)b + start, count);
    vec eps = splat(job->eps);
    for (int64_t k = 0; k <= plan->size; k++) b_powers[k] = floored_power(bins[k], eps, job->clamp);
    frame_spectra(job, bins, (const real *)a + start, count);
    total += sum_lanes(job->clamp ? compare(job, bins, b_powers, true) : compare(job, bins, b_powers, false));
    if (!gradient) continue;
    // The adjoint of the real transform counts each inner bin once, where the inverse counts it twice.
    VARIANT(real_inverse)(plan, samples, bins, 1, (real)0.5);
    add_frames(job, (real *)gradient + start, samples, count);
  }
  return total;
}
