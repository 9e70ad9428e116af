// What the files of one build give to its table. kernels.h describes each.
#pragma once

#include "kernels/vector/vector.h"

#define DECLARE(name) typeof(*((OndaKernels *)0)->name) VARIANT(name)

extern const OndaMap VARIANT(real_maps)[ONDA_MAP_COUNT];
extern const OndaMap VARIANT(complex_maps)[ONDA_MAP_COUNT];
DECLARE(sum);
DECLARE(running_sums);
DECLARE(normal);
DECLARE(fft);
DECLARE(rfft);
DECLARE(irfft);
DECLARE(split_row);
DECLARE(analyze_frames);
DECLARE(synthesize_frames);
DECLARE(spectral_distance);
DECLARE(best_shift);
DECLARE(shift_backward);
DECLARE(filters);
DECLARE(filters_backward);
DECLARE(mixed_filters);
DECLARE(mixed_filters_backward);
DECLARE(cyclic);
DECLARE(first_halves);
DECLARE(sum_products);
DECLARE(cascade);
DECLARE(cascade_backward);
DECLARE(convolve);
DECLARE(winograd);
DECLARE(correlate_lines);
DECLARE(keep_patch_weights);
DECLARE(convolve_patches);
DECLARE(correlate_patches);
DECLARE(correlate);
DECLARE(activation_backward);
DECLARE(adaptive_step);
DECLARE(spread);
DECLARE(affine);
DECLARE(affine_backward);
DECLARE(lstm);
DECLARE(lstm_backward);
DECLARE(radiate);
DECLARE(radiate_backward);
extern const struct OndaRoomKernels VARIANT(room_table);
