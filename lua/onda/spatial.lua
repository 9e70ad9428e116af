--- Encoders: how sound from a direction, and diffuse sound, reach each output channel.
local chance = require "onda.internal.chance"
local check = require "onda.check"
local crossfade = require "onda.render.crossfade"
local onda = require "onda"
local propagation = require "onda.render.propagation"
local synthesis = require "onda.render.synthesis"

local signal = onda.signal

local spatial = {}

---@class Encoder
---@field channels integer
---@field names string[]? what each channel is, by which a fitted room finds the recordings of the same kind
---@field filters fun(directions: Tensor, distances?: Tensor): Tensor from directions in the listener's frame [N, 3],
--- and perhaps metres [N], to [N, channels, taps]
---@field diffuse fun(x: Tensor, sample_rate: number): Tensor from [samples] to [channels, samples]

local NOISE_SEED = 7

--- Noises that follow a signal's level in time and frequency, but are unrelated to it and to each other. The same
--- signal always gives the same noises.
---@param x Tensor [samples]
---@param count integer
---@param sample_rate number
---@return Tensor [count, samples], each with the energy of x
---@usage onda.spatial.decorrelate(onda.randn(4800), 2, 48000):norm { dim = 2 }
function spatial.decorrelate(x, count, sample_rate)
  local size, length = signal.fast_size(math.ceil(sample_rate / 100)), #x
  local framing = { n_fft = size, pad_mode = "constant" }
  local wanted, copies = signal.stft(x, framing):abs(), {}
  -- Frames reach ahead of the signal's start, where the copies must stay silent.
  local started = x:abs():gt(1e-4 * x:abs():max()):cumsum():gt(0)
  for i, copy in ipairs { chance.with_seed(NOISE_SEED, onda.randn, count, length):split(1) } do
    -- Frames with unrelated phases partly cancel. A second pass restores the level.
    for _ = 1, 2 do
      local frames = signal.stft(copy, framing):sign() * wanted
      copy = signal.istft(frames, { n_fft = size, length = length }) * started
    end
    copies[i] = copy * (x:norm() / copy:norm():clamp(1e-30))
  end
  return onda.cat(copies)
end

