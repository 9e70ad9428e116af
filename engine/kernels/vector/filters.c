// Filters, one in each lane: making them from complex log spectra, and convolving with them.
#include "kernels/vector/functions.h"
#include "kernels/vector/lanes.h"
#include "kernels/vector/variant.h"

static void load_spectra(const OndaFftPlan *plan, cvec *spectra, const void *log_spectra, int rows) {
  int64_t bins = plan->size + 1;
  Rows from = rows_of(log_spectra, 2 * bins, rows);
  VARIANT(load_rows)(spectra, NULL, bins, from.at, rows, 2 * bins, NULL);
  for (int64_t k = 0; k < bins; k++) spectra[k] = complex_exponential(spectra[k]);
}

void VARIANT(filters)(const OndaFilterJob *job, void *taps, const void *log_spectra, int rows, void *work) {
  const OndaFftPlan *plan = job->plan;
  cvec *spectra = work;
  real scale = (real)(0.5 / (double)plan->size);
  load_spectra(plan, spectra, log_spectra, rows);
  VARIANT(real_inverse)(plan, spectra, scale, scale);
  VARIANT(store_rows)(taps, job->taps, rows, spectra, plan->place, job->taps, job->window, false);
}

void VARIANT(filters_backward)(const OndaFilterJob *job, void *gradient, const void *log_spectra,
                               const void *const *tap_gradients, int rows, void *work) {
  const OndaFftPlan *plan = job->plan;
  int64_t bins = plan->size + 1;
  cvec *spectra = work_array(plan, work, 0), *z = work_array(plan, work, 1);
  real scale = (real)(0.5 / (double)plan->size);
  Rows from = {{0}};
  for (int i = 0; i < rows; i++) from.at[i] = tap_gradients[i];
  VARIANT(load_rows)(z, plan->place, plan->size, from.at, rows, job->taps, job->window);
  VARIANT(real_forward)(plan, z, scale, 2 * scale);
  load_spectra(plan, spectra, log_spectra, rows);
  for (int64_t k = 0; k < bins; k++) z[k] = times(z[k], conjugate(spectra[k]));
  VARIANT(store_rows)(gradient, 2 * bins, rows, z, NULL, 2 * bins, NULL, false);
}

static void transform_rows(const OndaFftPlan *plan, cvec *z, const OndaRows *given, int rows) {
  Rows from = {{0}};
  for (int i = 0; i < rows; i++) from.at[i] = given->at[i];
  VARIANT(load_rows)(z, plan->place, plan->size, from.at, rows, given->count, NULL);
  VARIANT(real_forward)(plan, z, 1, 1);
}

void VARIANT(cyclic)(const OndaFftPlan *plan, void *out, int64_t count, const OndaRows *a, const OndaRows *b, int rows,
                     bool correlate, void *work) {
  cvec *product = work_array(plan, work, 0), *z = work_array(plan, work, 1);
  real scale = (real)(0.5 / (double)plan->size);
  transform_rows(plan, product, a, rows);
  transform_rows(plan, z, b, rows);
  for (int64_t k = 0; k <= plan->size; k++) product[k] = times(product[k], correlate ? conjugate(z[k]) : z[k]);
  VARIANT(real_inverse)(plan, product, scale, scale);
  VARIANT(store_rows)(out, count, rows, product, plan->place, count, NULL, false);
}

void VARIANT(first_halves)(const OndaFftPlan *plan, void *out, int64_t gap, const void *bins, int rows, void *work) {
  int64_t values = 2 * (plan->size + 1);
  real scale = (real)(0.5 / (double)plan->size);
  Rows from = rows_of(bins, values, rows);
  VARIANT(load_rows)(work, NULL, plan->size + 1, from.at, rows, values, NULL);
  VARIANT(real_inverse)(plan, work, scale, scale);
  VARIANT(store_rows)(out, gap, rows, work, plan->place, plan->size, NULL, false);
}

enum { RUN_VALUES = 2 * ONDA_MOST_LANES, AHEAD = 512 }; // the second is how far ahead the filters are fetched
enum { TOGETHER = LANES == 16 ? 2 : 4 };                // vectors whose sums stay in registers

// The sums of those vectors for one output, of which `count` values are wanted. The numbers stay in pairs throughout.
INLINE void sum_parts(const OndaProducts *job, real *sums, int64_t count, const real *filter, const real *history) {
  vec by_real[TOGETHER] = {0}, by_imaginary[TOGETHER] = {0};
  int64_t ring = job->parts * RUN_VALUES, newest = job->newest * RUN_VALUES;
  for (int64_t input = 0; input < job->inputs; input++, history += ring) {
    int64_t past = newest;
    for (const real *end = filter + ring; filter < end; filter += RUN_VALUES) {
      __builtin_prefetch(filter + AHEAD);
      __builtin_prefetch(filter + AHEAD + RUN_VALUES / 2);
#pragma GCC unroll 4
      for (int64_t i = 0; i < TOGETHER; i++) {
        vec a = load(filter + i * LANES), b = load(history + past + i * LANES);
        by_real[i] += a * SHUFFLE(b, b, REAL_PARTS);
        by_imaginary[i] += a * SHUFFLE(b, b, IMAGINARY_PARTS);
      }
      past = (past ? past : ring) - RUN_VALUES;
    }
  }
  vec signs = SHUFFLE(splat(-1), splat(1), ZIP_LOW);
#pragma GCC unroll 4
  for (int64_t i = 0; i < TOGETHER; i++)
    store_some(sums + i * LANES, by_real[i] + signs * SHUFFLE(by_imaginary[i], by_imaginary[i], SWAPPED),
               count - i * LANES);
}

void VARIANT(sum_products)(const OndaProducts *given, int64_t first, int64_t end) {
  const OndaProducts job = *given;
  int64_t values = job.inputs * job.parts * RUN_VALUES;
  for (int64_t run = first; run < end; run++) {
    int64_t left = 2 * job.bins - run * RUN_VALUES;
    const real *history = (const real *)job.history + run * values;
    for (int64_t output = 0; output < job.outputs; output++) {
      const real *filter = (const real *)job.filters + (run * job.outputs + output) * values;
      real *sums = (real *)job.sums + 2 * output * job.bins + run * RUN_VALUES;
      __builtin_prefetch(sums + RUN_VALUES, 1);
      __builtin_prefetch(sums + RUN_VALUES + RUN_VALUES / 2, 1);
      for (int64_t at = 0; at < RUN_VALUES && at < left; at += (int64_t)TOGETHER * LANES)
        sum_parts(&job, sums + at, left - at, filter + at, history + at);
    }
  }
}
