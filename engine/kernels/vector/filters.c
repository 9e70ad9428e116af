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
  cvec *spectra = work_array(plan, work, 0), *samples = work_array(plan, work, 1);
  real scale = (real)(0.5 / (double)plan->size);
  load_spectra(plan, spectra, log_spectra, rows);
  VARIANT(real_inverse)(plan, samples, spectra, scale, scale);
  VARIANT(store_rows)(taps, job->taps, rows, samples, job->taps, job->window, false);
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
  VARIANT(store_rows)(gradient, 2 * bins, rows, z, 2 * bins, NULL, false);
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
  VARIANT(real_inverse)(plan, z, product, scale, scale);
  VARIANT(store_rows)(out, count, rows, z, count, NULL, false);
}
