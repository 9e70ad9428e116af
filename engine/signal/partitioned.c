// One step of convolution for streams. lua/onda/signal/stream.lua chains steps of growing sizes.
#include "signal/signal.h"

enum { RUN = 1024 };    // bins whose sums stay in the first cache
enum { FEW = 1 << 18 }; // values of filters, under which waking the other threads costs more than it saves

typedef struct {
  const float *filters, *history;
  float *out; // complex [outputs, bins]
  int64_t inputs, parts, bins, newest;
} Sum;

static void sum_output(void *context, int64_t output, int worker) {
  const Sum *sum = context;
  const OndaKernels *kernels = onda_kernels(ONDA_FLOAT32);
  int64_t bins = sum->bins, rows = sum->inputs * sum->parts;
  for (int64_t first = 0; first < bins; first += RUN) {
    float total[2][RUN] = {0}, *out = sum->out + 2 * (output * bins + first);
    int64_t count = onda_least(RUN, bins - first);
    for (int64_t row = 0; row < rows; row++) {
      int64_t part = row % sum->parts, past = row - part + (sum->newest + sum->parts - part) % sum->parts;
      kernels->add_products(total, RUN, sum->filters + 2 * bins * (output * rows + row) + first,
                            sum->history + 2 * bins * past + first, bins, count);
    }
    for (int64_t k = 0; k < count; k++) {
      out[2 * k] = total[0][k];
      out[2 * k + 1] = total[1][k];
    }
  }
}

static bool is_plain(const OndaTensor *x, OndaShape shape) {
  return x->type == ONDA_FLOAT32 && onda_is_dense(x) && onda_same_shape(x->shape, shape) && onda_numel(x) > 0;
}

OndaTensor *onda_partitioned_step(OndaTensor *frame, OndaTensor *filters, OndaTensor *history, int64_t step) {
  int64_t size = onda_last_size(frame), bins = size / 2 + 1, outputs = filters->size[0];
  Sum sum = {filters->data, history->data, NULL, filters->size[1], filters->size[2], bins};
  if (step < 0 || size % 2 || !onda_same_shape(frame->shape, ONDA_SHAPE(sum.inputs, size)) ||
      !is_plain(filters, ONDA_SHAPE(outputs, sum.inputs, sum.parts, 2, bins)) ||
      !is_plain(history, ONDA_SHAPE(sum.inputs, sum.parts, 2, bins)))
    return onda_fail("the frame %s, filters %s and history %s do not fit together", ONDA_TEXT(frame->shape),
                     ONDA_TEXT(filters->shape), ONDA_TEXT(history->shape));
  OndaTensor *spectra = onda_contiguous(onda_rfft(onda_to(onda_detach(frame), ONDA_FLOAT32), 0));
  OndaTensor *out = onda_empty(ONDA_COMPLEX64, ONDA_SHAPE(outputs, bins));
  if (!spectra || !out) return NULL;
  sum.out = out->data;
  sum.newest = step % sum.parts;
  for (int64_t input = 0; input < sum.inputs; input++) {
    const float *from = onda_at(spectra, input * bins);
    float *to = onda_at(history, 2 * bins * (input * sum.parts + sum.newest));
    for (int64_t k = 0; k < bins; k++) {
      to[k] = from[2 * k];
      to[bins + k] = from[2 * k + 1];
    }
  }
  bool few = onda_numel(filters) < FEW;
  for (int64_t output = 0; few && output < outputs; output++) sum_output(&sum, output, 0);
  if (!few && !onda_parallel(outputs, sum_output, &sum)) return NULL;
  return onda_narrow(onda_irfft(out, size), 2, size / 2 + 1, size / 2);
}
