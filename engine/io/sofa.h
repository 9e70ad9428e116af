// Impulse responses from SOFA files, through libmysofa, as they are stored: no gain, resampling or delay is applied.
#pragma once

#include "core/tensor.h"

enum { ONDA_SOFA_PARTS = 8 };

// Positions and directions are Cartesian, [1 or measurements, 3]. All are float32.
typedef union {
  struct {
    OndaTensor *responses; // [measurements, 2, taps]
    OndaTensor *delays;    // [1 or measurements, 2], in samples
    OndaTensor *rate;      // [1 or measurements, 1]
    OndaTensor *sources, *listener, *view, *up;
    OndaTensor *ears; // [2, 3]
  };
  OndaTensor *parts[ONDA_SOFA_PARTS];
} OndaSofa;

bool onda_sofa_read(const char *path, OndaSofa *sofa);
