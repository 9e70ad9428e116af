--- The sound field outside a sphere of microphones that holds all its sources (Samarasinghe and Abhayapala 2012).
--- docs/spherical.md gives the method and its limits.
local check = require "onda.check"
local onda = require "onda"

local signal = onda.signal

---@class Field
---@field coefficients Tensor [(order + 1)^2, samples]: the pressure on the sphere, in orthonormal real harmonics
---@field order integer
---@field centre Tensor [3]
---@field radius number
---@field sample_rate number
---@field speed_of_sound number
local Field = {}
Field.__index = Field

local BLOCK = 1024 -- samples of a moving listener's Hann windows, which overlap by half
local BOOST = 6 -- the most by which an order may outgrow order 0 on its way inwards
-- the step in metres, and the band, from which a direction of arrival is found
local PROBE, DIRECTION_HERTZ = 0.01, 1000

local function harmonics(self, offsets)
  return onda.spherical.harmonics(self.order, offsets, "orthonormal")
end

local function wave_numbers(self, size)
  return signal.rfftfreq(size, self.sample_rate) * (2 * math.pi / self.speed_of_sound)
end

-- With microphones at different radii, every frequency has its own system of equations.
local function encode_each_bin(self, signals, basis, radii, weight)
  local framing = { n_fft = 512, pad_mode = "constant" }
  local spectra, orders, bins = signal.stft(signals, framing), onda.spherical.orders(self.order) + 1, {}
  for bin, k in ipairs(wave_numbers(self, framing.n_fft):tolist()) do
    local ratios = onda.spherical.hankel_ratio(self.order, k, radii, self.radius):index_select(2, orders)
    bins[bin] = onda.linalg.ridge(basis * ratios, spectra:select(2, bin), weight):to(spectra.dtype)
  end
  return signal.istft(onda.stack(bins, 2), { n_fft = framing.n_fft, length = signals:size(2) })
end

