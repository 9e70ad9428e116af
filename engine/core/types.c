#include "core/types.h"

#include <math.h>
#include <string.h>

enum { BLOCK = 256 };

const char *const onda_type_names[ONDA_TYPE_COUNT] = {"bool", "int64", "float32", "float64", "complex64", "complex128"};

// Inlined once for each size, so that the copies become single moves.
static inline void move_sized(OndaRun to, OndaRun from, int64_t count, int64_t size) {
  char *out = to.data;
  const char *in = from.data;
  if (to.step == 1 && from.step == 0) {
    char value[16];
    memcpy(value, in, (size_t)size);
    for (int64_t i = 0; i < count; i++) memcpy(out + i * size, value, (size_t)size);
  } else {
    for (int64_t i = 0; i < count; i++) memcpy(out + i * to.step * size, in + i * from.step * size, (size_t)size);
  }
}

static void move(OndaRun to, OndaRun from, int64_t count) {
  size_t size = onda_type_size(to.type);
  if (to.step == 1 && from.step == 1)
    memcpy(to.data, from.data, (size_t)count * size);
  else if (size == 4)
    move_sized(to, from, count, 4);
  else if (size == 8)
    move_sized(to, from, count, 8);
  else if (size == 16)
    move_sized(to, from, count, 16);
  else
    move_sized(to, from, count, 1);
}

static int64_t saturate(double value) {
  if (isnan(value)) return 0;
  return value >= 0x1p63 ? INT64_MAX : value <= -0x1p63 ? INT64_MIN : (int64_t)value;
}

static void widen(double *restrict to, OndaRun from, int64_t count) {
  int64_t step = from.step;
  if (from.type == ONDA_FLOAT32)
    for (int64_t i = 0; i < count; i++) to[i] = ((const float *)from.data)[i * step];
  else if (from.type == ONDA_FLOAT64)
    for (int64_t i = 0; i < count; i++) to[i] = ((const double *)from.data)[i * step];
  else if (from.type == ONDA_INT64)
    for (int64_t i = 0; i < count; i++) to[i] = (double)((const int64_t *)from.data)[i * step];
  else
    for (int64_t i = 0; i < count; i++) to[i] = ((const uint8_t *)from.data)[i * step] != 0;
}

static void narrow(OndaRun to, const double *restrict from, int64_t count) {
  int64_t step = to.step;
  if (to.type == ONDA_FLOAT32)
    for (int64_t i = 0; i < count; i++) ((float *)to.data)[i * step] = (float)from[i];
  else if (to.type == ONDA_FLOAT64)
    for (int64_t i = 0; i < count; i++) ((double *)to.data)[i * step] = from[i];
  else if (to.type == ONDA_INT64)
    for (int64_t i = 0; i < count; i++) ((int64_t *)to.data)[i * step] = saturate(from[i]);
  else
    for (int64_t i = 0; i < count; i++) ((uint8_t *)to.data)[i * step] = from[i] != 0;
}

// The real (0) or imaginary (1) parts of a complex run. A real run is its own real part.
static OndaRun part(OndaRun run, size_t which) {
  if (!onda_is_complex(run.type)) return run;
  OndaType type = onda_real_type(run.type);
  return (OndaRun){(char *)run.data + which * onda_type_size(type), type, 2 * run.step};
}

static void convert_real(OndaRun to, OndaRun from, int64_t count) {
  double block[BLOCK];
  if (to.type == from.type) {
    move(to, from, count);
    return;
  }
  for (int64_t done = 0; done < count; done += BLOCK) {
    int64_t length = count - done < BLOCK ? count - done : BLOCK;
    widen(block, onda_run_from(from, done), length);
    narrow(onda_run_from(to, done), block, length);
  }
}

// The conversions that arithmetic makes all the time, as loops that the compiler can vectorise.
static bool convert_common(OndaRun to, OndaRun from, int64_t count) {
  if (to.step != 1 || from.step != 1) return false;
  if (onda_is_complex(to.type) && onda_is_complex(from.type)) {
    to.type = onda_real_type(to.type);
    from.type = onda_real_type(from.type);
    count *= 2;
  }
  float *restrict single = to.data;
  const float *restrict given = from.data;
  if (from.type == ONDA_FLOAT32 && to.type == ONDA_FLOAT64) {
    for (int64_t i = 0; i < count; i++) ((double *)to.data)[i] = given[i];
  } else if (from.type == ONDA_FLOAT64 && to.type == ONDA_FLOAT32) {
    for (int64_t i = 0; i < count; i++) single[i] = (float)((const double *)from.data)[i];
  } else if (from.type == ONDA_FLOAT32 && to.type == ONDA_COMPLEX64) {
    for (int64_t i = 0; i < count; i++) {
      single[2 * i] = given[i];
      single[2 * i + 1] = 0;
    }
  } else if (from.type == ONDA_COMPLEX64 && to.type == ONDA_FLOAT32) {
    for (int64_t i = 0; i < count; i++) single[i] = given[2 * i];
  } else if (from.type == ONDA_BOOL && to.type == ONDA_FLOAT32) {
    for (int64_t i = 0; i < count; i++) single[i] = (float)(((const uint8_t *)from.data)[i] != 0);
  } else if (from.type == ONDA_FLOAT32 && to.type == ONDA_BOOL) {
    for (int64_t i = 0; i < count; i++) ((uint8_t *)to.data)[i] = given[i] != 0;
  } else if (from.type == ONDA_FLOAT64 && to.type == ONDA_INT64) {
    for (int64_t i = 0; i < count; i++) ((int64_t *)to.data)[i] = saturate(((const double *)from.data)[i]);
  } else {
    return false;
  }
  return true;
}

void onda_convert(OndaRun to, OndaRun from, int64_t count) {
  if (to.type == from.type) {
    move(to, from, count);
    return;
  }
  if (convert_common(to, from, count)) return;
  int64_t distinct = from.step == 0 && count > 1 ? 1 : count;
  convert_real(part(to, 0), part(from, 0), distinct);
  if (onda_is_complex(to.type)) {
    char zero[sizeof(double)] = {0};
    OndaRun zeros = {zero, onda_real_type(to.type), 0};
    convert_real(part(to, 1), onda_is_complex(from.type) ? part(from, 1) : zeros, distinct);
  }
  if (distinct < count) move(onda_run_from(to, 1), (OndaRun){to.data, to.type, 0}, count - 1);
}
