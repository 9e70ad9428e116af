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
-- In a convex room it is over the mean free path, and grows after the first few reflections. Nothing there is hidden,
-- and in shoeboxes from a small room to a hall these spheres bias C50 by less than 0.2 dB.
local CONVEX_RADIUS, LATE_RADIUS = 0.4, 0.8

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

local WAYS = onda.spherical.lattice(64):double()
local NEPERS = 8 -- of energy, which is where T30 ends
local T30_ERROR = 3 -- per cent: the standard deviation that the tail's own noise gives in the octave at 1 kHz
local CROSSINGS = 50 -- of the receiver sphere between two reflections, which keeps the error of C50 near 0.2 dB

-- The variance of T30, in per cent, that one ray would give in the worst octave. A mirrored ray keeps its own rate of
-- decay until it is scattered, so where the rates differ by direction, a few rays soon carry all the energy. The
-- formula is a fit to simulations of 330 random shoeboxes, and its root is within a factor of 2 for nine in ten.
---@param room SimulatedRoom
---@param crossing number a leg's chance of crossing the receiver sphere, which is small in a long room
---@return number
local function variance_of_t30(room, crossing)
  local hits = WAYS:matmul(room.room.geometry.convex.areas:t()):abs()
  hits = hits / hits:sum(2):mean() -- [ways, surfaces], in each mean free path
  local losses = hits:matmul(1e-6 - room.reflection:detach():clamp(0.01):log()[room.kinds])
  local loss = losses:mean(1)
  local reflections = NEPERS / loss
  local scatterings = reflections * hits:mean(1):matmul(room.scattering:detach()[room.kinds])
  local spread = losses:var(1) / loss:square() / (reflections * (1 + scatterings)) ^ 0.73
  return 6.5e4 * spread:max():item() / crossing ^ 1.9
end

--- The rays that a waveform in a convex room needs, so that they add no more to the error of its T30 than its noise
--- does. The count is rounded to a power of 2, so that a small change of the room seldom changes the rays.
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
  local focus = power and (power:square():mean { 1, 2 } / power:mean { 1, 2 }:square()):max():item() or 1
  local crossing = math.pi * CONVEX_RADIUS ^ 2 * convex.free_path ^ 3 / convex.volume
  local count = focus * math.max(variance_of_t30(room, crossing) / T30_ERROR ^ 2, CROSSINGS / crossing)
  return math.min(2 ^ math.floor(math.log(count, 2) + 0.5), most)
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
    geometry.convex and CONVEX_RADIUS or RADIUS, geometry.convex and LATE_RADIUS or 0, bins.directional)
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
