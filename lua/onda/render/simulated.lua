--- The environment of a room that is described by its materials: image sources and edge diffraction for the early
--- sound, and rays for the rest. docs/simulation.md has the method.
---@package
local check = require "onda.check"
local description = require "onda.room.description"
local diffraction = require "onda.render.diffraction"
local echogram = require "onda.render.echogram"
local internal = require("onda.native").internal
local materials = require "onda.room.materials"
local memo = require "onda.internal.memo"
local onda = require "onda"
local propagation = require "onda.render.propagation"
local rays = require "onda.render.rays"
local synthesis = require "onda.render.synthesis"
local tail = require "onda.render.tail"
local values = require "onda.internal.values"

---@class SimulatedRoom: Environment
---@field room Room|table with the fields that it keeps to itself
---@field options table
---@field vertices Tensor [V, 3]
---@field kinds Tensor [S], each surface's material
---@field reflection Tensor [M, octaves], or [M, 1] where no material changes with frequency
---@field scattering Tensor likewise
---@field hertz number[] the frequencies at which paths have gains
---@field air fun(hertz: Tensor|number[]): Tensor the log of the energy that a metre takes
---@field airless boolean
---@field rays_given boolean
---@field by_hertz table<number[], Losses>
local Simulated = {}
Simulated.__index = Simulated

-- Surfaces past which a mesh is taken for a scan. The theory of diffraction is of long edges, and on facets of 4 cm it
-- raises C50 by 5 dB.
local SCAN = 20000

--- Part of the key of every cached response. Raise it with any change to what a simulation gives.
Simulated.METHOD = 3

Simulated.OPTIONS = { length = false, rays = 10000, bounces = 1000, max_order = false, diffraction = true, air = false,
  seed = 1, share = true, rays_to = false }

local BINS_A_SECOND = 500
local LONGEST = 20 -- seconds, when the length is left to the decay
local SHAPE_SCALE = 4 -- metres that the noise of the tail moves for each metre that a wall does
local FAINTEST = 1e-16 -- of the energy that a surface mirrors

