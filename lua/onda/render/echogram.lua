--- The energy that arrives in each octave and each bin of time.
---@package
local materials = require "onda.room.materials"
local onda = require "onda"
local tail = require "onda.render.tail"

local signal = onda.signal

local echogram = {}

-- Weights [bins of a transform, octaves] that are 1 within each octave.
---@param size integer
---@param rate number
---@return Tensor
local function octave_masks(size, rate)
  local octaves = (signal.rfftfreq(size, rate):unsqueeze(2) / materials.OCTAVES):log2()
  return octaves:ge(-0.5):logical_and(octaves:lt(0.5)):float()
end

--- The gain of filters in energy.
---@param filters Tensor [..., taps]
---@param rate number
---@return Tensor [..., octaves or 1]
local function power_of(filters, rate)
  if filters:size(-1) == 1 then
    return filters:square()
  end
  local size = signal.fast_size(math.max(filters:size(-1), math.ceil(rate / 40)))
  local masks = octave_masks(size, rate)
  return signal.rfft(filters, size):abs2():matmul(masks / masks:sum(1):clamp(1))
end

-- The share of the energy from each direction that each channel of a capsule takes.
---@param capsule Capsule
---@param directions Tensor [N, 3], in the room's frame
---@param rate number
---@return Tensor [N, channels, octaves or 1]
local function sensitivity(capsule, directions, rate)
  return capsule.encoder and power_of(capsule.encoder.filters(directions:matmul(capsule.frame:t()):float()), rate)
    or onda.ones(#directions, 1, 1)
end

-- The paths' energies are added, so they cannot cancel as the terms of diffraction must. Only the two terms that mend a
-- missing direct sound are kept, as one arrival: elsewhere the images and the rays already hold all the energy.
---@param room SimulatedRoom
---@param found Found
---@param source Source
---@return Tensor energy [P, octaves]
local function path_energies(room, found, source)
  local log_gains, inverted = room:log_gains(found, source, materials.OCTAVES, room:losses_at(materials.OCTAVES).air)
  local gains, specular = log_gains:exp():expand(-1, #materials.OCTAVES), found.paths.count
  gains = inverted and gains * (1 - 2 * inverted):unsqueeze(2) or gains
  local terms = gains:narrow(1, specular + 1, #gains - specular):reshape((#gains - specular) / 4, 4, gains:size(2))
  local hidden = found.paths.orders:eq(0):any():item() and 0 or 1
  local bent = (terms:narrow(2, 1, 2):sum(2, true) * hidden):pad { 0, 0, 0, 3 }
  return onda.cat { gains:narrow(1, 1, specular), bent:flatten(1, 2) }:square()
end

-- Shares each arrival between the two bins whose middles it lies between, so that its time has a gradient.
---@param energy Tensor [P, ...]
---@param place Tensor [P], in bins
---@param count integer
---@return Tensor [count, ...]
local function deposit(energy, place, count)
  place = (place - 0.5):clamp(0, count)
  local shape, first = energy.shape, place:detach():floor()
  local later = energy * (place - first):reshape(#place, 1, 1)
  shape[1] = count + 2
  return onda.zeros(shape, "float64"):index_add(1, first + 1, energy - later):index_add(1, first + 2, later)
    :narrow(1, 1, count)
end

--- A simulated room's echograms come straight from its paths and rays, with no waveform and so no noise.
---@param room SimulatedRoom
---@param source Source
---@param capsules Capsule[]
---@param listeners Tensor [N, 3]
---@param width number seconds
---@return Tensor[] each [channels, octaves, bins]
function echogram.simulated(room, source, capsules, listeners, width)
  local found, octaves, directional = room:search(source, listeners), #materials.OCTAVES, false
  for _, capsule in ipairs(capsules) do
    directional = directional or capsule.encoder ~= nil
  end
  local rays, length = room:follow_rays(source, listeners, found,
    { width = width, directional = directional, rays = room.options.rays })
  local count, echograms = math.ceil(length / room.rate / width - 1e-9), {}
  local air = room:air_in_octaves((onda.arange(1, count, 1, "float64") - 0.5) * width)
  for i, capsule in ipairs(capsules) do
    local energy = path_energies(room, found[i], source):unsqueeze(2)
      * sensitivity(capsule, found[i].arrival, room.rate)
    echograms[i] = deposit(energy, found[i].length / (room.speed * width), count):permute(2, 3, 1)
    if rays then
      local own, heard = rays[i]:resize(count), onda.ones(1, 1, 1)
      if capsule.encoder then
        local shares = own:narrow(1, octaves + 1, 8) / (own:narrow(1, 1, octaves):sum(1) + 1e-30)
        local taken = sensitivity(capsule, tail.DIRECTIONS, room.rate):permute(2, 3, 1) / #tail.DIRECTIONS
        heard = (taken:sum(3, true) + taken:matmul(tail.DENSITIES:t()):matmul(shares)):clamp(0)
      end
      echograms[i] = echograms[i] + own:narrow(1, 1, octaves) * air * heard
    end
    echograms[i] = source.filter and echograms[i] * power_of(source.filter, room.rate):unsqueeze(2) or echograms[i]
  end
  return echograms
end

--- The echogram of a waveform. Each octave is scaled so that an impulse of 1 has an energy of 1 in it.
---@param response Tensor [..., samples]
---@param rate number
---@param width number seconds
---@return Tensor [..., octaves, bins]
function echogram.of_response(response, rate, width)
  local length = response:size(-1)
  local size, count = signal.fast_size(2 * length), math.ceil(length / rate / width - 1e-9)
  local octaves = (signal.rfftfreq(size, rate):clamp(1) / onda.tensor(materials.OCTAVES):unsqueeze(2)):log2()
  local filters = (octaves:abs() * 3 - 1):clamp(0, 1):mul(math.pi / 2):cos():float()
  local power = signal.irfft(signal.rfft(response, size):unsqueeze(-2) * filters, size):resize(length):square()
  local so_far = (power:double() / filters:square():mean(2, true):clamp(1e-9)):cumsum():pad { 1, 0 }
  return onda.interp(onda.arange(0, count, 1, "float64") * (width * rate), onda.arange(0, length, 1, "float64"), so_far)
    :diff():clamp(0)
end

return echogram
