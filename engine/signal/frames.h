// The short-time Fourier transform and its adjoint, with the frames never stored. Each is the other's gradient.
#pragma once

#include "signal/signal.h"

// Whether these take a settled framing with so many frames.
bool onda_frames_fuse(const OndaFraming *framing, int64_t frames);

// From padded signals [..., samples] to dense spectra [..., bins, frames].
OndaTensor *onda_analyze_frames(OndaTensor *padded, const OndaFraming *framing);

// From spectra to the sum of their windowed inverse transforms, as long as the frames reach.
OndaTensor *onda_synthesize_frames(OndaTensor *spectra, const OndaFraming *framing);
