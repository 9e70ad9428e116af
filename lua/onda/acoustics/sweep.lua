--- Measuring an impulse response with a logarithmic sweep.
local check = require "onda.check"
local onda = require "onda"

local signal = onda.signal

local sweep = {}

--- A sine whose frequency rises exponentially, with short fades, and then silence for the room to decay in.
---@param options? { sample_rate: number, lowest: number, highest: number, seconds: number, silence: number } 48 kHz,
--- from 20 Hz to half the sample rate, for 10 s and then 4 s
---@return Tensor [samples], of amplitude 1
---@usage onda.acoustics.sweep { seconds = 1, silence = 0.5 }.shape
function sweep.sweep(options)
  local defaults = { sample_rate = 48000, lowest = 20, highest = false, seconds = 10, silence = 4 }
  options = check.options("sweep", options, defaults)
  local rate, lowest, seconds = options.sample_rate, options.lowest, options.seconds
  local highest = options.highest or rate / 2
  if not (0 < lowest and lowest < highest and highest <= rate / 2) then
    check.fail("sweep: it must rise from above 0 to at most %g Hz, but goes from %g to %g", rate / 2, lowest, highest)
  elseif seconds < 0.1 or options.silence < 0 then
    check.fail "sweep: it must last at least 0.1 s, and its silence cannot be negative"
  end
  local time = onda.arange(0, math.floor(seconds * rate) - 1, { dtype = "float64" }) / rate
  local growth = math.log(highest / lowest) / seconds
  local fade = (onda.minimum(time / 0.02, (seconds - time) / 0.002):clamp(0, 1) * (math.pi / 2)):sin():square()
  local tone = ((time * growth):expm1() * (2 * math.pi * lowest / growth)):sin()
  return (tone * fade):float():resize(math.floor((seconds + options.silence) * rate))
end

--- The impulse responses that turned `reference` into the recordings. A loopback recording as the reference removes
--- the interface's latency and colour; with the sweep itself, give the latency.
---@param recordings Tensor [..., samples]
---@param reference Tensor [samples]
---@param options? { length: integer, latency: number, sensitivity: number|number[], lead: integer } samples to keep
--- (all), samples of latency (0), decibels by which each microphone reads high (0), and how many of the kept samples
--- come before time zero (0)
---@return Tensor [..., length]
---@usage local sweep = onda.acoustics.sweep { seconds = 0.5, silence = 0.1 }
--- return onda.acoustics.deconvolve(onda.signal.fftconvolve(sweep, { 0, 1, 0.5 }), sweep, { length = 5 })
function sweep.deconvolve(recordings, reference, options)
  options = check.options("deconvolve", options, { length = false, latency = 0, sensitivity = false, lead = 0 })
  local recorded = check.tensor("deconvolve", "recordings", recordings):size(-1)
  local length = check.count("deconvolve", "length", options.length or recorded)
  local sizes = check.tensor("deconvolve", "reference", reference):detach():abs()
  if not sizes:any():item() then
    check.fail "deconvolve: the reference is silent"
  end
  local played_for = sizes:size(-1) + 1 - sizes:ge(0.1 * sizes:max()):flip(-1):argmax(-1):min():item()
  if played_for + options.latency > recorded or -options.latency >= played_for then
    check.fail("deconvolve: a recording of %d samples cannot hold a sweep of %d after a latency of %.0f", recorded,
      played_for, options.latency)
  end
  local start = options.latency - check.count("deconvolve", "lead", options.lead, 0)
  -- With room for both signals, the loudspeaker's distortion, which arrives early, cannot wrap into the result.
  local size = signal.fast_size(math.max(recorded, length) + math.abs(math.floor(start)) + reference:size(-1))
  local played = signal.rfft(reference:double(), size)
  local power = played:abs():square()
  -- A sweep's power falls as 1 / f. Where it is 50 dB under that trend, dividing by it would only amplify noise.
  local bins = onda.arange(power:size(-1), { dtype = "float64" })
  local floor = 1e-5 * (power * bins):max() / bins
  local advance = onda.polar(1, (bins - 1) * (2 * math.pi * start / size))
  local spectra = signal.rfft(recordings:double(), size) * (played:conj() * advance / (power + floor))
  local gain = 10 ^ (onda.tensor(options.sensitivity or 0) / -20)
  return (signal.irfft(spectra, size):resize(length) * (gain:dim() > 0 and gain:unsqueeze(-1) or gain)):float()
end

return sweep