--- Encodes what microphones on a sphere recorded, by regularised least squares. They need not be at one radius, but
--- it is much faster when they are within 0.1 mm of it.
---@param signals Tensor [microphones, samples]
---@param positions Tensor [microphones, 3] in metres
---@param options? table `order` (the most that the count allows: 17 for 345); `centre` (that of the sphere which fits
--- best); `regularization` (1e-5), as a share of a well-sampled harmonic's weight; `sample_rate`; `speed_of_sound`
---@return Field
---@usage onda.spherical.encode(onda.randn(20, 480), onda.spherical.lattice(20) * 1.5).order
function Field.encode(signals, positions, options)
  check.tensor("encode", "positions", positions)
  if check.tensor("encode", "signals", signals):dim() ~= 2 or check.shape(positions) ~= ("[%d, 3]"):format(#signals)
    or #signals < 4 then
    check.fail("encode: expected signals [microphones, samples] and positions [microphones, 3] of at least 4, "
      .. "got %s and %s", check.shape(signals), check.shape(positions))
  end
  local highest = math.floor(math.sqrt(#signals)) - 1
  local self = setmetatable(check.options("encode", options,
    { order = highest, centre = false, regularization = 1e-5, sample_rate = 48000, speed_of_sound = 343 }), Field)
  if check.count("encode", "order", self.order, 0) > highest then
    check.fail("encode: order %d needs %d microphones, but there are %d", self.order, (self.order + 1) ^ 2, #signals)
  end
  positions = positions:double()
  -- |p - c|^2 = r^2 is linear in c and r^2 - |c|^2.
  self.centre = self.centre and onda.tensor(self.centre, "float64")
    or onda.linalg.lstsq((2 * positions):pad({ 0, 1 }, "constant", 1), positions:square():sum(2)):resize(3)
  local radii = (positions - self.centre):norm { dim = 2 }
  self.radius = radii:mean():item()
  local basis, weight = harmonics(self, positions - self.centre), self.regularization * #signals / (4 * math.pi)
  if (radii - self.radius):abs():max():item() > 1e-4 then
    self.coefficients = encode_each_bin(self, signals, basis, radii, weight)
  else
    self.coefficients = onda.linalg.ridge(basis, onda.eye(#signals), weight):to(signals.dtype):matmul(signals)
  end
  return self
end

-- Points as offsets from the centre [count, 3], and their radii.
local function locate(self, caller, points, inside)
  points = onda.is_tensor(points) and points:double() or onda.tensor(points, "float64")
  if points:dim() ~= 2 or points:size(2) ~= 3 or #points == 0 or not points:isfinite():all():item() then
    check.fail("%s: points must be finite and [count, 3], but are %s", caller, check.shape(points))
  end
  local offsets = points - self.centre
  local radii = offsets:norm { dim = 2 }
  if not inside and radii:min():item() < 0.999 * self.radius then
    local x, y, z = unpack(points[radii:argmin():item()]:tolist())
    check.fail("%s: (%.2f, %.2f, %.2f) is %.2f m from the centre, but the field is known only outside %.2f m", caller,
      x, y, z, radii:min():item(), self.radius)
  end
  return offsets, radii
end

-- Each order's part of coefficients [channels, n] in the directions whose harmonics are given: [count, order + 1, n].
local function by_order(self, basis, coefficients)
  local parts = {}
  for n = 0, self.order do
    parts[n + 1] = basis:narrow(2, n * n + 1, 2 * n + 1):matmul(coefficients:narrow(1, n * n + 1, 2 * n + 1))
  end
  return onda.stack(parts, 2)
end

-- [count, order + 1, bins], in the precision of the coefficients.
local function ratios(self, k, radii, delay)
  local dtype = self.coefficients.dtype
  return onda.spherical.hankel_ratio(self.order, k:to(dtype), radii:to(dtype):unsqueeze(2), self.radius,
    delay):transpose(2, 3)
end

local function samples_for(self, metres)
  return metres * (self.sample_rate / self.speed_of_sound)
end

--- The pressure at points outside the sphere (Xu et al. 2023, eq. 6). Gradients reach the signals and the points.
---@param points Tensor|number[][] [count, 3] in metres
---@param options? { length: integer } by default that of the signals
---@return Tensor [count, length]
---@usage onda.spherical.encode(onda.randn(20, 480), onda.spherical.lattice(20)):decode { { 2, 0, 0 } }.shape
function Field:decode(points, options)
  local have = self.coefficients:size(2)
  local length = check.count("decode", "length", check.options("decode", options, { length = have }).length)
  local offsets, radii = locate(self, "decode", points)
  -- Room for the way to the farthest point, and for the ringing of the lowest orders.
  local room = math.ceil(samples_for(self, radii:max():item() + 15 * self.radius))
  local size, rows = signal.fast_size(math.max(length, have + room)), {}
  for i = 1, #offsets do
    local basis = harmonics(self, offsets:narrow(1, i, 1)):to(self.coefficients.dtype)
    local spectra = signal.rfft(by_order(self, basis, self.coefficients), size)
    rows[i] = signal.irfft((spectra * ratios(self, wave_numbers(self, size), radii:narrow(1, i, 1), true)):sum(2), size)
  end
  return onda.cat(rows):resize(length)
end

--- For pictures: a function from a time in seconds to the pressure at many points, and to the power around that time.
--- The points may lie inside the sphere, where the pressure leaves out the orders that would blow up. The power is
--- that of the field run backwards through its sources, so it is finite everywhere and peaks at them.
---@param points Tensor [count, 3]
---@param highest? number the highest frequency, 1500 Hz by default
---@return fun(seconds: number): Tensor, Tensor
---@usage onda.spherical.encode(onda.randn(20, 4800), onda.spherical.lattice(20)):sampler(onda.randn(2, 3))(0.05)
function Field:sampler(points, highest)
  local offsets, radii = locate(self, "sampler", points, true)
  offsets, radii = offsets + 1e-9, radii:clamp(self.radius / 8)
  local size = signal.fast_size(math.ceil(self.sample_rate / 25))
  local bins = math.max(2, math.min(math.ceil((highest or 1500) * size / self.sample_rate), math.floor(size / 2)))
  local gains, basis = ratios(self, wave_numbers(self, size):resize(bins), radii, true),
    harmonics(self, offsets):float()
  gains = gains * (-4 * (gains:abs() / (BOOST * gains:narrow(2, 1, 1):abs())):log()):sigmoid()
  local k = wave_numbers(self, size):resize(bins):clamp(1)
  local focusing = onda.spherical.bessel(self.order, k * offsets:norm { dim = 2, keepdim = true })
    * (math.sqrt(2) / onda.spherical.hankel(self.order, k * self.radius))
  local edge = onda.linspace(4, 0, bins):clamp(0, 1) -- a soft end of the band, which rings less
  gains, focusing = gains * edge, focusing:transpose(2, 3):to "complex64" * edge
  local window, half = signal.window("hann", size), math.floor(size / 2)
  local to_middle = onda.polar(2 / size, onda.arange(0, bins - 1) * (2 * math.pi * half / size))
  return function(seconds)
    local first = math.floor(seconds * self.sample_rate + 0.5) - half
    local kept = (onda.arange(size) + first):long()
    local segment = self.coefficients:index_select(2, kept:clamp(1, self.coefficients:size(2)):long())
      * (window * kept:ge(1) * kept:le(self.coefficients:size(2)))
    local spectra = signal.rfft(segment):resize(bins) * to_middle
    local parts = by_order(self, basis, spectra:contiguous():view_as_real():flatten(2))
    parts = parts:reshape(#basis, -1, bins, 2):view_as_complex()
    return (parts * gains):real():sum { 2, 3 }, (parts * focusing):sum(2):abs():square():sum(2) * (4 / 3)
  end
end

-- Where a point or a function of time is at each of some samples: [count, 3].
local function follow(self, path, samples)
  local points = {}
  for i, sample in ipairs(samples:tolist()) do
    points[i] = onda.tensor(type(path) == "function" and path(sample / self.sample_rate) or path, "float64")
  end
  return onda.stack(points)
end

-- One windowed block as heard at an offset, without the time of travel; and the flow of energy towards its source.
local function hear_block(self, block, offset, size)
  local probes = offset + onda.eye(3, 3, "float64"):pad { 0, 0, 1, 0 } * PROBE
  local k, radii = wave_numbers(self, size), probes:norm { dim = 2 }
  local spectra = signal.rfft(by_order(self, harmonics(self, probes):to(block.dtype), block), size)
  local heard = (spectra:narrow(1, 1, 1) * ratios(self, k, radii:resize(1), false)):sum { 1, 2 }
  k = k:resize(math.min(math.ceil(DIRECTION_HERTZ * size / self.sample_rate), #k))
  local low = (spectra:resize(#k) * ratios(self, k, radii, true)):sum(2)
  local flow = ((low:narrow(1, 2, 3) * low[1]:conj()):imag() / k:clamp(1)):sum(2)
  return signal.irfft(heard, size), flow
end

--- What a listener outside the sphere hears, who may move. The pressure is that of `decode`, with its Doppler shift.
--- Every 11 ms it is given the one direction that its energy under 1 kHz comes from.
---@param position number[]|fun(seconds: number): number[] in metres
---@param encoder? Encoder from `onda.spatial`: `binaural`, `ambisonic` or by default `mono`
---@param options? { facing: number[], length: integer } by default the listener faces the centre, for as long as the
--- signals last
---@return Tensor [channels, length]
---@usage local field = onda.spherical.encode(onda.randn(20, 4800), onda.spherical.lattice(20))
--- return field:listen(function(seconds) return { 2, seconds, 0 } end, onda.spatial.ambisonic(1)).shape
function Field:listen(position, encoder, options)
  local have, hop = self.coefficients:size(2), BLOCK / 2
  options = check.options("listen", options, { facing = false, length = have })
  local length, count = check.count("listen", "length", options.length), math.ceil(have / hop) + 1
  local middles, window = onda.arange(0, count - 1, 1, "float64") * hop, signal.window("hann", BLOCK)
  local function delays_at(samples)
    return samples_for(self, select(2, locate(self, "listen", follow(self, position, samples))) - self.radius)
  end
  -- A block is heard where the listener is when it arrives.
  local arrivals = middles + delays_at(middles + delays_at(middles))
  local offsets = locate(self, "listen", follow(self, position, arrivals))
  local padded = self.coefficients:pad { hop, count * hop - have }
  local size, blocks, flows = signal.fast_size(BLOCK + math.ceil(samples_for(self, 7 * self.radius))), {}, {}
  for i = 1, count do
    blocks[i], flows[i] = hear_block(self, padded:narrow(2, (i - 1) * hop + 1, BLOCK) * window, offsets[i], size)
  end
  local steps = math.ceil(length / 32)
  local delays = delays_at(onda.arange(0, steps, 1, "float64") * 32):interpolate(steps * 32 + 1, "linear", true)
  local pressure = signal.overlap_add(onda.stack(blocks), (middles - hop):long(), have + size)
  pressure = signal.warp(pressure, delays:resize(length))
  if not encoder then
    return pressure:unsqueeze(1)
  end

  -- Neighbouring blocks steady the direction, and in silence it rests on the centre.
  flows = onda.stack(flows):t():pad { 2, 2 }:unfold(2, 5, 1):matmul(onda.tensor({ 1, 2, 3, 2, 1 }, "float64")):t()
  flows = flows - offsets * (1e-6 * flows:norm { dim = 2 }:max() + 1e-100) / offsets:norm { dim = 2, keepdim = true }
  count = math.ceil(length / hop) + 1
  middles = onda.arange(0, count - 1, 1, "float64") * hop
  local directions = onda.interp(middles, arrivals, flows:t()):t()
  directions = directions / directions:norm { dim = 2, keepdim = true }
  for i, towards in ipairs(((self.centre - follow(self, position, middles)) * { 1, 1, 0 } + { 1e-9, 0, 0 }):tolist()) do
    directions[i] = onda.spherical.frame(options.facing or towards):matmul(directions[i])
  end
  local frames = pressure:pad { hop, count * hop - length }:unfold(1, BLOCK, hop) * window
  local encoded = signal.fftconvolve(frames:unsqueeze(2), encoder.filters(directions:float()))
  return signal.overlap_add(encoded:transpose(1, 2), (middles - hop):long(), length)
end

function Field:__tostring()
  return ("Field of order %d outside %.2f m: %.2f s at %g Hz"):format(self.order, self.radius,
    self.coefficients:size(2) / self.sample_rate, self.sample_rate)
end

return Field
