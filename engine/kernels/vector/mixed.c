// Filters, one in each lane, whose log spectra are weighted sums of a basis. The spectra never leave the cache.
#include "kernels/vector/scheduled.h"

#include "kernels/vector/functions.h"
#include "kernels/vector/lanes.h"
#include "kernels/vector/variant.h"

enum { TOGETHER = ONDA_LEAST_MIXED_BINS }; // bins whose sums stay in registers

static const vec *spread_weights(const OndaMixedFilters *job, const real *weights, int count, void *work) {
  vec *spread = (vec *)work_array(job->filter.plan, work, 3);
  for (int64_t row = 0; row < job->rows; row++)
    for (int i = 0; i < LANES; i++) spread[row][i] = i < count ? weights[i * job->rows + row] : 0;
  return spread;
}

// exp(z) within 1e-6 of its size, in half the operations of `complex_exponential`. The phase is reduced to half a turn
// either way, and sizes under exp(-80) become 0.
INLINE cvec quick_exponential(cvec z) {
#if defined(ONDA_DOUBLE)
  return complex_exponential(z);
#else
  vec turns = z.im * 0.159154943F, r = turns - ((turns + ROUNDER) - ROUNDER), r2 = r * r;
  vec sine =
      r * (6.28318279F +
           r2 * (-41.3414194F + r2 * (81.5961388F + r2 * (-76.5796879F + r2 * (41.2037436F + r2 * -12.2688599F)))));
  vec cosine =
      1 + r2 * (-19.7392057F +
                r2 * (64.9391567F + r2 * (-85.4506773F + r2 * (60.1712161F + r2 * (-25.9790717F + r2 * 6.54277809F)))));
  vec level = smaller_of(splat(88.8), z.re), shifted = level * 1.44269504F + ROUNDER;
  vec x = level - (shifted - ROUNDER) * 0.693147181F;
  vec rest = 1 + x * (1.00000004F + x * (0.499991205F + x * (0.166664155F + x * (0.0419007846F + x * 0.00837512889F))));
  vec size = (rest + rest) * (vec)(((mask)shifted + 126) << 23);
  return scaled((cvec){cosine, sine}, (vec)((mask)size & ~(level < -80)));
#endif
}

static void mix_spectra(const OndaMixedFilters *job, cvec *spectra, const vec *weights) {
  int64_t bins = job->filter.plan->size + 1;
  for (int64_t next = 0; next < bins; next += TOGETHER) {
    int64_t first = next + TOGETHER > bins ? bins - TOGETHER : next;
    cvec sums[TOGETHER] = {};
    for (int64_t row = 0; row < job->rows; row++) {
#pragma GCC unroll 4
      for (int64_t k = 0; k < TOGETHER; k++)
        sums[k] =
            plus(sums[k], scaled(splat_complex((const real *)job->basis + 2 * (row * bins + first + k)), weights[row]));
    }
#pragma GCC unroll 4
    for (int64_t k = 0; k < TOGETHER; k++) spectra[first + k] = sums[k];
  }
#pragma GCC unroll 2
  for (int64_t k = 0; k < bins; k++) spectra[k] = quick_exponential(spectra[k]);
}

void VARIANT(mixed_filters)(const OndaMixedFilters *job, void *taps, const void *weights, int count, void *work) {
  const OndaFilterJob *filter = &job->filter;
  real scale = (real)(0.5 / (double)filter->plan->size);
  mix_spectra(job, work, spread_weights(job, weights, count, work));
  VARIANT(real_inverse)(filter->plan, work, scale, scale);
  VARIANT(store_rows)(taps, filter->taps, count, work, filter->plan->place, filter->taps, filter->window, false);
}

// The product of each lane's spectrum with one row of the basis.
static vec along_row(const cvec *z, const real *row, int64_t bins) {
  cvec sums[TOGETHER] = {};
  int64_t first = 0;
  for (; first + TOGETHER <= bins; first += TOGETHER) {
#pragma GCC unroll 4
    for (int64_t k = 0; k < TOGETHER; k++) {
      sums[k].re += z[first + k].re * row[2 * (first + k)];
      sums[k].im += z[first + k].im * row[2 * (first + k) + 1];
    }
  }
  cvec total = plus(plus(sums[0], sums[1]), plus(sums[2], sums[3]));
  for (; first < bins; first++) total.re += z[first].re * row[2 * first] + z[first].im * row[2 * first + 1];
  return total.re + total.im;
}

void VARIANT(mixed_filters_backward)(const OndaMixedFilters *job, void *by_weights, void *by_spectra,
                                     const void *weights, const void *const *tap_gradients, int count, void *work) {
  const OndaFftPlan *plan = job->filter.plan;
  int64_t bins = plan->size + 1;
  cvec *spectra = work_array(plan, work, 0), *z = work_array(plan, work, 1);
  real scale = (real)(0.5 / (double)plan->size);
  Rows from = {};
  for (int i = 0; i < count; i++) from.at[i] = tap_gradients[i];
  VARIANT(load_rows)(z, plan->place, plan->size, from.at, count, job->filter.taps, job->filter.window);
  VARIANT(real_forward)(plan, z, scale, 2 * scale);
  mix_spectra(job, spectra, spread_weights(job, weights, count, work));
  for (int64_t k = 0; k < bins; k++) z[k] = times(z[k], conjugate(spectra[k]));
  if (by_spectra) VARIANT(store_rows)(by_spectra, 2 * bins, count, z, NULL, 2 * bins, NULL, false);
  for (int64_t row = 0; row < job->rows; row++) {
    vec sums = along_row(z, (const real *)job->basis + 2 * row * bins, bins);
    for (int i = 0; i < count; i++) ((real *)by_weights)[i * job->rows + row] = sums[i];
  }
}
