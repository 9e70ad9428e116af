#include "kernels/vector/variant.h"

#define QUOTE(word) #word
#define NAME(word) QUOTE(word)

const OndaKernels VARIANT(table) = {
    .name = NAME(ONDA_VARIANT),
    .lanes = LANES,
    .cascade_lanes = sizeof(vec) / sizeof(double),
    .real_maps = VARIANT(real_maps),
    .complex_maps = VARIANT(complex_maps),
    .sum = VARIANT(sum),
    .running_sums = VARIANT(running_sums),
    .normal = VARIANT(normal),
    .fft = VARIANT(fft),
    .rfft = VARIANT(rfft),
    .irfft = VARIANT(irfft),
    .split_row = VARIANT(split_row),
    .spectral_distance = VARIANT(spectral_distance),
    .best_shift = VARIANT(best_shift),
    .shift_backward = VARIANT(shift_backward),
    .filters = VARIANT(filters),
    .filters_backward = VARIANT(filters_backward),
    .cyclic = VARIANT(cyclic),
    .first_halves = VARIANT(first_halves),
    .sum_products = VARIANT(sum_products),
    .cascade = VARIANT(cascade),
    .cascade_backward = VARIANT(cascade_backward),
    .convolve = VARIANT(convolve),
    .winograd = VARIANT(winograd),
    .correlate_lines = VARIANT(correlate_lines),
    .keep_patch_weights = VARIANT(keep_patch_weights),
    .convolve_patches = VARIANT(convolve_patches),
    .correlate_patches = VARIANT(correlate_patches),
    .correlate = VARIANT(correlate),
    .activation_backward = VARIANT(activation_backward),
    .adaptive_step = VARIANT(adaptive_step),
    .spread = VARIANT(spread),
    .affine = VARIANT(affine),
    .affine_backward = VARIANT(affine_backward),
    .lstm = VARIANT(lstm),
    .lstm_backward = VARIANT(lstm_backward),
    .radiate = VARIANT(radiate),
    .radiate_backward = VARIANT(radiate_backward),
#if !defined(ONDA_DOUBLE)
    .room = &VARIANT(room_table),
#endif
};
