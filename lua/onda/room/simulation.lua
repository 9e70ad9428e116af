--- Impulse responses from image sources, diffraction and rays. docs/simulation.md has the method.
---@private
local check = require "onda.check"
local description = require "onda.room.description"
local internal = require("onda.native").internal
local materials = require "onda.room.materials"
local onda = require "onda"
local polygon = require "onda.room.polygon"
local synthesis = require "onda.room.synthesis"

local signal = onda.signal

local simulation = {}

--- Part of the key of every cached response. Raise it with any change to what a simulation gives.
simulation.METHOD = 1

local WIDE = { dtype = "float64" }
local BINS_A_SECOND = 500
local LONGEST = 20 -- seconds, when the length is left to the decay
local GROUP = 8 -- listeners whose samples are made at once
local LOST = 0.01 -- the share of the energy that may go missing without a note

-- What the engine needs of a room and a source. The triangles are kept with the room.
local function stage(job)
  local geometry = job.room.geometry
  if not geometry.triangles then
    local rows, before = {}, 0
    for i, surface in ipairs(job.room.surfaces) do
      for _, corners in ipairs(polygon.triangles(surface.vertices)) do
        rows[#rows + 1] = { before + corners[1], before + corners[2], before + corners[3], i }
      end
      before = before + #surface.vertices
    end
    geometry.triangles = onda.tensor(rows, "int64")
  end
  return geometry.vertices, geometry.counts, geometry.triangles, job.materials, job.source, job.listeners
end

local function read_air(given)
  if given == false then
    return onda.zeros(#materials.OCTAVES, WIDE)
  end
  local air = check.options("simulate: air", given ~= true and given or nil, { temperature = 20, humidity = 50 })
  if not (math.abs(air.temperature - 15) <= 35 and math.abs(air.humidity - 50) <= 50) then
    check.fail "simulate: air: the temperature must be from -20 to 50 degrees Celsius, and the humidity from 0 to 100"
  end
  return materials.air(materials.OCTAVES, air.temperature, air.humidity)
end

-- The checked options, with the listeners as a tensor [N, 3]. The room has checked the positions.
function simulation.job(room, source, listeners, options)
  local job = check.options("simulate", options, { source = false, length = false, rays = 10000, bounces = 1000,
    max_order = room.max_order, diffraction = true, air = false, seed = 1, encoder = false, facing = { 1, 0, 0 } })
  job.room, job.source, job.listeners = room, onda.tensor(source, WIDE), onda.tensor(listeners, WIDE)
  job.materials, job.air = materials.of(room), read_air((options or {}).air)
  job.length = job.length and check.count("simulate", "length", job.length)
  job.hop = math.ceil(room.sample_rate / BINS_A_SECOND)
  job.per_metre = room.sample_rate / room.speed_of_sound
  job.frame = onda.spherical.frame(job.facing):t()
  check.count("simulate", "rays", job.rays, 0)
  check.count("simulate", "bounces", job.bounces, 0)
  description.order(job.max_order, "simulate: max_order")
  if job.encoder and not (type(job.encoder) == "table" and job.encoder.diffuse) then
    check.fail "simulate: encoder: expected one from onda.spatial"
  end
  -- Each source has rays and a diffuse field of its own.
  local identity = onda.json.encode { check.count("simulate", "seed", job.seed, -2 ^ 53), source }
  job.seed = tonumber(onda.fs.hash_bytes(identity):sub(1, 12), 16)
  return job
end

-- The rays' energy [listeners, octaves, bins], and notes on what they lost. The ranks share the rays.
function simulation.energy(job)
  local parallel, notes = onda.parallel, {}
  local bins = math.ceil((job.length or LONGEST * job.room.sample_rate) / job.hop)
  if job.rays == 0 then
    return onda.zeros(#job.listeners, #materials.OCTAVES, bins, WIDE), notes
  end
  local vertices, counts, triangles, shares, source, listeners = stage(job)
  local energy, escaped, unspent = internal.trace_rays(vertices, counts, triangles, shares, source, listeners,
    { job.rays, parallel.rank() - 1, parallel.size() }, { job.bounces, job.max_order }, job.seed, bins,
    job.hop / job.per_metre)
  escaped, unspent = unpack(parallel.sum(onda.tensor({ escaped, unspent }, WIDE)):tolist())
  notes[#notes + 1] = escaped > LOST and ("%.0f%% of the sound leaves through holes"):format(100 * escaped) or nil
  notes[#notes + 1] = unspent > 1e-4 and ("rays end after %d bounces, only %.0f dB down: allow more")
    :format(job.bounces, -10 * math.log10(unspent)) or nil
  local metres = onda.arange(0.5, bins, WIDE) * (job.hop / job.per_metre)
  return parallel.sum(energy):transpose(2, 3) * (-job.air:unsqueeze(2) * metres):exp(), notes
end

-- The signed gains [P, octaves], lengths and directions of each listener's specular and diffracted arrivals.
local function find_arrivals(job)
  local geometry, found = job.room.geometry, {}
  local reflection, scattering = job.materials:select(2, 1), job.materials:select(2, 2)
  local mirrors = ((reflection * (1 - scattering)):clamp(1e-16):log() / 2):float()
  local reach = job.length and (job.length + synthesis.LEAD) / job.per_metre or math.huge
  for i, paths in ipairs(internal.trace(geometry.vertices, geometry.counts, job.source, job.listeners,
    { max_order = job.max_order, max_length = reach })) do
    local gains = paths.bounces:matmul(mirrors):exp() / paths.length:unsqueeze(2)
    found[i] = onda.cat({ paths.length:unsqueeze(2), paths.arrival, gains }, 2)
  end
  if job.diffraction then
    local vertices, counts, triangles, shares, source, listeners = stage(job)
    local wavenumbers = onda.tensor(materials.OCTAVES, WIDE) * (2 * math.pi / job.room.speed_of_sound)
    for i, rows in ipairs(internal.diffract(vertices, counts, triangles, shares, source, listeners, wavenumbers)) do
      found[i] = onda.cat { found[i], rows }
    end
  end
  return found
end

-- Until the slowest octave has fallen by 60 dB, and the last arrival has rung out.
local function natural_length(job, energy, arrivals)
  local to_come = energy:flip(3):cumsum(3)
  local bins = to_come:gt(1e-6 * to_come:narrow(3, -1, 1)):sum(3):max():item()
  local length = bins * job.hop
  for _, rows in ipairs(arrivals) do
    length = math.max(length, #rows > 0 and rows:select(2, 1):max():item() * job.per_metre or 0)
  end
  return math.ceil(length + job.room.sample_rate / 20)
end

local function early_part(job, rows)
  local total = onda.zeros(job.encoder and { job.encoder.channels, job.length } or { job.length })
  for _, part in ipairs(#rows > 0 and { rows:split(math.max(synthesis.BATCH, math.ceil(#rows / 1000))) } or {}) do
    local metres, gains = part:select(2, 1), part[{ {}, { 5, -1 } }]
    local log_gains = gains:abs():clamp(1e-12):log() - metres:unsqueeze(2) * job.air / 2
    local batch = job.arrive(log_gains:float(), metres * job.per_metre)
    batch.log_spectra = batch.log_spectra + onda.complex(0, gains:sum(2, true):lt(0) * math.pi)
    total = total + (job.encoder
      and onda.spatial.encode(job.encoder, batch, part[{ {}, { 2, 4 } }]:matmul(job.frame), job.length)
      or signal.delayed_sum(batch.log_spectra, batch.delays, job.length, batch.window))
  end
  return total
end

-- Weights [octaves, bins] that add up to 1, and cross over within a third of an octave.
local function crossovers(size, rate)
  local knots, octaves = {}, #materials.OCTAVES
  for i, hertz in ipairs(materials.OCTAVES) do
    knots[2 * i - 1], knots[2 * i] = math.log(hertz) - math.log(2) / 3, math.log(hertz) + math.log(2) / 3
  end
  return signal.hat_basis(knots, signal.rfftfreq(size, rate):clamp(1):log()):reshape(octaves, 2, -1):sum(2):float()
end

-- One diffuse field, each octave of which follows the energy [listeners, octaves, bins] at each listener.
local function late_parts(job, listeners, energy)
  local bins, parts = math.ceil(job.length / job.hop), {}
  local size, from_source = signal.fast_size(bins * job.hop), (listeners - job.source) * job.per_metre
  local spectra = signal.rfft(internal.diffuse_field(from_source, size, job.seed))
  local levels = (energy:resize(bins) / job.hop):sqrt():float()
  job.crossovers = job.crossovers or crossovers(size, job.room.sample_rate)
  for i, arrival in ipairs(from_source:norm { dim = 2 }:tolist()) do
    local envelopes = onda.interpolate(levels[i], bins * job.hop, { mode = "linear" }):resize(job.length)
    parts[i] = (signal.irfft(spectra[i] * job.crossovers, size):resize(job.length) * envelopes):sum(1)
    parts[i]:narrow(1, 1, math.min(math.ceil(arrival), job.length)):zero_()
  end
  return parts
end

-- The responses [listeners, samples] or [listeners, channels, samples], and notes.
function simulation.responses(job)
  local rate, arrivals, energy, notes = job.room.sample_rate, find_arrivals(job), simulation.energy(job)
  job.length = job.length or natural_length(job, energy, arrivals)
  job.arrive = synthesis.arrivals(materials.OCTAVES, rate)
  local responses = {}
  for first = 1, #arrivals, GROUP do
    local count = math.min(GROUP, #arrivals - first + 1)
    for i, late in ipairs(late_parts(job, job.listeners:narrow(1, first, count), energy:narrow(1, first, count))) do
      responses[#responses + 1] = early_part(job, arrivals[first + i - 1])
        + (job.encoder and job.encoder.diffuse(late, rate) or late)
    end
  end
  return synthesis.without_offset(onda.stack(responses), rate), notes
end

return simulation
