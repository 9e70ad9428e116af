#include "io/sofa.h"

#include "core/library.h"
#include "io/file.h"

#include <errno.h>
#include <math.h>
#include <mysofa.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

enum { BYTES_A_SECOND = 100000 }; // a pace far below any real file's

typedef enum { UNFINISHED, REFUSED, ACCEPTED } Verdict;

static struct { ONDA_SYMBOL(mysofa_load); } mysofa;

static OndaLibrary library = {"libmysofa.so.1", "libmysofa1", (OndaImport[]){ONDA_IMPORT(mysofa, mysofa_load), {0}}};

static const char *explain(int code) {
  switch (code) {
  case MYSOFA_UNSUPPORTED_FORMAT: return "it uses a part of HDF5 that libmysofa lacks, or is damaged";
  case MYSOFA_NO_MEMORY: return "it is larger than libmysofa allows, or is damaged";
  case MYSOFA_READ_ERROR: return "it is truncated or damaged";
  default: return "it is damaged, or is larger or laid out otherwise than libmysofa allows";
  }
}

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

// Runs in the child. Writes the shape and the values of each tensor, or else a message.
static Verdict convert(const char *name, int answer) {
  int code = MYSOFA_OK;
  OndaSofa sofa;
  const struct MYSOFA_HRTF *set = mysofa.mysofa_load(name, &code);
  if (!set || code != MYSOFA_OK) onda_set_error("%s (libmysofa error %d)", explain(code), code);
  if (!set || code != MYSOFA_OK || !extract(set, &sofa)) return dprintf(answer, "%s", onda_error()), REFUSED;
  for (int i = 0; i < ONDA_SOFA_PARTS; i++) {
    const OndaTensor *x = sofa.parts[i];
    size_t bytes = (size_t)onda_numel(x) * sizeof(float);
    if (!onda_write_all(answer, &x->shape, sizeof x->shape) || !onda_write_all(answer, x->data, bytes)) break;
  }
  return ACCEPTED;
}

// The verdict heads the answer, and is written last. An exit status would be lost to a host that ignores SIGCHLD.
static _Noreturn void run_child(const char *name, int64_t size, int answer) {
  rlim_t seconds = 1 + (rlim_t)size / BYTES_A_SECOND;
  setrlimit(RLIMIT_CPU, &(struct rlimit){seconds, seconds});
  lseek(answer, sizeof(Verdict), SEEK_SET);
  Verdict verdict = convert(name, answer);
  _exit(pwrite(answer, &verdict, sizeof verdict, 0) < 0);
}

static bool receive(int answer, OndaSofa *sofa) {
  Verdict verdict = UNFINISHED;
  if (lseek(answer, 0, SEEK_SET) != 0 || onda_read_all(answer, &verdict, sizeof verdict) < 0 || verdict == UNFINISHED)
    return onda_fail("it is damaged: libmysofa could not finish reading it");
  if (verdict == REFUSED) {
    char message[256] = "";
    return onda_fail("%s", onda_read_all(answer, message, sizeof message - 1) > 0 ? message : "it is damaged");
  }
  for (int i = 0; i < ONDA_SOFA_PARTS; i++) {
    OndaShape shape;
    if (onda_read_all(answer, &shape, sizeof shape) != sizeof shape) return onda_fail("out of memory");
    OndaTensor *x = sofa->parts[i] = onda_empty(ONDA_FLOAT32, shape);
    int64_t bytes = onda_count(shape) * (int64_t)sizeof(float);
    if (!x || onda_read_all(answer, x->data, bytes) != bytes) return onda_fail("out of memory");
  }
  return true;
}

// libmysofa never returns from some damaged files. So it runs in a child process, whose processor time is limited.
bool onda_sofa_read(const char *path, OndaSofa *sofa) {
  int64_t size = 0;
  int descriptor = onda_open_input(path, &size);
  const char *name = descriptor < 0 ? NULL : onda_plain_name(path, descriptor);
  if (!name || !onda_library_load(&library)) return false;
  int answer = memfd_create("sofa", MFD_CLOEXEC);
  pid_t child = answer < 0 ? -1 : fork();
  if (child == 0) run_child(name, size, answer);
  bool ok = child > 0 || onda_fail("%s", strerror(errno));
  while (ok && waitpid(child, NULL, 0) < 0 && errno == EINTR)
    if (onda_interrupt_pending()) kill(child, SIGKILL);
  ok = ok && receive(answer, sofa);
  if (answer >= 0) close(answer);
  return ok || onda_fail("%s: cannot be read as a set of HRIRs: %s", path, onda_error());
}
