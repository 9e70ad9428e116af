--- The energy that rays bring to each listener of a simulated room, with gradients.
---@package
local internal = require("onda.native").internal
local materials = require "onda.room.materials"
local onda = require "onda"
local propagation = require "onda.render.propagation"
local terminal = require "onda.internal.terminal"
local values = require "onda.internal.values"

local rays = {}

-- The receiver sphere's radius, over the mean distance from the source to the surfaces. In a concert hall, half of this
-- doubles the noise in C50, and one and a half times it biases C50 by 0.2 dB.
local RADIUS = 0.2
-- In a convex room it is over the mean free path. Nothing there is hidden, and in shoeboxes from a small room to a hall
-- so large a sphere biases C50 by less than 0.2 dB.
local CONVEX_RADIUS = 0.4

local LOST = 0.01 -- the share of the energy that may go missing without a note

-- The rays differentiate logarithms, so a share that needs a gradient is kept this far from 0, and scattering from 1.
local LEAST_SHARE = 1e-6

-- The source's power is sampled in cells of equal area.
local ROWS, COLUMNS = 32, 64
local CELLS = onda.spherical.direction((onda.arange(1, COLUMNS, 1, "float64") - 0.5) * (2 * math.pi / COLUMNS),
  ((onda.arange(1, ROWS, 1, "float64") - 0.5) * (2 / ROWS) - 1):asin():unsqueeze(2)):flatten(1, 2)

---@param shares Tensor
---@param highest number
---@return Tensor
local function off_the_ends(shares, highest)
  return values.tracked(shares) and values.with_gradient(shares:clamp(LEAST_SHARE, highest), shares) or shares
end

---@param source Source
---@return Tensor? [ROWS, COLUMNS, octaves], for a source with a pattern
local function emission(source)
  return source.pattern and (propagation.radiated(source, CELLS, materials.OCTAVES):square() + LEAST_SHARE)
    :expand(-1, #materials.OCTAVES):reshape(ROWS, COLUMNS, -1)
end

local FEWEST = 512
local WAYS = onda.spherical.lattice(64):double()
-- T30 ends 35 dB down, which a ray reaches after about so many reflections.
local NEPERS, REFLECTIONS = 8, 30

-- How unequal the energies of the rays become, in the worst octave: the variance of their logarithm. A mirrored ray
-- keeps its own rate of decay until it is scattered.
---@param room SimulatedRoom
---@return number
local function spread_of(room)
  local convex = room.room.geometry.convex
  local hits = WAYS:matmul(convex.areas:t()):abs()
  local rates = hits:matmul(1e-6 - room.reflection:detach():clamp(0.01):log()[room.kinds])
  local areas = hits:sum(1)
  local scatterings = areas:matmul(room.scattering:detach()[room.kinds]) * (REFLECTIONS / areas:sum():item()) + 1e-3
  local memory = 2 * (scatterings + (-scatterings):expm1()) / scatterings:square()
  return NEPERS ^ 2 * (memory * rates:var(1) / rates:mean(1):square()):max():item()
end

--- The rays that a waveform needs. Its tail is noise, so its T30 varies from seed to seed whatever the rays. In a
--- convex room, this many add about half as much variance again in the octave at 1 kHz. The formula is a fit to
--- simulations of random shoeboxes. It is rounded to a power of 2, so that a small change seldom changes the rays.
---@param room SimulatedRoom
---@param source Source
---@param most integer the limit, which any other room gets
---@return integer
function rays.enough(room, source, most)
  local convex = room.room.geometry.convex
  if not convex then
    return most
  end
  local power = onda.no_grad(emission, source)
  local crossing = math.pi * CONVEX_RADIUS ^ 2 * convex.free_path ^ 3 / convex.volume -- a leg's chance of the sphere
  local focus = power and (power:square():mean { 1, 2 } / power:mean { 1, 2 }:square()):max():item() or 1
  local count = 0.15 * convex.free_path * math.exp(1.5 * math.sqrt(spread_of(room))) / crossing ^ 2.7 * focus
  return math.min(math.max(2 ^ math.floor(math.log(count, 2) + 0.5), FEWEST), most)
end

local PARTIAL = "the room is not convex, and the rays' gradient to a position or a surface leaves out "
  .. "moving shadows, so it can be far off: see docs/rendering.md"
local warned = false

--- The ranks share the rays, unless a gradient is needed: then each follows them all.
---@param room SimulatedRoom
---@param source Source
---@param listeners Tensor [N, 3]
---@param count integer rays
---@param bins { count: integer, per_metre: Tensor, directional: boolean }
---@return Tensor energy [N, 8 or 16, bins], which ends with the last ray: see `tail.synthesize`
function rays.trace(room, source, listeners, count, bins)
  local options, parallel, geometry = room.options, onda.parallel, room.room.geometry
  local shares = onda.stack({ off_the_ends(room.reflection, 1), off_the_ends(room.scattering, 1 - LEAST_SHARE) }, 2)
    :expand(-1, -1, #materials.OCTAVES)
  local power = emission(source)
  local shared = options.share and parallel.size() > 1
    and not values.tracked(shares, power, source.position, listeners, bins.per_metre, room.vertices)
  local energy, escaped, unspent = internal.trace_rays(geometry:caster(), shares, power, source.position,
    listeners, bins.per_metre, room.vertices, room.kinds, { count, shared and parallel.rank() - 1 or 0,
      shared and parallel.size() or 1, options.bounces, options.max_order, options.seed, bins.count },
    geometry.convex and CONVEX_RADIUS or RADIUS, bins.directional)
  energy = energy:transpose(2, 3)
  if shared then
    escaped, unspent = unpack(parallel.sum(onda.tensor({ escaped, unspent }, "float64")):tolist())
    energy = parallel.sum(energy:resize(math.max(unpack(parallel.gather(energy:size(3))))))
  end
  if not geometry.convex and values.tracked(source.position, listeners, room.vertices)
    and not geometry:is_convex(room.vertices) then
    room:note(PARTIAL)
    if not warned then
      warned = true
      terminal.warn("%s", PARTIAL)
    end
  end
  local emitted = power and power:mean():item() or 1
  if escaped > LOST * emitted then
    room:note(("%.0f%% of the sound leaves through holes"):format(100 * escaped / emitted))
  end
  if unspent > 1e-4 * emitted then
    room:note(("rays end after %d bounces, only %.0f dB down: allow more"):format(options.bounces,
      -10 * math.log10(unspent / emitted)))
  end
  return energy
end

return rays
