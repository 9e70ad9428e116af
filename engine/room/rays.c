// Adding up the rays' energy at each listener.
#include "room/array.h"
#include "room/tracer.h"

#include "core/threads.h"

enum { LEAST_ROWS = 512 };
enum { TURN = 16 }; // listeners that gather at once: each has sums in every part

typedef struct {
  OndaRayVisitor visitor;
  const OndaTracer *tracer;
  OndaArray sums[TURN]; // of rows of the echogram, which grow with the latest arrival
  double escaped, unspent;
  bool failed;
} Part;

static int columns_of(const OndaTracer *tracer) {
  return ONDA_BANDS + (tracer->settings.directional ? ONDA_MOMENTS : 0);
}

static void count_losses(OndaRayVisitor *visitor, const OndaRays *rays, const OndaLegs *legs, int64_t bounce,
                         unsigned escaped) {
  Part *part = (Part *)visitor;
  bool last = bounce == part->tracer->settings.bounces;
  for (int i = 0; (escaped || last) && i < ONDA_PACKET; i++) {
    bool unspent = last && rays->live[i] && legs->before[i] + legs->length[i] < rays->reach;
    float most = 0;
    for (int b = 0; b < ONDA_BANDS; b++) {
      most = fmaxf(most, legs->energy[i][0][b]);
      part->escaped += escaped >> i & 1 ? legs->energy[i][0][b] / ONDA_BANDS : 0;
    }
    part->unspent += unspent ? most : 0;
  }
}

static void deposit(OndaRayVisitor *visitor, int64_t listener, const OndaLegs *legs, const OndaArrivals *arrivals,
                    bool rain, double scale) {
  Part *part = (Part *)visitor;
  const OndaTracer *tracer = part->tracer;
  OndaArray *sums = &part->sums[listener - visitor->first];
  OndaEchogram to = {sums->items, sums->count, tracer->settings.bins, columns_of(tracer), tracer->per_metre};
  int64_t wanted = tracer->caster->kernels->deposit(&to, arrivals, legs, rain, scale);
  if (wanted == 0) return;
  wanted = onda_least(onda_most(2 * wanted, LEAST_ROWS), to.bins + 1);
  size_t row = (size_t)to.columns * sizeof(float);
  void *added = onda_array_add(sums, wanted - to.rows, row);
  part->failed |= !added;
  if (!added) return;
  memset(added, 0, (size_t)(wanted - to.rows) * row);
  deposit(visitor, listener, legs, arrivals, rain, scale);
}

static void follow_part(void *context, int64_t index, int worker) {
  Part *part = (Part *)context + index;
  onda_follow_rays(part->tracer, index, &part->visitor);
}

// Adds the parts' sums to the result, and frees them. Returns how many bins they reach, or -1 if one failed.
static int64_t join_parts(Part *parts, OndaRayResult *result) {
  const OndaTensor *energy = result->energy;
  int64_t reached = 0;
  bool failed = false;
  result->escaped = result->unspent = 0;
  for (Part *part = parts; part < parts + ONDA_PARTS; part++) {
    failed |= part->failed;
    result->escaped += part->escaped / (double)part->tracer->settings.rays;
    result->unspent += part->unspent / (double)part->tracer->settings.rays;
    for (int64_t i = 0; i < part->visitor.count; i++) {
      int64_t rows = onda_least(part->sums[i].count, energy->size[1]);
      const float *own = part->sums[i].items;
      double *total = onda_at(energy, (part->visitor.first + i) * energy->stride[0]);
      int64_t count = rows * energy->size[2];
      while (count > 0 && own[count - 1] == 0) count--;
      for (int64_t k = 0; k < count; k++) total[k] += own[k];
      reached = onda_most(reached, onda_least(onda_divide_up(count, energy->size[2]) + 1, rows));
      onda_free(part->sums[i].items);
    }
  }
  return failed ? -1 : reached;
}

OndaRayResult onda_trace_rays(OndaCaster *caster, OndaRayInputs inputs, OndaRaySettings settings) {
  OndaRayResult result = {0}, failed = {0};
  OndaTracer *tracer = onda_tracer(caster, inputs, settings);
  Part *parts = tracer ? onda_scratch(ONDA_PARTS, sizeof *parts) : NULL;
  result.energy = parts ? onda_zeros(ONDA_FLOAT64, ONDA_SHAPE(tracer->count, settings.bins, columns_of(tracer))) : NULL;
  if (!result.energy) return failed;
  int64_t bins = 1;
  for (int64_t first = 0; first < tracer->count; first += TURN) {
    for (int i = 0; i < ONDA_PARTS; i++)
      parts[i] = (Part){{first, onda_least(TURN, tracer->count - first), count_losses, deposit}, tracer};
    bool whole = onda_parallel(ONDA_PARTS, follow_part, parts) && !onda_interrupt_pending();
    int64_t reached = join_parts(parts, &result);
    if (!whole || reached < 0) {
      onda_set_error(whole ? "out of memory" : "interrupted");
      return failed;
    }
    bins = onda_most(bins, reached);
  }
  result.energy->size[1] = bins;
  OndaList listed =
      ONDA_LIST(inputs.materials, inputs.emission, inputs.source, inputs.listeners, inputs.per_metre, inputs.vertices);
  result.energy = onda_record(result.energy, (OndaRecord){onda_replay_rays, listed, .resource = tracer});
  return result;
}
