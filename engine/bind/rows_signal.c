// Transforms and filters.
#include "bind/bind.h"
#include "signal/kiss.h"
#include "signal/signal.h"

// The engine reads 0 as "left out", so a 0 that a script gave must become something that it refuses.
static int64_t size_of(OndaArgument size) { return size.given && size.integer == 0 ? -1 : size.integer; }
#define SIZE(i) size_of(arguments[i])

#define FRAMING "n_fft: integer, hop?: integer, win_length?: integer, window?: Tensor, center: boolean = true"
#define PAD_MODE "pad_mode: constant|reflect|replicate = reflect"

static OndaFraming framing(const OndaArgument *arguments, int pad_mode) {
  return (OndaFraming){INTEGER(0), SIZE(1), SIZE(2), TENSOR(3), FLAG(4), (OndaPadMode)pad_mode};
}

static OndaTensor *fft(OndaTensor *x, int64_t size) { return onda_fft(x, size, false); }
static OndaTensor *ifft(OndaTensor *x, int64_t size) { return onda_fft(x, size, true); }

#define ALONG "n?: integer, dim: integer = -1"

// Runs a transform of the last dimension along the one that the arguments name.
static OndaTensor *along(OndaTensor *(*transform)(OndaTensor *, int64_t), const OndaArgument *arguments) {
  if (INTEGER(2) == -1) return transform(TENSOR(0), SIZE(1));
  return onda_transpose(transform(onda_transpose(TENSOR(0), INTEGER(2), -1), SIZE(1)), INTEGER(2), -1);
}

static OndaTensor *multi_scale_distance(const OndaArgument *arguments) {
  OndaShape sizes = INTEGERS(2), hops = INTEGERS(3), lengths = INTEGERS(4);
  if (sizes.rank == 0) return onda_fail("n_fft must list at least one size");
  if ((GIVEN(3) && hops.rank != sizes.rank) || (GIVEN(4) && lengths.rank != sizes.rank))
    return onda_fail("hop and win_length must each have an entry for every n_fft in %s", ONDA_TEXT(sizes));
  OndaFraming framings[ONDA_MOST_SCALES];
  for (int i = 0; i < sizes.rank; i++) {
    OndaArgument hop = {GIVEN(3), .integer = GIVEN(3) ? hops.size[i] : 0};
    OndaArgument length = {GIVEN(4), .integer = GIVEN(4) ? lengths.size[i] : 0};
    framings[i] = (OndaFraming){sizes.size[i], size_of(hop), size_of(length), NULL, true, ONDA_PAD_REFLECT};
  }
  return onda_spectral_distance(TENSOR(0), TENSOR(1), framings, sizes.rank,
                                (OndaDistance){NUMBER(5), NUMBER(6), NUMBER(7), CHOICE(8) == 1, NUMBER(9)});
}

static OndaTensor *window(const OndaArgument *arguments) {
  enum { KAISER = ONDA_RECTANGULAR + 1, USUAL_BETA = 12 };
  if (CHOICE(0) == KAISER) return onda_kaiser_window(INTEGER(1), GIVEN(4) ? NUMBER(4) : USUAL_BETA, FLAG(2), TYPE(3));
  if (GIVEN(4)) return onda_fail("only a Kaiser window has a beta");
  return onda_window((OndaWindow)CHOICE(0), INTEGER(1), FLAG(2), TYPE(3));
}

// clang-format off
ROW(signal, fft, "x: Tensor, " ALONG, "Tensor", along(fft, arguments),
    "The unscaled Fourier transform along a dimension, cut or padded to n points. Any size works.",
    "onda.signal.fft(onda.randn(2, 6))")
ROW(signal, ifft, "X: Tensor, " ALONG, "Tensor", along(ifft, arguments),
    "The inverse of `fft`.", "onda.signal.ifft(onda.randn(2, 7, { dtype = \"complex64\" }))")
ROW(signal, rfft, "x: Tensor, " ALONG, "Tensor", along(onda_rfft, arguments),
    "The Fourier transform of real samples: [..., n] -> [..., floor(n / 2) + 1].", "onda.signal.rfft(onda.randn(2, 8))")
ROW(signal, irfft, "X: Tensor, " ALONG, "Tensor", along(onda_irfft, arguments),
    "The inverse of `rfft`: [..., bins] -> [..., n], where n is 2 (bins - 1) unless given.",
    "onda.signal.irfft(onda.randn(2, 5, { dtype = \"complex64\" }), 8)")
ROW(signal, fast_size, "least: integer", "integer", (double)onda_fast_size(INTEGER(0)),
    "A size of at least `least` at which real transforms are fast.", "onda.signal.fast_size(20014)")
ROW(signal, window,
    "kind: hann|hamming|blackman|bartlett|rectangular|kaiser, size: integer, periodic: boolean = true, "
    "dtype: dtype = float32, beta?: number",
    "Tensor", window(arguments),
    "A window: periodic for spectra, or symmetric for filters. A Kaiser window's `beta`, 12 unless given, trades a "
    "wider main lobe for lower side lobes.",
    "onda.signal.window(\"hann\", 8)")
