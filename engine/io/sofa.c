// Head-related impulse responses through libmysofa, as they are stored: no gain, resampling or delay is applied.
#include "io/readers.h"

#include <math.h>
#include <mysofa.h>
#include <string.h>

// Positions and directions are Cartesian, [1 or measurements, 3]. All are float32.
typedef struct {
  OndaTensor *responses; // [measurements, 2, taps]
  OndaTensor *delays;    // [1 or measurements, 2], in samples
  OndaTensor *rate;      // [1 or measurements, 1]
  OndaTensor *sources, *listener, *view, *up;
  OndaTensor *ears; // [2, 3]
} OndaSofa;

static struct {
  ONDA_SYMBOL(mysofa_load);
} mysofa;

static OndaLibrary library = {"libmysofa.so.1", "libmysofa1", (OndaImport[]){ONDA_IMPORT(mysofa, mysofa_load), {0}}};

static bool has_attribute(const struct MYSOFA_ATTRIBUTE *attribute, const char *name, const char *value) {
  for (; attribute; attribute = attribute->next)
    if (attribute->name && attribute->value && strcmp(attribute->name, name) == 0)
      return strcasecmp(attribute->value, value) == 0;
  return false;
}

// One row for all measurements or one for each. `fallback` stands in for a variable that may be left out.
static OndaTensor *rows(const struct MYSOFA_ARRAY *array, const char *name, int64_t measurements, int64_t width,
                        const float *fallback) {
  const float *values = array->values ? array->values : fallback;
  int64_t count = array->values ? array->elements : width;
  if (!values) return onda_fail("it has no %s", name);
  if (count != width && count != width * measurements)
    return onda_fail("its %s has %" PRId64 " values for %" PRId64 " measurements", name, count, measurements);
  OndaTensor *x = onda_empty(ONDA_FLOAT32, ONDA_SHAPE(count / width, width));
  for (int64_t i = 0; x && i < count; i++) {
    if (!isfinite(values[i])) return onda_fail("its %s holds a value that is not finite", name);
    ((float *)x->data)[i] = values[i];
  }
  return x;
}

// Spherical points are azimuth and elevation in degrees, then distance.
static void make_cartesian(OndaTensor *points, const struct MYSOFA_ARRAY *described_by) {
  if (!has_attribute(described_by->attributes, "Type", "spherical")) return;
  for (float *p = points->data; p < (float *)onda_at(points, onda_numel(points)); p += 3) {
    double azimuth = p[0] * ONDA_PI / 180, elevation = p[1] * ONDA_PI / 180, radius = p[2];
    p[0] = (float)(radius * cos(elevation) * cos(azimuth));
    p[1] = (float)(radius * cos(elevation) * sin(azimuth));
    p[2] = (float)(radius * sin(elevation));
  }
}

static bool points(OndaTensor **x, const struct MYSOFA_ARRAY *array, const char *name, int64_t count,
                   const float *fallback, const struct MYSOFA_ARRAY *described_by) {
  *x = rows(array, name, count, 3, fallback);
  if (*x && array->values) make_cartesian(*x, described_by);
  return *x;
}

static bool extract(const struct MYSOFA_HRTF *set, OndaSofa *sofa) {
  static const float zero[3], front[3] = {1, 0, 0}, up[3] = {0, 0, 1};
  int64_t count = set->M, taps = set->N;
  if (!has_attribute(set->attributes, "DataType", "FIR")) return onda_fail("its DataType is not FIR");
  if (set->R != 2) return onda_fail("it has %u receivers, and a head has 2", set->R);
  if (count == 0 || taps == 0 || (double)count * 2 * (double)taps != set->DataIR.elements)
    return onda_fail("its Data.IR is not [%" PRId64 ", 2, %" PRId64 "]", count, taps);
  sofa->responses = rows(&set->DataIR, "Data.IR", count, 2 * taps, NULL);
  if (!sofa->responses) return false;
  onda_set_dense(sofa->responses, ONDA_SHAPE(count, 2, taps));
  sofa->delays = rows(&set->DataDelay, "Data.Delay", count, 2, zero);
  sofa->rate = sofa->delays ? rows(&set->DataSamplingRate, "Data.SamplingRate", count, 1, NULL) : NULL;
  const struct MYSOFA_ARRAY *ears =
      set->ReceiverPosition.elements == 6 ? &set->ReceiverPosition : &(struct MYSOFA_ARRAY){0};
  return sofa->rate &&
         points(&sofa->sources, &set->SourcePosition, "SourcePosition", count, NULL, &set->SourcePosition) &&
         points(&sofa->listener, &set->ListenerPosition, "ListenerPosition", count, zero, &set->ListenerPosition) &&
         points(&sofa->view, &set->ListenerView, "ListenerView", count, front, &set->ListenerView) &&
         points(&sofa->up, &set->ListenerUp, "ListenerUp", count, up, &set->ListenerView) &&
         points(&sofa->ears, ears, "ReceiverPosition", 2, zero, ears);
}

static bool convert(const char *path, const void *context) {
  int code = MYSOFA_OK;
  OndaSofa sofa;
  const struct MYSOFA_HRTF *set = mysofa.mysofa_load(path, &code);
  if (!set || code != MYSOFA_OK) return onda_fail("libmysofa error %d", code);
  return extract(set, &sofa) && onda_emit_tensor("responses", sofa.responses) &&
         onda_emit_tensor("delays", sofa.delays) && onda_emit_tensor("rates", sofa.rate) &&
         onda_emit_tensor("sources", sofa.sources) && onda_emit_tensor("listener", sofa.listener) &&
         onda_emit_tensor("view", sofa.view) && onda_emit_tensor("up", sofa.up) && onda_emit_tensor("ears", sofa.ears);
}

OndaAnswer *onda_read_hrirs(const char *path) { return onda_isolate_reader(&library, convert, path); }
