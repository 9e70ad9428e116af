--- What a loss compares. Each function here makes a transform from audio [..., samples] to features [..., any].
local check = require "onda.check"
local onda = require "onda"

local signal = onda.signal

local transforms = {}

--- Options shared by everything built on the STFT, with `extra` added.
---@package
function transforms.spectral_defaults(extra)
  local defaults = { n_fft = 1024, hop = false, win_length = false, eps = 1e-8, floor = "add" }
  for key, value in pairs(extra or {}) do
    defaults[key] = value
  end
  return defaults
end

local function stft(x, options)
  return signal.stft(x, options.n_fft, options.hop or nil, options.win_length or nil)
end

local FLOORS = { add = onda.add, clamp = onda.clamp }

local function magnitudes(x, options)
  local floor = check.choose("magnitude", "floor", options.floor, FLOORS)
  local spectra = stft(x, options)
  return floor(spectra:real():square() + spectra:imag():square(), options.eps):sqrt()
end

--- The complex STFT.
---@param options? { n_fft: integer, hop: integer, win_length: integer }
---@return fun(x: Tensor): Tensor to [..., bins, frames]
---@usage onda.losses.transforms.spectrum { n_fft = 16 }(onda.randn(64))
function transforms.spectrum(options)
  options = check.options("spectrum", options, { n_fft = 1024, hop = false, win_length = false })
  return function(x) return stft(x, options) end
end

--- STFT magnitudes, kept above 0 by `eps`: it is added to the power, or with floor = "clamp" is its lower limit, which
--- leaves quieter bins without gradient.
---@param options? { n_fft: integer, hop: integer, win_length: integer, eps: number, floor: "add"|"clamp" }
---@return fun(x: Tensor): Tensor to [..., bins, frames]
---@usage onda.losses.transforms.magnitude { n_fft = 16 }(onda.randn(64))
function transforms.magnitude(options)
  options = check.options("magnitude", options, transforms.spectral_defaults())
  return function(x) return magnitudes(x, options) end
end

--- STFT magnitudes summed into mel bands.
---@param options? table those of `magnitude`, with sample_rate (48000) and n_mels (128)
---@return fun(x: Tensor): Tensor to [..., n_mels, frames]
---@usage onda.losses.transforms.mel { n_fft = 256, n_mels = 8, sample_rate = 16000 }(onda.randn(600))
function transforms.mel(options)
  options = check.options("mel", options, transforms.spectral_defaults { sample_rate = 48000, n_mels = 128 })
  local filters = signal.mel_filters { sample_rate = options.sample_rate, n_fft = options.n_fft,
    n_mels = options.n_mels }
  if filters:amax(2):min():item() == 0 then
    check.fail("mel: with n_fft = %d, some of the %d bands hold no bin: use fewer", options.n_fft, options.n_mels)
  end
  return function(x) return filters:matmul(magnitudes(x, options)) end
end

--- The energy in a sliding window, centred on each sample.
---@param options? { width: integer } 32 samples
---@return fun(x: Tensor): Tensor to [..., samples + width / 2 - 1]
---@usage onda.losses.transforms.energy { width = 4 }(onda.ones(6))
function transforms.energy(options)
  local width = check.count("energy", "width", check.options("energy", options, { width = 32 }).width)
  return function(x)
    -- Doubling the window takes few sums, and unlike a running total it keeps quiet tails exact.
    local sums, covered, total, done = x:square():pad { math.ceil(width / 2) - 1, width - 1 }, 1, 0, 0
    local length = sums:size(-1) - width + 1
    while true do
      if math.floor(width / covered) % 2 == 1 then
        total, done = done == 0 and sums:resize(length) or total + sums:narrow(-1, done + 1, length), done + covered
      end
      if done == width then
        return total
      end
      local shorter = sums:size(-1) - covered
      sums, covered = sums:resize(shorter) + sums:narrow(-1, covered + 1, shorter), 2 * covered
    end
  end
end

--- Schroeder's decay curve: the energy from each sample to the end.
---@return fun(x: Tensor): Tensor to [..., samples]
---@usage onda.losses.transforms.decay()(onda.ones(4))
function transforms.decay()
  return function(x) return x:square():flip(-1):cumsum(-1):flip(-1) end
end

--- The natural logarithm of another transform's result plus `eps`.
---@param transform fun(x: Tensor): Tensor
---@param eps? number 0
---@return fun(x: Tensor): Tensor
---@usage onda.losses.transforms.log(onda.losses.transforms.decay(), 1e-9)(onda.ones(4))
function transforms.log(transform, eps)
  return function(x) return (eps and transform(x) + eps or transform(x)):log() end
end

return transforms
