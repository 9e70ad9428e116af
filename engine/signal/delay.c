// Sums of delayed frames and of delayed filters.
#include "signal/plan.h"
#include "signal/signal.h"

#include <math.h>
#include <string.h>

enum { TASK_SAMPLES = 1 << 16, MOST_STRETCHES = 16 }; // each stretch looks at every frame

// Whole delays, held within [-taps, length], beyond which a frame adds nothing either way.
static OndaTensor *read_delays(OndaTensor *delays, int64_t count, int64_t taps, int64_t length) {
  if (!delays) return NULL;
  if (length < 0) return onda_fail("length cannot be negative");
  if (delays->rank != 1 || delays->size[0] != count || onda_is_complex(delays->type))
    return onda_fail("delays must be real with shape [%" PRId64 "], but have shape %s", count,
                     ONDA_TEXT(delays->shape));
  if (onda_tracks(delays)) return onda_fail("whole delays have no gradient: detach them");
  OndaTensor *exact = onda_copy(delays, ONDA_FLOAT64);
  for (int64_t i = 0; exact && i < count; i++) {
    double *delay = onda_at(exact, i);
    if (*delay != floor(*delay))
      return onda_fail("delay %" PRId64 " is %g, not a whole number of samples", i + 1, *delay);
    *delay = fmin(fmax(*delay, (double)-taps), (double)length);
  }
  return onda_copy(exact, ONDA_INT64);
}

typedef struct {
  OndaTensor *out, *frames; // dense
  const int64_t *delays;
  int64_t count, stretches; // frames, and the tasks that share a row
} Overlap;

static void overlap_task(void *context, int64_t index, int worker) {
  const Overlap *job = context;
  int64_t taps = onda_last_size(job->frames), length = onda_last_size(job->out), row = index / job->stretches;
  int64_t span = onda_divide_up(length, job->stretches), low = onda_least(index % job->stretches * span, length);
  int64_t high = onda_least(low + span, length);
  OndaMap add = onda_map_kernel(ONDA_ADD, job->out->type);
  memset(onda_at(job->out, row * length + low), 0, (size_t)(high - low) * onda_type_size(job->out->type));
  for (int64_t i = 0; i < job->count; i++) {
    int64_t delay = job->delays[i], first = onda_most(delay, low), end = onda_least(delay + taps, high);
    if (first >= end) continue;
    void *to = onda_at(job->out, row * length + first);
    add(to, (const void *[]){to, onda_at(job->frames, (row * job->count + i) * taps + first - delay)}, end - first);
  }
}

static OndaTensor *overlap(OndaTensor *frames, const OndaTensor *delays, int64_t length) {
  if (!frames) return NULL;
  OndaShape shape = frames->shape;
  shape.rank--;
  int64_t count = delays->size[0],
          stretches = onda_least(count * onda_last_size(frames) / TASK_SAMPLES + 1, MOST_STRETCHES);
  Overlap job = {onda_empty(frames->type, onda_with_last(shape, length)), frames, delays->data, count, stretches};
  return job.out && onda_parallel(length ? onda_numel(job.out) / length * stretches : 0, overlap_task, &job) ? job.out
                                                                                                             : NULL;
}

// The gradient with `taps` zeros on each side, so that every frame can read its part whole.
static OndaTensor *with_margins(OndaTensor *grad, int64_t taps) {
  return onda_pad(grad, ONDA_SHAPE(taps, taps), ONDA_PAD_CONSTANT, 0);
}

static bool overlap_backward(OndaNode *node, OndaTensor *grad, OndaTensor **grads) {
  int64_t taps = node->inputs[0].shape.size[node->inputs[0].shape.rank - 1];
  OndaTensor *windows = onda_unfold(with_margins(grad, taps), -1, taps, 1);
  grads[0] = onda_index_select(windows, -2, onda_shift(node->saved[0], (double)taps + 1));
  return true;
}

OndaTensor *onda_overlap_add(OndaTensor *frames, OndaTensor *delays, int64_t length) {
  if (!frames) return NULL;
  if (frames->rank < 2 || onda_last_size(frames) == 0)
    return onda_fail("frames must be [..., count, samples], but have shape %s", ONDA_TEXT(frames->shape));
  delays = read_delays(delays, frames->size[frames->rank - 2], onda_last_size(frames), length);
  if (!delays) return NULL;
  OndaTensor *out = overlap(onda_dense(frames, onda_inexact_type(onda_result_type(&frames, 1))), delays, length);
  return onda_record(out, (OndaRecord){overlap_backward, ONDA_LIST(frames), ONDA_LIST(delays), .second_order = true});
}

typedef struct {
  OndaTensor *log_spectra, *weights, *window, *delays; // `weights` may be NULL
  OndaTensor *grad;                                    // with margins; NULL going forward
  OndaTensor *out, *by_weights; // the taps; or the gradient by each filter's log spectrum, or NULL
  OndaFilterJob filter;
  char *work;
  size_t work_bytes;
} Bank;

static void bank_task(void *context, int64_t index, int worker) {
  const Bank *bank = context;
  const OndaKernels *kernels = onda_kernels(bank->log_spectra->type);
  int64_t first = index * kernels->lanes;
  int rows = (int)onda_least(kernels->lanes, bank->delays->size[0] - first);
  void *out = bank->out ? onda_row(bank->out, first) : NULL, *work = bank->work + (size_t)worker * bank->work_bytes;
  const void *in = onda_row(bank->weights ? bank->weights : bank->log_spectra, first), *parts[ONDA_MOST_LANES];
  OndaMixedFilters mixed = {bank->filter, bank->log_spectra->data, bank->log_spectra->size[0]};
  for (int i = 0; bank->grad && i < rows; i++)
    parts[i] = onda_at(bank->grad, bank->filter.taps + ((int64_t *)bank->delays->data)[first + i]);
  if (bank->weights && bank->grad)
    kernels->mixed_filters_backward(&mixed, onda_row(bank->by_weights, first), out, in, parts, rows, work);
  else if (bank->weights)
    kernels->mixed_filters(&mixed, out, in, rows, work);
  else if (bank->grad)
    kernels->filters_backward(&bank->filter, out, in, parts, rows, work);
  else
    kernels->filters(&bank->filter, out, in, rows, work);
}

