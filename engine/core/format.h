// Tensors as text.
#pragma once

#include "core/tensor.h"

// The type, shape and elements, with the middle of long dimensions left out. The scope owns the text.
const char *onda_format(OndaTensor *x);
