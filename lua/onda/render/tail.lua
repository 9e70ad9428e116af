--- The late sound of a simulated room: a field of plane waves of noise, shaped by the rays' energy in band, time and
--- direction of arrival.
---@package
local internal = require("onda.native").internal
local materials = require "onda.room.materials"
local memo = require "onda.internal.memo"
local onda = require "onda"
local synthesis = require "onda.render.synthesis"

local signal, spherical = onda.signal, onda.spherical

local tail = {}

--- The directions of the plane waves.
tail.DIRECTIONS = spherical.lattice(512):double()

-- An encoder with filters, such as a pair of ears, takes the waves in sectors.
local SECTORS = spherical.lattice(64):double()
local IN_SECTOR = tail.DIRECTIONS:matmul(SECTORS:t()):argmax(2):eq(onda.arange(#SECTORS):unsqueeze(2)):float()

--- From the rays' moments of orders 1 and 2 to the density that they add in each direction: [8, directions].
tail.DENSITIES = (spherical.harmonics(2, tail.DIRECTIONS) * (2 * spherical.orders(2) + 1)):narrow(2, 2, 8):t()

local FRAME = 5 -- bins of the echogram between two distributions of direction
-- Two orders of moments can give a density under 0, which is raised smoothly within about this much.
local SOFTNESS = 0.2
local SILENCE = 1e-18 -- under an energy's root, whose slope at 0 would be infinite
local ONSET = 4 -- samples over which the tail starts, after the time of the direct sound

local GROUP_SAMPLES = 2 ^ 15 -- of the capsules that are made at once

-- The first row is the even part of every density.
local FROM_MOMENTS = tail.DENSITIES:float():pad({ 0, 0, 1, 0 }, "constant", 1)
local EVERY_WAY = onda.ones(1, 1, #tail.DIRECTIONS)
local AGAINST = -tail.DIRECTIONS:t():contiguous()

-- The amplitude of the waves from each direction in each frame, with a mean square of 1.
---@param moments Tensor [N, bins, 9]: the energy, and its moments
---@return Tensor [N, frames, directions]
local function amplitudes(moments)
  local frames = math.ceil(moments:size(2) / FRAME) + 1
  local halves = moments:pad { 0, 0, FRAME, frames * FRAME - moments:size(2) }:reshape(#moments, frames + 1, FRAME, 9)
    :sum(3)
  local sums = halves:narrow(2, 1, frames) + halves:narrow(2, 2, frames) + onda.eye(1, 9) * SILENCE
  local density = (sums / sums:narrow(3, 1, 1)):float():matmul(FROM_MOMENTS)
  density = density + (density:square() + SOFTNESS ^ 2):sqrt()
  return (density / density:mean(3, true)):sqrt()
end

-- Weights [octaves, bins] that add up to 1, and cross over within a third of an octave. They leave out the octaves that
-- lie wholly above half the rate.
---@param size integer
---@param rate number
---@return Tensor
local function crossovers(size, rate)
  local knots = {}
  for i, hertz in ipairs(materials.OCTAVES) do
    if i == 1 or hertz * 2 ^ (-2 / 3) < rate / 2 then
      knots[2 * i - 1], knots[2 * i] = hertz * 2 ^ (-1 / 3), hertz * 2 ^ (1 / 3)
    end
  end
  return onda.interp(signal.rfftfreq(size, rate):clamp(1):log():float(), onda.log(knots),
    onda.eye(#knots / 2):unsqueeze(3):expand(-1, -1, 2):flatten(2))
end

-- The shares [2, hop] of two neighbouring bins in each sample between their middles.
---@type fun(hop: integer): Tensor
local ramps = memo(function(hop)
  local later = (onda.arange(hop) - 1 + hop / 2 % 1) / hop
  return onda.stack { 1 - later, later }
end)

-- The amplitude at each sample. Energy is what is interpolated, since a noisy amplitude would lose some of it.
---@param energy Tensor [N, octaves, bins]
---@param hop integer
---@param length integer
---@return Tensor [N, octaves, length]
local function envelopes(energy, hop, length)
  local power = (energy:float() / hop + SILENCE):pad({ 1, 1 }, "replicate")
  return power:unfold(3, 2, 1):matmul(ramps(hop)):flatten(3):narrow(3, math.ceil(hop / 2) + 1, length):sqrt()
end

--- What `tail.synthesize` needs besides a capsule's own energy.
---@class TailField
---@field seed integer
---@field rate number
---@field hop integer samples in a bin
---@field length integer
---@field others Tensor [2, 3], in samples: the source's position, and a point that stands for the room's shape. The
--- noise changes smoothly with both, and is another one once either has moved by a wavelength.
---@field flat boolean whether all octaves have the same energy, and the same gradients
---@field air? fun(hertz: Tensor): Tensor nepers of pressure a second
---@field crossovers Tensor?
---@package

-- The field's noise, of unit power, as each channel of some capsules with one encoder hears it.
---@param field TailField
---@param capsule Capsule the first of them
---@param moments Tensor [N, bins, 9]
---@param places Tensor [N, 3]
---@param size integer samples
---@return Tensor [N, channels, size]
local function noise_at(field, capsule, moments, places, size)
  local encoder = capsule.encoder
  local function filters(directions) return assert(encoder).filters(directions:matmul(capsule.frame:t()):float()) end
  local by_sector = encoder and filters(SECTORS)
  local plain = not by_sector or by_sector:size(3) == 1
  local gains = not encoder and EVERY_WAY or plain and filters(tail.DIRECTIONS):squeeze(3):t() or IN_SECTOR
  local delays = onda.cat({ places:unsqueeze(2), field.others:expand(#places, -1, -1) }, 2):matmul(AGAINST)
  local noise = internal.diffuse_field(delays, amplitudes(moments), gains:expand(#places, -1, -1), FRAME * field.hop,
    size, field.seed)
  return plain and noise or synthesis.mix(noise[1], assert(by_sector):transpose(1, 2)):resize(size):unsqueeze(1)
end

-- Gives noise the level of each octave at each time.
---@param field TailField
---@param noise Tensor [N, channels, size]
---@param energy Tensor [N, octaves, bins]
---@return Tensor [N, channels, length]
local function shaped(field, noise, energy)
  if field.flat then
    return noise:resize(field.length) * envelopes(energy:narrow(2, 1, 1), field.hop, field.length)
  end
  local size, channels = noise:size(3), {}
  field.crossovers = field.crossovers or crossovers(size, field.rate):to "complex64"
  local shape = envelopes(energy:narrow(2, 1, #field.crossovers), field.hop, field.length)
  for c = 1, noise:size(2) do
    local bands = signal.irfft(signal.rfft(noise:narrow(2, c, 1)) * field.crossovers, size)
    channels[c] = (bands:resize(field.length) * shape):sum(2)
  end
  return onda.stack(channels, 2)
end

--- The tail at each of some capsules.
---@param field TailField
---@param capsules Capsule[]
---@param rays Tensor [N, 16, bins]: the energy by octave, and its moments, before the air's absorption
---@param places Tensor [N, 3], the capsules' positions in the field, in samples
---@param firsts Tensor [N], the sample at which sound can first arrive
---@return Tensor[] each [channels, length]
function tail.synthesize(field, capsules, rays, places, firsts)
  local octaves, bins, tails = #materials.OCTAVES, math.ceil(field.length / field.hop), {}
  local size = signal.fast_size(bins * field.hop)
  local opening = math.min(math.ceil(firsts:max():item()) + ONSET, field.length)
  local started = ((onda.arange(0, opening - 1) - firsts:reshape(-1, 1, 1)) / ONSET):clamp(0, 1):float()
  while #tails < #capsules do
    local first, count = #tails + 1, 1
    while not capsules[first].encoder and capsules[first + count] and not capsules[first + count].encoder
      and count * size < GROUP_SAMPLES do
      count = count + 1
    end
    local own = rays:narrow(1, first, count):resize(bins)
    local energy = own:narrow(2, 1, octaves)
    local moments = onda.cat({ energy:sum(2, true), own:narrow(2, octaves + 1, 8) }, 2):transpose(2, 3)
    local sound = shaped(field, noise_at(field, capsules[first], moments, places:narrow(1, first, count), size), energy)
    sound = field.air and synthesis.reshaped(sound, field.rate,
      function(hertz, seconds) return seconds:unsqueeze(2) * -field.air(hertz):float() end) or sound
    sound = onda.cat({ sound:resize(opening) * started:narrow(1, first, count),
      sound:narrow(3, opening + 1, field.length - opening) }, 3)
    for i = 1, count do
      tails[first + i - 1] = sound[i]
    end
  end
  return tails
end

--- A diffuse sound as the microphones of an array hear it. Unrelated copies of it are mixed, frequency by frequency, so
--- that the channels have the coherence of plane waves from all directions.
---@param sound Tensor [samples], as an omnidirectional microphone at the first capsule hears it
---@param capsules Capsule[]
---@param rate number
---@param speed number|Tensor
---@return Tensor[] each [channels, samples]
function tail.at_array(sound, capsules, rate, speed)
  local size, pickups, results = signal.fast_size(math.ceil(rate / 47)), {}, {}
  local wavenumbers = signal.rfftfreq(size, rate) * (2 * math.pi / speed)
  for i, capsule in ipairs(capsules) do
    local filters = (capsule.encoder or onda.spatial.mono()).filters(tail.DIRECTIONS:matmul(capsule.frame:t()):float())
    local ahead = tail.DIRECTIONS:matmul(capsule.position - capsules[1].position):reshape(-1, 1, 1)
    pickups[i] = signal.rfft(filters, size) * onda.polar(1, ahead * wavenumbers)
  end
  local all = onda.cat(pickups, 2):permute(3, 2, 1)
  local covariance, count = all:matmul(all:conj():t()) / #tail.DIRECTIONS, all:size(2)
  local mixing = onda.linalg.cholesky(covariance + 1e-6 * covariance:abs():max():item() * onda.eye(count))
  local copies = onda.cat { sound:unsqueeze(1), onda.spatial.decorrelate(sound, count - 1, rate) }
  local spectra = signal.stft(copies, { n_fft = size, pad_mode = "constant" }):transpose(1, 2)
  local heard, first = signal.istft(mixing:to "complex64":matmul(spectra):transpose(1, 2),
    { n_fft = size, length = #sound }), 1
  for i, pickup in ipairs(pickups) do
    results[i], first = heard:narrow(1, first, pickup:size(2)), first + pickup:size(2)
  end
  return results
end

return tail
