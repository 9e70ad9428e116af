#include "signal/frames.h"

#include "signal/plan.h"

#include <string.h>

enum { LONGEST_FRAME = 8192, FEWEST_FRAMES = 8, TASK_SAMPLES = 1 << 16 };

bool onda_frames_fuse(const OndaFraming *framing, int64_t frames) {
  return framing->size % 2 == 0 && framing->size <= LONGEST_FRAME && framing->hop <= framing->size &&
         frames >= FEWEST_FRAMES && onda_is_smooth(framing->size) && !onda_tracks(framing->window);
}

typedef struct {
  bool synthesizes;
  int64_t hop, samples;
  double edge, inner; // scale the first and last bins, and the others
} Transform;

typedef struct {
  OndaFrames frames;
  OndaTensor *spectra;
  OndaTensor *signals;  // [..., samples]; or for synthesis [..., parts, span], each task's own piece
  int64_t chunk, parts; // `chunk` frames make a task, and `parts` tasks a signal
  bool synthesizes;
  char *work;
} Job;

static void frames_task(void *context, int64_t index, int worker) {
  const Job *job = context;
  const OndaKernels *kernels = onda_kernels(job->spectra->type);
  int64_t row = index / job->parts, first = index % job->parts * job->chunk;
  int64_t count = onda_least(job->chunk, job->frames.gap - first);
  void *spectra = onda_at(job->spectra, row * (job->frames.plan->size + 1) * job->frames.gap + first);
  void *work = onda_own_work(job->frames.plan, job->work, worker);
  if (job->synthesizes) {
    memset(onda_row(job->signals, index), 0, (size_t)onda_last_size(job->signals) * onda_type_size(job->signals->type));
    kernels->synthesize_frames(&job->frames, onda_row(job->signals, index), spectra, count, work);
  } else {
    const void *signal = onda_at(job->signals, row * onda_last_size(job->signals) + first * job->frames.hop);
    kernels->analyze_frames(&job->frames, spectra, signal, count, work);
  }
}

// The signals' shape, with two sizes in place of its last.
static OndaTensor *empty_planes(OndaType type, OndaShape shape, int64_t rows, int64_t columns) {
  if (shape.rank == ONDA_MAX_RANK) return onda_fail("a tensor has at most %d dimensions", ONDA_MAX_RANK);
  shape = onda_with_last(shape, rows);
  shape.size[shape.rank++] = columns;
  return onda_empty(type, shape);
}

static OndaTensor *transform(OndaTensor *x, OndaTensor *window, Transform how);

// The inverse transform counts each inner bin twice, once for its mirror image.
static bool transform_backward(OndaNode *node, OndaTensor *grad, OndaTensor **grads) {
  Transform how = *(Transform *)node->context;
  how.inner *= how.synthesizes ? 2 : 0.5;
  how.synthesizes = !how.synthesizes;
  grads[0] = transform(grad, node->saved[0], how);
  return true;
}

static OndaTensor *transform(OndaTensor *x, OndaTensor *window, Transform how) {
  OndaType pair = onda_complex_type(window->type);
  int64_t size = window->size[0], frames = (how.samples - size) / how.hop + 1;
  const OndaPlan *plan = onda_plan_in_lanes(size / 2, pair);
  OndaTensor *in = onda_dense(x, how.synthesizes ? pair : window->type);
  if (!plan || !in) return NULL;
  int64_t chunk = onda_least(ONDA_MOST_LANES * onda_divide_up(TASK_SAMPLES / ONDA_MOST_LANES, size), frames);
  Job job = {{&plan->fft, window->data, how.hop, frames, how.edge, how.inner},
             in,
             in,
             chunk,
             onda_divide_up(frames, chunk),
             how.synthesizes,
             onda_plan_work(plan)};
  OndaShape signals = in->shape;
  signals.rank -= how.synthesizes;
  OndaTensor *out = how.synthesizes
                        ? (job.signals = empty_planes(window->type, signals, job.parts, (chunk - 1) * how.hop + size))
                        : (job.spectra = empty_planes(pair, signals, size / 2 + 1, frames));
  if (!out || !job.work || !onda_parallel(onda_count(onda_with_last(signals, job.parts)), frames_task, &job))
    return NULL;
  double step = (double)(chunk * how.hop);
  if (how.synthesizes)
    out = onda_overlap_add(out, onda_arange(ONDA_INT64, 0, (double)(job.parts - 1) * step, step), how.samples);
  return onda_record(
      out, (OndaRecord){transform_backward, ONDA_LIST(x), ONDA_LIST(window), ONDA_CONTEXT(how), .second_order = true});
}

OndaTensor *onda_analyze_frames(OndaTensor *padded, const OndaFraming *framing) {
  return transform(padded, framing->window, (Transform){false, framing->hop, onda_last_size(padded), 1, 1});
}

OndaTensor *onda_synthesize_frames(OndaTensor *spectra, const OndaFraming *framing) {
  int64_t samples = (onda_last_size(spectra) - 1) * framing->hop + framing->size;
  double scale = 1 / (double)framing->size;
  return transform(spectra, framing->window, (Transform){true, framing->hop, samples, scale, scale});
}