ROW(signal, stft, "x: Tensor, " FRAMING ", " PAD_MODE, "Tensor", onda_stft(TENSOR(0), framing(arguments + 1, CHOICE(6))),
    "The unscaled short-time Fourier transform: [..., samples] -> [..., n_fft / 2 + 1, frames]. By default the window "
    "is a periodic Hann of n_fft samples, and the hop is n_fft / 4.",
    "onda.signal.stft(onda.randn(2, 40), { n_fft = 16, hop = 4 })")
ROW(signal, istft, "X: Tensor, " FRAMING ", length?: integer", "Tensor",
    onda_istft(TENSOR(0), framing(arguments + 1, 0), SIZE(6)),
    "The inverse of `stft`: [..., bins, frames] -> [..., length]. It is an error if no window covers some sample.",
    "onda.signal.istft(onda.signal.stft(onda.randn(41), { n_fft = 16 }), { n_fft = 16, length = 41 })")
ROW(signal, fftconvolve, "x: Tensor, h: Tensor, length?: integer", "Tensor",
    onda_fftconvolve(TENSOR(0), TENSOR(1), SIZE(2)),
    "The full convolution [..., n] * [..., m] -> [..., n + m - 1], or its first `length` samples. "
    "The other dimensions broadcast.",
    "onda.signal.fftconvolve(onda.randn(2, 9), onda.randn(4))")
ROW(signal, lfilter, "x: Tensor, b: Tensor, a: Tensor", "Tensor", onda_lfilter(TENSOR(0), TENSOR(1), TENSOR(2)),
    "The recursive (IIR) filter b(z) / a(z) on x [..., samples], from rest, with SciPy's coefficients [..., count]. "
    "Leading dimensions broadcast. It runs in double precision, and the result has the type of x. Above order 4 or "
    "so, `sosfilt` is more accurate.",
    "onda.signal.lfilter(onda.randn(2, 12), onda.tensor { 0.5, 0.2 }, onda.tensor { 2, -1, 0.5, 0.1 })")
ROW(signal, sosfilt, "x: Tensor, sos: Tensor", "Tensor", onda_sosfilt(TENSOR(0), TENSOR(1)),
    "A cascade of second-order sections (biquads) on x [..., samples], from rest. `sos` is [..., sections, 6] or [6], "
    "with SciPy's rows b0, b1, b2, a0, a1, a2. Leading dimensions broadcast. It runs in double precision, and the "
    "result has the type of x.",
    "onda.signal.sosfilt(onda.randn(2, 12), onda.signal.biquad(\"peak\", { frequency = { 4000, 9000 }, gain = 6 }))")
ROW(signal, hilbert, "x: Tensor", "Tensor", onda_hilbert(TENSOR(0)),
    "The analytic signal: x plus i times its Hilbert transform. Its magnitude is the envelope.",
    "onda.signal.hilbert(onda.randn(2, 10)):abs()")
ROW(signal, minimum_phase, "h: Tensor, n_fft?: integer", "Tensor", onda_minimum_phase(TENSOR(0), SIZE(1)),
    "The minimum-phase filter with the length and the magnitude response of h [..., taps].",
    "onda.signal.minimum_phase(onda.tensor { 0.2, 0.5, 1 })")
ROW(signal, minimum_phase_log, "log_magnitude: Tensor, n?: integer", "Tensor",
    onda_minimum_phase_log(TENSOR(0), SIZE(1)),
    "Adds the minimum phase, as the imaginary part, to natural log magnitudes [..., bins] of an n-point transform. "
    "It is linear, so it can be applied to a basis once.",
    "onda.signal.irfft(onda.signal.minimum_phase_log(onda.randn(9)):exp())")
ROW(signal, fft_backend, "", "string", onda_fft_backend(),
    "Which FFT the float32 transforms use: \"auto\", \"onda\" or \"kiss\".", "onda.signal.fft_backend()")
ROW(signal, set_fft_backend, "name: string", "", onda_set_fft_backend(TEXT(0)),
    "Chooses the FFT of every float32 transform, as ONDA_FFT does: \"kiss\" for KissFFT, \"onda\" for our own, or "
    "\"auto\" for the faster at each size. KissFFT has no float64 build, so those transforms are always ours.",
    "onda.signal.set_fft_backend(onda.signal.fft_backend())")
ROW(signal, overlap_add, "frames: Tensor, delays: Tensor, length: integer", "Tensor",
    onda_overlap_add(TENSOR(0), TENSOR(1), INTEGER(2)),
    "Sums frames [..., count, samples], each delayed by a whole number of samples [count], into [..., length]. "
    "What falls outside is dropped.",
    "onda.signal.overlap_add(onda.randn(2, 3, 4), { -1, 2, 6 }, 8)")
