// The pressure of a diffuse field, as a function of place and time.
#pragma once

#include "core/tensor.h"
#include "room/point.h"

// White noise of unit power at each point, as float32 [count, length]. It is a sum of plane pulses from all directions,
// one for each sample of time, so two points d apart have the coherence sin(kd) / kd. Points are measured in the
// distance that sound covers in a sample. What a point gets depends on the seed and on nothing else.
OndaTensor *onda_diffuse_field(const OndaPoint *points, int64_t count, int64_t length, int64_t seed);
