--- What the two models are trained to minimise.
---@package
local onda = require "onda"

local signal = onda.signal

local objective = {}

local EPS = 1e-6
local HOP1_SAMPLES = 9000

local function distance(prediction, target, size, options)
  options.n_fft, options.eps = size, options.eps or EPS
  return signal.spectral_distance(prediction, target, options):mean()
end

--- The paper's loss (eq. 6 and 7): linear and log magnitude errors at four scales, and at hop 1 over the start.
---@param prediction Tensor [..., samples]
---@param target Tensor
---@param options? { hop1: boolean }
---@return Tensor
function objective.paper(prediction, target, options)
  local total = signal.multi_scale_distance(prediction, target, { 4096, 2048, 1024, 512 }, { eps = EPS }):mean()
  if not onda.options("loss", options, { hop1 = true }).hop1 then
    return total
  end
  local start = math.min(HOP1_SAMPLES, target:size(-1))
  return total + distance(prediction:resize(start), target:resize(start), 256, { hop = 1 })
end

local EXCERPT_SECONDS = 5

--- A function that gives a fresh five seconds of sound to play through both responses (appendix E.4): pink noise, or a
--- random excerpt of the given music.
---@param rate number
---@param music Tensor[]? each [samples]
---@return fun(): Tensor
function objective.excerpts(rate, music)
  local length = EXCERPT_SECONDS * rate
  return function()
    if not music then
      return 0.04 * signal.pink_noise(length, { sample_rate = rate, lowest = 25 })
    end
    local song = music[onda.randint(1, #music):item()]
    return song[{ { onda.randint(1, math.max(#song - length + 1, 1)):item(), -1 } }]:resize(length)
  end
end

--- The loss between what is heard through the two responses.
---@param loss fun(prediction: Tensor, target: Tensor): Tensor
---@param prediction Tensor [..., samples]
---@param target Tensor [..., samples]
---@param sound Tensor [samples]
---@param kept? table<integer, Tensor> where a fixed target's spectrum is kept between calls
---@return Tensor
function objective.heard(loss, prediction, target, sound, kept)
  local size = signal.fast_size(#sound + target:size(-1) - 1)
  local spectrum = signal.rfft(sound, size)
  local function hear(response) return signal.irfft(response * spectrum, size):resize(#sound) end
  kept = kept or {}
  kept[size] = kept[size] or signal.rfft(target, size)
  return loss(hear(signal.rfft(prediction, size)), hear(kept[size]))
end

local ECHO_SECONDS, BLOCK_SECONDS, DECAY_RANGE = 0.08, 0.001, 40
local SIZES, HOPS = { 4096, 2048, 1024, 512, 256, 128, 64 }, { 2048, 1024, 512, 256, 128, 64, 32 }
local OCTAVES = { 125, 250, 500, 1000, 2000, 4000, 8000 }

-- The error of log decay curves over energies [..., steps], down to DECAY_RANGE decibels. The weights favour the start,
-- as clarity and early decay do.
local function decay_error(predicted, wanted, step_seconds, tiny)
  local function curve(energy) return (energy:flip(-1):cumsum(-1):flip(-1) + tiny):log() end
  local target = curve(wanted)
  local fallen = (target:narrow(-1, 1, 1) - target) * (10 / math.log(10))
  local begun = fallen:gt(0.01):roll(-1)
  local weights = begun * fallen:lt(DECAY_RANGE) / (begun:cumsum(-1) * step_seconds + 0.05)
  return ((curve(predicted) - target):abs():dot(weights) / weights:sum(-1):clamp(1e-9)):mean()
end

--- The loss of the hybrid and physical models: log magnitudes at every scale, the envelope, the first echoes, and decay
--- curves. Several channels are averaged.
---@param rate number
---@param level number the recordings' typical root energy, which sets the floors
---@return fun(prediction: Tensor, target: Tensor): Tensor
function objective.hybrid(rate, level)
  local block, size, eps = math.ceil(BLOCK_SECONDS * rate), signal.fast_size(math.ceil(rate / 47)), EPS * level ^ 2
  local octaves = signal.hat_basis(onda.log(OCTAVES), signal.rfftfreq(size, rate):clamp(1):log())
  local function blocks(x) return x:square():resize(block * math.ceil(#x / block)):reshape(-1, block):sum(2) end
  local function bands(x) return octaves:matmul(signal.stft(x, size, size / 2):abs():square()) end
  local function of_channel(prediction, target)
    local total = onda.losses.envelope(prediction, target, { eps = eps })
      + signal.multi_scale_distance(prediction, target, SIZES, HOPS, { linear = 0, eps = eps })
    local start, fine = math.min(math.ceil(ECHO_SECONDS * rate), #target), { hop = 8, linear = 10 / level, eps = eps }
    return total + 0.2 * distance(prediction:resize(start), target:resize(start), 128, fine)
      + 2 * decay_error(blocks(prediction), blocks(target), block / rate, 1e-6 * eps)
      + decay_error(bands(prediction), bands(target), size / 2 / rate, 1e-3 * eps)
  end
  return function(prediction, target)
    if target:dim() == 1 then
      return of_channel(prediction, target)
    end
    local total = 0
    for channel = 1, #target do
      total = total + of_channel(prediction[channel], target[channel]) / #target
    end
    return total
  end
end

return objective
