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

// Sets each frame's sums. Leaves the distance's gradient in `a`, and with `squares` that of the second sum in `second`.
INLINE void compare(const OndaSpectralJob *job, vec sums[3], cvec *a, cvec *second, const vec *b_powers, bool clamp,
                    bool squares) {
  vec eps = splat(job->eps), linear = splat(job->linear), log = splat(job->log), half_log = log / 2;
  vec total = {0}, errors = {0}, energy = {0};
  for (int64_t k = 0; k <= job->plan->size; k++) {
    vec power = floored_power(a[k], eps, clamp), other = b_powers[k], inverse = inverse_root(power);
    mask equal = power == other, flat = clamp ? equal | (power == eps) : equal;
    vec error = power * inverse - other * inverse_root(other), slope = (linear + log * inverse) * inverse;
    total += pick(equal, splat(0), linear * absolute(error) + half_log * absolute(log_ratio(power, other)));
    if (squares) {
      errors += pick(equal, splat(0), error * error);
      energy += other;
      second[k] = scaled(a[k], pick(flat, splat(0), error * inverse));
    }
    a[k] = scaled(a[k], pick(flat, splat(0), pick(power > other, slope, -slope)));
  }
  sums[0] = total;
  sums[1] = errors;
  sums[2] = energy;
}

void VARIANT(spectral_distance)(const OndaSpectralJob *job, double sums[3], const void *a, const void *b,
                                int64_t frames, void *const gradients[2], void *work) {
  const OndaFftPlan *plan = job->plan;
  cvec *bins[2] = {work_array(plan, work, 0), work_array(plan, work, 2)}, *samples = work_array(plan, work, 1);
  vec *b_powers = (vec *)samples; // spent before the samples are written
  sums[0] = sums[1] = sums[2] = 0;
  for (int64_t first = 0; first < frames; first += LANES) {
    int count = frames - first < LANES ? (int)(frames - first) : LANES;
    int64_t start = first * job->hop;
    frame_spectra(job, bins[0], (const real *)b + start, count);
    vec eps = splat(job->eps), found[3];
    for (int64_t k = 0; k <= plan->size; k++) b_powers[k] = floored_power(bins[0][k], eps, job->clamp);
    frame_spectra(job, bins[0], (const real *)a + start, count);
    if (job->squares)
      compare(job, found, bins[0], bins[1], b_powers, job->clamp, true);
    else if (job->clamp)
      compare(job, found, bins[0], NULL, b_powers, true, false);
    else
      compare(job, found, bins[0], NULL, b_powers, false, false);
    for (int i = 0; i < 3; i++)
      for (int lane = 0; lane < count; lane++) sums[i] += found[i][lane];
    for (int i = 0; i < 2 && gradients[i]; i++) {
      // The adjoint of the real transform counts each inner bin once, where the inverse counts it twice.
      VARIANT(real_inverse)(plan, samples, bins[i], 1, (real)0.5);
      add_frames(job, (real *)gradients[i] + start, samples, count);
    }
  }
}