static bool run_bank(Bank *bank) {
  OndaType type = bank->log_spectra->type;
  const OndaPlan *plan = onda_plan_in_lanes(bank->log_spectra->size[1] - 1, type);
  if (!plan) return false;
  bank->filter = (OndaFilterJob){&plan->fft, bank->window->data, bank->window->size[0]};
  bank->work_bytes = onda_fft_work(&plan->fft) + (bank->weights ? 64 * (size_t)bank->weights->size[1] : 0);
  bank->work = onda_scratch(onda_threads(), bank->work_bytes);
  return bank->work && onda_parallel(onda_divide_up(bank->delays->size[0], onda_kernels(type)->lanes), bank_task, bank);
}

// weights [count, rows] times complex spectra [rows, bins].
static OndaTensor *weighted(OndaTensor *weights, OndaTensor *spectra) {
  OndaTensor *pairs = onda_matmul(weights, onda_flatten(onda_view_as_real(spectra), 2, 3));
  return pairs ? onda_view_as_complex(onda_reshape(pairs, ONDA_SHAPE(pairs->size[0], spectra->size[1], 2))) : NULL;
}

static bool bank_backward(OndaNode *node, OndaTensor *grad, OndaTensor **grads) {
  Bank bank = {node->saved[0], node->saved[1], node->saved[2], node->saved[3]};
  OndaShape spectra = ONDA_SHAPE(bank.delays->size[0], bank.log_spectra->size[1]);
  if (!(bank.grad = with_margins(grad, bank.window->size[0]))) return false;
  if (onda_needs(node, 0) && !(bank.out = onda_empty(bank.log_spectra->type, spectra))) return false;
  if (bank.weights && !(bank.by_weights = onda_empty(bank.weights->type, bank.weights->shape))) return false;
  if (!run_bank(&bank)) return false;
  grads[0] = bank.weights && bank.out ? weighted(onda_transpose(bank.weights, 1, 2), bank.out) : bank.out;
  grads[1] = bank.by_weights;
  return true;
}

static OndaTensor *from_plain_ops(OndaTensor *log_spectra, OndaTensor *window, OndaTensor *delays, int64_t length) {
  OndaTensor *filters = onda_resize(onda_irfft(onda_exp(log_spectra), 0), window->size[0]);
  return onda_overlap_add(onda_mul(filters, window), delays, length);
}

static OndaTensor *composed_bank(const OndaNode *node, OndaTensor *const *inputs) {
  return from_plain_ops(inputs[1] ? weighted(inputs[1], inputs[0]) : inputs[0], node->saved[2], node->saved[3],
                        *(int64_t *)node->context);
}

OndaTensor *onda_delayed_sum(OndaTensor *log_spectra, OndaTensor *delays, int64_t length, OndaTensor *window,
                             OndaTensor *weights) {
  if (!log_spectra || !window) return NULL;
  if (log_spectra->rank != 2 || log_spectra->size[1] < 2)
    return onda_fail("log_spectra must be [filters, bins], but have shape %s", ONDA_TEXT(log_spectra->shape));
  if (weights && (weights->rank != 2 || weights->size[1] != log_spectra->size[0] || onda_is_complex(weights->type)))
    return onda_fail("weights must be real, with a column for each row of log_spectra %s, but are %s %s",
                     ONDA_TEXT(log_spectra->shape), onda_type_names[weights->type], ONDA_TEXT(weights->shape));
  int64_t half = log_spectra->size[1] - 1, taps = onda_last_size(window);
  if (window->rank != 1 || taps < 1 || taps > 2 * half)
    return onda_fail("window must have 1 to %" PRId64 " taps for log_spectra %s, but has shape %s", 2 * half,
                     ONDA_TEXT(log_spectra->shape), ONDA_TEXT(window->shape));
  OndaType type = onda_complex_type(onda_result_type((OndaTensor *[]){log_spectra, weights}, weights ? 2 : 1));
  log_spectra = onda_contiguous(onda_to(log_spectra, type));
  window = onda_contiguous(onda_to(window, onda_real_type(type)));
  if (!log_spectra || !window ||
      !(delays = read_delays(delays, (weights ? weights : log_spectra)->size[0], taps, length)))
    return NULL;
  if (weights && !(weights = onda_contiguous(onda_to(weights, window->type)))) return NULL;
  bool fuses = !onda_tracks(window) && onda_is_smooth(half);
  if (weights && (!fuses || half < ONDA_LEAST_MIXED_BINS))
    return onda_delayed_sum(weighted(weights, log_spectra), delays, length, window, NULL);
  if (!fuses) return from_plain_ops(log_spectra, window, delays, length);
  Bank bank = {log_spectra, weights, window, delays,
               .out = onda_empty(window->type, ONDA_SHAPE(delays->size[0], taps))};
  if (!bank.out || !run_bank(&bank)) return NULL;
  return onda_record(overlap(bank.out, delays, length), (OndaRecord){bank_backward, ONDA_LIST(log_spectra, weights),
                                                                     ONDA_LIST(log_spectra, weights, window, delays),
                                                                     ONDA_CONTEXT(length), .composed = composed_bank});
}
