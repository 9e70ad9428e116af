// The short-time Fourier transform and its adjoint, with a frame in each lane. One bin of neighbouring frames is then a
// vector, so spectra [bins, frames] need no transposing.
#include "kernels/vector/lanes.h"
#include "kernels/vector/variant.h"

enum { AHEAD = 16 }; // bins: the processor does not foresee steps that cross pages

void VARIANT(analyze_frames)(const OndaFrames *job, void *spectra, const void *signal, int64_t frames, void *work) {
  const OndaFftPlan *plan = job->plan;
  int64_t size = plan->size, gap = 2 * job->gap;
  cvec *z = work;
  for (int64_t first = 0; first < frames; first += LANES) {
    int count = frames - first < LANES ? (int)(frames - first) : LANES;
    Rows rows = rows_of((const real *)signal + first * job->hop, job->hop, count);
    VARIANT(load_rows)(z, plan->place, size, rows.at, count, 2 * size, job->window);
    VARIANT(real_forward)(plan, z, (real)job->edge, (real)job->inner);
    real *to = (real *)spectra + 2 * first;
    for (int64_t k = 0; k <= size; k++, to += gap) {
      __builtin_prefetch(to + AHEAD * gap + (2 * LANES - 1));
      store_complex(to, z[k], count);
    }
  }
}

void VARIANT(synthesize_frames)(const OndaFrames *job, void *signal, const void *spectra, int64_t frames, void *work) {
  const OndaFftPlan *plan = job->plan;
  int64_t size = plan->size, gap = 2 * job->gap;
  cvec *z = work;
  for (int64_t first = 0; first < frames; first += LANES) {
    int count = frames - first < LANES ? (int)(frames - first) : LANES;
    const real *from = (const real *)spectra + 2 * first;
    for (int64_t k = 0; k <= size; k++, from += gap) {
      __builtin_prefetch(from + AHEAD * gap + (2 * LANES - 1));
      z[k] = load_complex(from, count);
    }
    VARIANT(real_inverse)(plan, z, (real)job->edge, (real)job->inner);
    VARIANT(store_rows)((real *)signal + first * job->hop, job->hop, count, z, plan->place, 2 * size, job->window,
                        true);
  }
}
