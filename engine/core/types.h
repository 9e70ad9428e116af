// Element types, and conversion between them.
#pragma once

#include <stddef.h>
#include <stdint.h>

#define ONDA_PI 3.14159265358979323846

typedef enum {
  ONDA_BOOL,
  ONDA_INT64,
  ONDA_FLOAT32,
  ONDA_FLOAT64,
  ONDA_COMPLEX64,
  ONDA_COMPLEX128,
  ONDA_TYPE_COUNT
} OndaType;

extern const char *const onda_type_names[ONDA_TYPE_COUNT];

static inline size_t onda_type_size(OndaType type) {
  static const size_t sizes[ONDA_TYPE_COUNT] = {1, 8, 4, 8, 8, 16};
  return sizes[type];
}
static inline bool onda_is_complex(OndaType type) { return type >= ONDA_COMPLEX64; }
static inline bool onda_is_inexact(OndaType type) { return type >= ONDA_FLOAT32; }
static inline bool onda_is_double(OndaType type) { return type == ONDA_FLOAT64 || type == ONDA_COMPLEX128; }

// The floating, or complex, type of the same precision. Integers and booleans count as single.
static inline OndaType onda_real_type(OndaType type) { return onda_is_double(type) ? ONDA_FLOAT64 : ONDA_FLOAT32; }
static inline OndaType onda_complex_type(OndaType type) {
  return onda_is_double(type) ? ONDA_COMPLEX128 : ONDA_COMPLEX64;
}
static inline OndaType onda_inexact_type(OndaType type) { return onda_is_inexact(type) ? type : ONDA_FLOAT32; }

// Equally spaced elements. The step counts elements, and may be zero or negative.
typedef struct {
  void *data;
  OndaType type;
  int64_t step;
} OndaRun;

static inline OndaRun onda_run_from(OndaRun run, int64_t index) {
  run.data = (char *)run.data + index * run.step * (int64_t)onda_type_size(run.type);
  return run;
}

// Complex to real keeps the real part. Floating to integer truncates and saturates; NaN gives 0.
void onda_convert(OndaRun to, OndaRun from, int64_t count);
