// Image files, through stb. Images are [channels, height, width] with values from 0 to 1: grey, grey and alpha, RGB or
// RGBA. Every message starts with the path.
#pragma once

#include "core/tensor.h"
#include "io/file.h"

enum { ONDA_MOST_PIXELS = 1 << 27 };

static inline bool onda_image_fits(long long width, long long height) {
  return width * height <= ONDA_MOST_PIXELS || onda_fail("%lld x %lld pixels are too many", width, height);
}

// With 0 channels, as many as the file has.
OndaTensor *onda_image_read(const char *path, int64_t channels);

bool onda_image_write(const char *path, OndaTensor *image, bool jpeg);

// netpbm.c. Its messages lack the path.
bool onda_is_netpbm(OndaBytes file);
OndaTensor *onda_netpbm_decode(OndaBytes file, int64_t channels);