ROW(signal, delayed_sum, "log_spectra: Tensor, delays: Tensor, length: integer, window: Tensor, weights?: Tensor",
    "Tensor", onda_delayed_sum(TENSOR(0), TENSOR(1), INTEGER(2), TENSOR(3), TENSOR(4)),
    "Sums delayed filters in one pass. Each row of complex log_spectra [count, bins] gives the filter "
    "irfft(exp(row)), which is cut and shaped by `window` [taps], and added as in `overlap_add`. With real "
    "`weights` [count, rows], the filters' log spectra are weights x log_spectra [rows, bins], and are never stored.",
    "local logs = onda.signal.minimum_phase_log(onda.randn(3, 9) / 4)\n"
    "return onda.signal.delayed_sum(logs, { 0, 5, 17 }, 20, { 1, 1, 0.8, 0.6, 0.4, 0.2 })")
ROW(signal, warp, "x: Tensor, delays: Tensor, mode: sinc|linear = sinc, hold: integer = 1", "Tensor",
    (CHOICE(2) == 0 ? onda_warp : onda_warp_linear)(TENSOR(0), TENSOR(1), INTEGER(3)),
    "Delays x [..., n] by a number of samples that may be fractional and change with time: out[t] = x(t - delays[t]). "
    "Each of delays [..., m] serves `hold` samples of the result [..., m * hold]. The 16-tap sinc is accurate to 1e-3 "
    "up to 0.35 of the sample rate, and reads 0 outside x. Linear is much faster, and holds the end samples.",
    "onda.signal.warp(onda.randn(2, 12), onda.rand(14) * 3)")
ROW(signal, shifted_distance, "a: Tensor, b: Tensor, size: integer, penalty: Tensor, distance: l2|l1 = l2", "Tensor",
    onda_shifted_distance(TENSOR(0), TENSOR(1), INTEGER(2), TENSOR(3), CHOICE(4) == 0),
    "Compares each whole segment of `size` samples of a [..., samples] with b, read from `reach` samples earlier to "
    "`reach` later, and as 0 outside. `penalty` [2 * reach + 1] prices those shifts. Gives the least of error * (1 + "
    "penalty) + penalty for each segment [..., segments], where the error is the mean squared or absolute difference.",
    "onda.signal.shifted_distance(onda.randn(2, 13), onda.randn(13), 4, { 0.2, 0.1, 0, 0.1, 0.2 })")
ROW(signal, spectral_distance,
    "a: Tensor, b: Tensor, " FRAMING ", " PAD_MODE ", linear: number = 1, log: number = 1, eps: number = 1e-8, "
    "floor: add|clamp = add, convergence: number = 0",
    "Tensor",
    onda_spectral_distance(TENSOR(0), TENSOR(1), (OndaFraming[]){framing(arguments + 2, CHOICE(7))}, 1,
                           (OndaDistance){NUMBER(8), NUMBER(9), NUMBER(10), CHOICE(11) == 1, NUMBER(12)}),
    "For each pair of signals [..., samples], the mean of linear |A - B| + log |log A - log B| over their STFT "
    "magnitudes, in one pass that stores no spectra. `eps` is added to the power, or is its lower limit, which leaves "
    "quiet bins without gradient. `convergence` weighs a further term: the norm of A - B over that of B.",
    "onda.signal.spectral_distance(onda.randn(2, 50), onda.randn(50), { n_fft = 16 })")
ROW(signal, multi_scale_distance,
    "a: Tensor, b: Tensor, n_fft: integers, hop?: integers, win_length?: integers, linear: number = 1, "
    "log: number = 1, eps: number = 1e-8, floor: add|clamp = add, convergence: number = 0",
    "Tensor", multi_scale_distance(arguments),
    "The sum of `spectral_distance` over up to 8 scales, which run side by side. `n_fft` lists their sizes, and `hop` "
    "and `win_length`, if given, have an entry for each. Frames are centred, with reflection and a Hann window.",
    "onda.signal.multi_scale_distance(onda.randn(2, 50), onda.randn(50), { 8, 16 })")
ROW(signal, resample, "x: Tensor, from_rate: number, to_rate: number", "Tensor",
    onda_resample(TENSOR(0), NUMBER(1), NUMBER(2)),
    "x [..., samples] at another sample rate, with the same amplitude and no delay. The first backward pass at a "
    "pair of rates is slower than the later ones.",
    "onda.signal.resample(onda.randn(40), 16000, 48000)")
DEFERRING_ROW(signal, pink_noise, "shape: integers, sample_rate: number = 48000, lowest: number = 20", "Tensor",
    onda_pink_noise(INTEGERS(0), NUMBER(2) / NUMBER(1)),
    "Noise [..., samples] with an expected power of 1, spread equally over the octaves above `lowest` hertz.",
    "onda.signal.pink_noise(4800)")
ROW(internal, partitioned_step,
    "block: Tensor, heard: Tensor, pending: Tensor, filters: Tensor[], histories: Tensor[], sums: Tensor[], "
    "step: integer", "Tensor",
    onda_partitioned_step(TENSOR(0), (OndaStream){TENSOR(1), TENSOR(2), TENSORS(3), TENSORS(4), TENSORS(5)},
                          INTEGER(6)), "", "")