--- One omnidirectional channel.
---@return Encoder
---@usage onda.spatial.mono().channels
function spatial.mono()
  return {
    channels = 1,
    names = { "omni" },
    filters = function(directions) return onda.ones(#directions, 1, 1) end,
    diffuse = function(x) return x:unsqueeze(1) end,
  }
end

local PATTERN_HERTZ = propagation.HERTZ

--- One directional microphone, which points along +x.
---@param pattern any see `onda.directivity.of`
---@param options? { sample_rate: number } 48000, for a pattern that changes with frequency
---@return Encoder
---@usage onda.spatial.microphone "cardioid".filters(onda.tensor { { 0, 1, 0 } }):flatten()
function spatial.microphone(pattern, options)
  local rate = check.options("microphone", options, { sample_rate = 48000 }).sample_rate
  local size = signal.fast_size(math.ceil(check.positive("microphone", "sample_rate", rate) / 94))
  pattern = onda.directivity.of(pattern)
  local function filters(gains)
    if gains:size(2) == 1 then
      return gains:float()
    end
    local logs, inverted = propagation.signed_logs(gains)
    return signal.irfft(synthesis.log_spectra(logs, PATTERN_HERTZ, rate, { size = size, inverted = inverted }):exp())
  end
  return {
    channels = 1,
    filters = function(directions) return filters(pattern:gains(directions, PATTERN_HERTZ)):unsqueeze(2) end,
    diffuse = function(x)
      return signal.fftconvolve(x, filters(pattern:power(PATTERN_HERTZ):sqrt():unsqueeze(1)), #x)
    end,
  }
end

--- Ambisonics in AmbiX form. Channel 1 is the mono signal.
---@param order integer
---@return Encoder
---@usage onda.spatial.ambisonic(1).filters(onda.tensor { { 0, 1, 0 } }):flatten()
function spatial.ambisonic(order)
  local channels = (check.count("ambisonic", "order", order, 0) + 1) ^ 2
  -- In a diffuse field the channels are unrelated, and those of order n have 1 / (2n + 1) of the power.
  local gains = (2 * onda.arange(1, channels - 1):sqrt():floor() + 1):rsqrt():unsqueeze(2)
  local names = { "omni" }
  for i = 2, channels do
    names[i] = "ACN " .. i - 1
  end
  return {
    channels = channels,
    names = names,
    filters = function(directions) return onda.spherical.harmonics(order, directions):unsqueeze(-1) end,
    diffuse = function(x, rate)
      return order == 0 and x:unsqueeze(1)
        or onda.cat { x:unsqueeze(1), gains * spatial.decorrelate(x, channels - 1, rate) }
    end,
  }
end

--- The left and right ears. Diffuse sound gets the spectrum and the interaural coherence that the HRTF set has when
--- averaged over all directions.
---@param hrtf table from `onda.hrtf.load`, at the rate of the audio
---@param options? { interpolate: boolean } false takes the nearest measured direction, which has no gradient
---@return Encoder
---@usage onda.spatial.binaural(onda.hrtf.load(nil, { sample_rate = 48000 })).channels
function spatial.binaural(hrtf, options)
  local between = check.options("binaural", options, { interpolate = true }).interpolate and hrtf.interpolate
  local responses = hrtf:lookup(onda.spherical.lattice(256))
  local size = signal.fast_size(2 * responses:size(-1))
  local left, right = signal.rfft(responses, size):chunk(2, 2)
  -- The ears' sum and difference are unrelated in a diffuse field, so each is one signal through one filter.
  local power = (onda.cat({ left + right, left - right }, 2) / 2):abs():square():mean(1)
  local log_magnitude = (power + 1e-8 * power:max()):log() / 2
  local latency = responses:square():sum { 1, 2 }:argmax():item() - 1 -- or diffuse sound would arrive before the rest
  local filters = signal.irfft(signal.minimum_phase_log(log_magnitude):exp()):pad { latency, 0 }
  local set = hrtf.path and onda.fs.basename(hrtf.path)
  return {
    channels = 2,
    names = set and { "left ear of " .. set, "right ear of " .. set },
    filters = function(directions, distances)
      return between and between(hrtf, directions, distances) or hrtf:lookup(directions)
    end,
    diffuse = function(x, rate)
      local unrelated = onda.cat { x:unsqueeze(1), spatial.decorrelate(x, 1, rate) }
      return onda.matmul({ { 1, 1 }, { 1, -1 } }, signal.fftconvolve(unrelated, filters, #x))
    end,
  }
end

--- Signals from moving directions, encoded and summed. The filters fade from one direction's to the next.
---@param encoder Encoder
---@param signals Tensor [count, samples]
---@param directions Tensor [1 + samples / hop rounded up, count, 3] in the listener's frame, from the first sample on
---@param hop integer samples between them
---@param distances? Tensor their metres, [1 + samples / hop rounded up, count], for near-field HRTFs
---@return Tensor [channels, samples]
---@usage onda.spatial.steer(onda.spatial.ambisonic(1), onda.ones(1, 4), onda.tensor { { { 1, 0, 0 } }, { { 0, 1, 0 } }
--- }, 4)
function spatial.steer(encoder, signals, directions, hop, distances)
  local count, length = unpack(check.tensor("steer", "signals", signals).shape)
  local blocks = signals:dim() == 2 and crossfade.count(length, check.count("steer", "hop", hop))
  if not blocks or check.shape(check.tensor("steer", "directions", directions)) ~= ("[%d, %d, 3]"):format(blocks,
    count) then
    check.fail("steer: signals [count, samples] need directions [1 + samples / hop, count, 3], got %s and %s",
      check.shape(signals), check.shape(directions))
  end
  distances = distances ~= nil and check.tensor("steer", "distances", distances):flatten() or nil
  local filters = encoder.filters(directions:flatten(1, 2):float(), distances)
  return crossfade.filter(signals, filters:reshape(blocks, count, encoder.channels, -1), hop, length)
end

--- The filters that `onda.signal.delayed_sum` would make from log spectra.
---@param log_spectra Tensor [count, bins]
---@param window Tensor [taps]
---@return Tensor [count, taps]
---@usage onda.spatial.filters(onda.zeros(1, 5), onda.ones(3))
function spatial.filters(log_spectra, window)
  return signal.irfft(log_spectra:exp()):resize(#window) * window
end

--- Sums delayed filters, as `onda.signal.delayed_sum` does, each encoded for the direction that it comes from.
---@param encoder Encoder
---@param arrivals { log_spectra: Tensor, delays: Tensor, window: Tensor }
---@param directions Tensor [count, 3], in the listener's frame
---@param length integer
---@return Tensor [channels, length]
---@usage local arrivals = { log_spectra = onda.zeros(1, 5), delays = onda.tensor { 2 }, window = onda.ones(4) }
--- return onda.spatial.encode(onda.spatial.ambisonic(1), arrivals, onda.tensor { { 0, 1, 0 } }, 4)
function spatial.encode(encoder, arrivals, directions, length)
  local total = onda.zeros(encoder.channels, length)
  local batch = math.ceil(4096 / encoder.channels) -- bounds the memory at high orders
  for first = 1, #directions, batch do
    local function part(x) return x:narrow(1, first, math.min(batch, #directions - first + 1)) end
    local taps = spatial.filters(part(arrivals.log_spectra), arrivals.window):unsqueeze(2)
    local filters = encoder.filters(part(directions):float())
    local encoded = filters:size(-1) == 1 and taps * filters or signal.fftconvolve(taps, filters)
    total = total + signal.overlap_add(encoded:transpose(1, 2), part(arrivals.delays), length)
  end
  return total
end

return spatial
