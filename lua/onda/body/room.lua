--- Primitives inside a room. The direct sound is that of a free field, wherever nothing blocks it. Each reflection gets
--- the far field of the direction in which it leaves its primitive, and the late field gets the radiated power.
---@package
local Primitives = require "onda.body.primitives"
local check = require "onda.check"
local materials = require "onda.room.materials"
local onda = require "onda"
local skeleton = require "onda.body.skeleton"
local synthesis = require "onda.room.synthesis"

local signal, spatial = onda.signal, onda.spatial

local RATE, SIZE, HOP = skeleton.SAMPLE_RATE, Primitives.SIZE, Primitives.HOP
local STOP = 90 * HOP -- samples between the times at which paths are traced: about a quarter of a second
local FAR = 1e4 -- metres
local SILENT = 1e-7 -- of the loudest stop's energy

-- What a room with materials does to a source, in the form that a fitted room's `echoes` gives.
local function simulated(room)
  local shares, arrive = materials.of(room), synthesis.arrivals(materials.OCTAVES, RATE)
  local mirrors = ((shares:select(2, 1) * (1 - shares:select(2, 2))):clamp(1e-16):log() / 2):float()
  local air = materials.air(materials.OCTAVES, 20, 50):float() / 2
  return function(source, listener, with_late)
    local paths = room:trace(listener, { source = source, axial = false })
    local metres, late = paths.length:float():unsqueeze(2), nil
    if with_late then
      late = room:simulate(listener, { source = source, diffraction = false })
      late = late - room:simulate(listener, { source = source, diffraction = false, rays = 0, length = #late })
    end
    local log_gains = paths.bounces:matmul(mirrors) - metres * air - metres:log()
    return { paths = paths, arrivals = arrive(log_gains, paths.length * (RATE / room.speed_of_sound)), late = late }
  end
end

-- Each harmonic of one primitive as it sounds far away, scaled to 1 m: [channels, length].
local function far_field(self, index, length)
  local middles, k = self:grid()
  local order, reference = math.sqrt(self.coefficients:size(2)) - 1, Primitives.REFERENCE
  local filters = onda.spherical.hankel_ratio(order, k, FAR, reference, false):t():to "complex64" * FAR
  local spectra = self.coefficients[index]:t() * filters:index_select(1, onda.spherical.orders(order) + 1):unsqueeze(2)
  local frames = signal.irfft(spectra, SIZE) * (self.weights[index] * self.levels[index] / 2):unsqueeze(2)
  return signal.overlap_add(frames, middles - SIZE / 2, length)
end

-- The response [harmonics, channels, samples] of the reflected paths to each harmonic.
local function reflections(job, echoes, axes, head)
  local paths, arrivals = echoes.paths, echoes.arrivals
  local kept, responses = paths.bounces:sum(2):gt(0), {}
  local ears = job.encoder.filters(paths.arrival[kept]:matmul(head:t()):float())
  local filters = signal.fftconvolve(spatial.filters(arrivals.log_spectra[kept], arrivals.window):unsqueeze(2), ears)
  local delays, gains = arrivals.delays[kept], onda.spherical.harmonics(job.order,
    paths.exit[kept]:matmul(axes:t()):float())
  for c = 1, gains:size(2) do
    responses[c] = signal.overlap_add(filters:transpose(1, 2) * gains:narrow(2, c, 1), delays, delays:max():item()
      + filters:size(3))
  end
  return onda.stack(responses)
end

local function place(job, index, sample)
  local frame = math.min(math.max(math.floor((sample - job.primitives.first) / HOP) + 1, 1), #job.places)
  return job.primitives.positions[{ index, frame }]:tolist(), job.places[frame]:tolist(), frame
end

local function visit(job, index, sample, with_late)
  local source, listener, frame = place(job, index, sample)
  local name = ("in_room: at %.2f s, the "):format(sample / RATE)
  job.room:check_inside(source, name .. "primitive " .. job.primitives.names[index])
  job.room:check_inside(listener, name .. "listener")
  return job.echoes(source, listener, with_late), frame
end

-- Adds one primitive's reflections to `heard`, and gives at each stop whether the listener can see it.
local function add_reflections(job, index, sound, heard)
  local stops = math.ceil(sound:size(2) / STOP) + 1
  local pieces = sound:pad { STOP, stops * STOP - sound:size(2) }:unfold(2, 2 * STOP, STOP) * signal.window("hann",
    2 * STOP)
  local energies, visible = pieces:square():sum { 1, 3 }, {}
  for stop, energy in ipairs((energies / energies:max():clamp(1e-30)):tolist()) do
    local echoes, frame = visit(job, index, (stop - 1) * STOP)
    local orders = echoes.paths.bounces:sum(2)
    visible[stop] = orders:eq(0):any():item() and 1 or 0
    if energy > SILENT and orders:any():item() then
      local response = reflections(job, echoes, job.primitives.axes[{ index, frame }], job.heads[frame])
      local piece = signal.fftconvolve(pieces:narrow(2, stop, 1), response):sum(1)
      heard:add_(signal.overlap_add(piece:unsqueeze(2), { (stop - 2) * STOP }, heard:size(2)))
    end
  end
  return onda.interp(job.primitives:grid(), onda.arange(0, stops - 1) * STOP, onda.tensor(visible))
end

-- Harmonics are orthogonal, so each drives a late field of its own.
local function late_field(job, sound, late, length)
  local copies = #sound == 1 and late:unsqueeze(1) or onda.cat { late:unsqueeze(1), spatial.decorrelate(late,
    #sound - 1, RATE) }
  local heard = 0
  for c, n in ipairs(onda.spherical.orders(job.order):tolist()) do
    heard = heard + signal.fftconvolve(sound[c] / math.sqrt(2 * n + 1), job.encoder.diffuse(copies[c],
      RATE)):resize(length)
  end
  return heard
end

local function render(self, room, position, encoder, options)
  local job = { primitives = self, room = room.echoes and room.room or room, encoder = encoder or spatial.mono(),
    order = math.sqrt(self.coefficients:size(2)) - 1, places = self:meet("in_room", position) }
  if not onda.room.is_room(job.room) or job.room.sample_rate ~= RATE then
    check.fail("in_room: expected a room with materials or a fitted room, at %d Hz", RATE)
  end
  job.echoes = room.echoes and function(...) return room:echoes(...) end or simulated(room)
  job.heads = Primitives.heads(self.positions:mean(1) - job.places, options.facing)
  local late = visit(job, 1, self.length / 2, true).late
  local length = options.length or self.length + #late
  local heard, total, visible = onda.zeros(job.encoder.channels, length), 0, {}
  for index = 1, #self.names do
    local sound = far_field(self, index, self.length + SIZE)
    visible[index], total = add_reflections(job, index, sound, heard), total + sound
  end
  local direct = self:map(function(x) return x end)
  direct.weights = self.weights * onda.stack(visible)
  return heard + direct:listen(position, encoder, { facing = options.facing, length = length })
    + late_field(job, total, late, length)
end

--- What a listener hears of the primitives in a room, with its whole tail. Positions are the room's: see `move`.
---@param room Room|Scene one with materials, or a fitted one
---@param position number[]|fun(seconds: number): number[]
---@param encoder? Encoder as for `listen`
---@param options? { facing: number[], length: integer }
---@return Tensor [channels, samples]
---@usage local voice = onda.body.primitive(onda.randn(4800), { position = { 1, 1, 1.5 }, pattern = "cardioid" })
--- return voice:in_room(onda.models.diffrir.example(), { 3, 2, 1.5 }).shape
function Primitives:in_room(room, position, encoder, options)
  options = check.options("in_room", options, { facing = false, length = false })
  return onda.no_grad(render, self, type(room) == "table" and room or {}, position, encoder, options)
end

return Primitives