-- Octaves, and closer steps from where the absorption of air bends the spectrum.
---@param rate number
---@return number[]
local function path_frequencies(rate)
  local hertz = { unpack(propagation.HERTZ) }
  while hertz[#hertz] < rate / 2 do
    hertz[#hertz + 1] = hertz[#hertz] * 1.5 ^ 0.5
  end
  return hertz
end

---@param caller string
---@param room Room
---@param given table?
---@return SimulatedRoom
function Simulated.new(caller, room, given)
  local options, variable = check.options(caller, given, Simulated.OPTIONS), room:variables()
  options.length = options.length and check.count(caller, "length", options.length)
  options.max_order = description.order(options.max_order or room.max_order, caller .. ": max_order")
  check.count(caller, "rays", options.rays, 0)
  check.count(caller, "bounces", options.bounces, 0)
  check.count(caller, "seed", options.seed, -2 ^ 53)
  if options.rays_to then
    room:check_inside(options.rays_to, "rays_to")
  end
  local self = { room = room, options = options, rate = room.sample_rate, length = options.length or nil, notes = {},
    vertices = variable.vertices, speed = variable.speed_of_sound, hertz = path_frequencies(room.sample_rate),
    air = materials.air_of(caller, (given or {}).air), airless = (given or {}).air == false, by_hertz = {},
    rays_given = (given or {}).rays ~= nil }
  self.kinds, self.reflection, self.scattering = materials.of(room)
  self.per_metre = room.sample_rate / self.speed
  if options.diffraction and #room.surfaces > SCAN then
    options.diffraction = (given or {}).diffraction
    self.notes[1] = options.diffraction and "diffraction adds far too much sound where a mesh's edges are short"
      or ("diffraction is left out, since the mesh has over %d surfaces"):format(SCAN)
  end
  return setmetatable(self, Simulated)
end

---@param text string
function Simulated:note(text)
  for _, known in ipairs(self.notes) do
    if known:gsub("%d", "") == text:gsub("%d", "") then
      return
    end
  end
  self.notes[#self.notes + 1] = text
end

---@return Tensor
function Simulated:source()
  return self.room:source_position()
end

---@return Colour
function Simulated.colour()
  return synthesis.PLAIN
end

---@type fun(rate: number): Tensor
local high_pass = memo(function(rate) return onda.signal.biquad("highpass", { frequency = 10, sample_rate = rate }) end)

--- Removes, by a 10 Hz high-pass, the offset that dense echoes of one sign build up.
---@param sound Tensor [..., samples]
---@return Tensor
function Simulated:finish(sound)
  return onda.signal.sosfilt(sound, high_pass(self.rate))
end

--- The paths to one point before they become filters. What it lacks, it takes from its specular `paths`.
---@class Found
---@field paths Paths
---@field length Tensor
---@field exit Tensor
---@field arrival Tensor
---@field meetings Tensor [P, M]
---@field edges Tensor? [P, octaves], the gains of diffraction, or 1
---@package

---@param source Source
---@param listeners Tensor [N, 3]
---@return Found[]
function Simulated:search(source, listeners)
  local room, kinds, found, hertz = self.room, #self.reflection, {}, materials.OCTAVES
  local reach = self.length and (self.length + synthesis.LEAD) / self.per_metre:item() or math.huge
  local wedges = self.options.diffraction and not room.geometry.convex
    and internal.find_wedges(room.geometry:caster(), source.position, listeners)
  for i, paths in ipairs(room:specular_paths(source.position, listeners, self.options.max_order, reach)) do
    found[i] = setmetatable({ paths = paths, meetings = paths:count_by(self.kinds, kinds) }, { __index = paths })
    if wedges and #wedges[i] > 0 then
      self.normals = self.normals or room.geometry:planes(self.vertices)
      local edges = diffraction.terms(wedges[i], (paths --[[@as table]]).ends, self,
        onda.tensor(hertz, "float64") * (2 * math.pi / self.speed))
      local met = self.kinds[edges.faces]:pad { 2, 0 }:flatten():unsqueeze(2):eq(onda.arange(kinds))
      local four = onda.arange(0, #met - 1, 1, "float64") / 4
      for key, added in pairs { length = edges.length, exit = edges.exit, arrival = edges.arrival } do
        found[i][key] = onda.cat { found[i][key], added[four:floor() + 1] }
      end
      found[i].meetings = onda.cat { found[i].meetings, met }
      found[i].edges = edges.gains:flatten(1, 2):pad({ 0, 0, paths.count, 0 }, "constant", 1)
    end
  end
  return found
end

---@type fun(hertz: number[]): Tensor
local from_octaves = memo(function(hertz)
  return onda.signal.hat_basis(onda.log(materials.OCTAVES), onda.log(hertz))
end)

-- What does not depend on the path.
---@class Losses
---@field surfaces Tensor [M, B] or [M, 1], the log of the pressure that each material mirrors
---@field air Tensor? [B], nepers of pressure a metre
---@field shapes Tensor? [2, B], the log gains of a neper at every frequency and of a metre of air
---@package

---@param hertz number[] [B]
---@return Losses
function Simulated:losses_at(hertz)
  if not self.by_hertz[hertz] then
    local mirrored = self.reflection * (1 - self.scattering)
    mirrored = (values.with_gradient(mirrored:detach():clamp(FAINTEST), mirrored):log() / 2):float()
    local air = not self.airless and self.air(hertz):float() / 2 or nil
    self.by_hertz[hertz] = { surfaces = mirrored:size(2) == 1 and mirrored or mirrored:matmul(from_octaves(hertz)),
      air = air, shapes = air and onda.stack { onda.ones(#hertz), -air } }
  end
  return self.by_hertz[hertz]
end

---@param found Found
---@param source Source
---@param hertz number[]
---@param air Tensor? that of `losses_at`
---@return Tensor log_gains [P, #hertz], or [P, 1] where nothing changes with frequency
---@return Tensor? inverted [P]
function Simulated:log_gains(found, source, hertz, air)
  local radiation, inverted
  if source.pattern then
    radiation, inverted = propagation.signed_logs(propagation.radiated(source, found.exit, hertz))
  end
  if found.edges then
    local edges, turned = propagation.signed_logs(found.edges)
    radiation, inverted = edges:matmul(from_octaves(hertz)) + (radiation or 0), turned:ne(inverted or false)
  end
  return propagation.log_gains(found.meetings, self:losses_at(hertz).surfaces, radiation, found.length, air), inverted
end

--- Where only the air colours the paths, a filter is two numbers: a gain and a length.
---@param source Source
---@param listeners Tensor [N, 3]
---@return Propagation[]
function Simulated:propagate(source, listeners)
  local all, losses = self:search(source, listeners), self:losses_at(self.hertz)
  for _, found in ipairs(all --[[@as table[] ]]) do
    local plain = losses.surfaces:size(2) == 1 and not (source.pattern or found.edges)
    local log_gains, inverted = self:log_gains(found, source, self.hertz, not plain and losses.air or nil)
    local delays, shapes = found.length * self.per_metre, plain and losses.shapes or nil
    log_gains = shapes and onda.cat({ log_gains, found.length:float():unsqueeze(2) }, 2) or log_gains
    function found.arrivals(rows)
      return synthesis.arrivals(synthesis.rows(log_gains, rows), synthesis.rows(delays, rows), self.hertz, self.rate,
        inverted and synthesis.rows(inverted, rows), shapes)
    end
    found.sum = log_gains:size(2) == 1
      and function(length) return synthesis.sum_flat(log_gains, delays, length, inverted) end
  end
  return all
end

--- What the air leaves of each octave's energy after each of some times, as the mean over its thirds.
---@param seconds Tensor [bins]
---@return Tensor [octaves, bins]
function Simulated:air_in_octaves(seconds)
  local thirds = 2 ^ (onda.arange(-1, 1, 1, "float64") / 3)
  local losses = self.air(onda.tensor(materials.OCTAVES, "float64"):unsqueeze(2) * thirds) * self.speed
  return (thirds / thirds:sum()):matmul((-losses:unsqueeze(3) * seconds):exp())
end

--- The rays' energy in bins of some seconds, and the samples until its slowest octave has fallen by 60 dB and the last
--- path has rung out, unless the length is given.
---@param source Source
---@param listeners Tensor [N, 3]
---@param found { length: Tensor }[]
---@param bins { width: number, directional: boolean, rays: integer }
---@return Tensor? energy, integer length
function Simulated:follow_rays(source, listeners, found, bins)
  local count = math.ceil((self.length and self.length / self.rate or LONGEST) / bins.width - 1e-9)
  local common = self.options.rays_to and values.tensor(self.options.rays_to):reshape(1, 3)
  local energy = bins.rays > 0 and rays.trace(self, source, common or listeners, bins.rays,
    { count = count, per_metre = 1 / (self.speed * bins.width), directional = bins.directional })
    :expand(#listeners, -1, -1) or nil
  if self.length then
    return energy, self.length
  end
  local seconds = 0
  if energy then
    local air = onda.no_grad(self.air_in_octaves, self, (onda.arange(energy:size(3)) - 0.5) * bins.width)
    local to_come = (energy:detach():narrow(2, 1, #air) * air):flip(3):cumsum(3)
    seconds = to_come:gt(1e-6 * to_come:narrow(3, -1, 1)):sum(3):max():item() * bins.width
  end
  for _, one in ipairs(found) do
    seconds = math.max(seconds, #one.length > 0 and one.length:max():item() / self.speed:item() or 0)
  end
  return energy, math.ceil((seconds + 0.05) * self.rate)
end

---@type fun(count: integer): Tensor
local shape_weights = memo(function(count)
  local weights = (onda.arange(1, 9 * count, 1, "float64"):square() * 0.7548):sin():reshape(3, -1)
  return weights * (SHAPE_SCALE / math.sqrt(count / 3))
end)

-- A point that moves in its own way with each vertex, so that rooms of other shapes have other tails.
---@param vertices Tensor
---@return Tensor [3]
local function shape_point(vertices)
  return shape_weights(#vertices):matmul((vertices - vertices:mean(1)):flatten())
end

---@param source Source
---@param capsules Capsule[]
---@param found Propagation[]
---@return Tensor[] tails, integer length
function Simulated:tails(source, capsules, found)
  local listeners, starts, hop = {}, {}, math.ceil(self.rate / BINS_A_SECOND)
  for i, capsule in ipairs(capsules) do
    listeners[i], starts[i] = capsule.position, capsule.start or capsule.position
  end
  local positions = onda.stack(listeners)
  local energy, length = self:follow_rays(source, positions, found, { width = hop / self.rate, directional = true,
    rays = not self.rays_given and rays.enough(self, source, self.options.rays) or self.options.rays })
  if not energy then
    return {}, length
  end
  local centre = self.vertices:mean(1)
  local field = { seed = self.options.seed, rate = self.rate, hop = hop, length = length,
    flat = self.reflection:size(2) == 1 and not source.pattern,
    others = onda.stack { (source.start or source.position) - centre, shape_point(self.vertices) } * self.per_metre,
    air = not self.airless and function(hertz) return self.air(hertz) * (self.speed / 2) end or nil }
  return tail.synthesize(field, capsules, energy, (onda.stack(starts) - centre) * self.per_metre,
    (positions - source.position):norm { dim = 2 } * self.per_metre), length
end

Simulated.echograms = echogram.simulated

return Simulated
