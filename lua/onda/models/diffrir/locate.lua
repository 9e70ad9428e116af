--- Finding the source from the times at which its sound arrives (Wang et al. 2024, appendix E.1).
---@package
local onda = require "onda"

local WIDE = { dtype = "float64" }
local STEPS = 60
local FLAT = 0.05 -- metres of spread under which microphones count as lying in a plane

-- Minimises the summed absolute error of the distances by reweighted least squares, from several starts at once.
local function descend(positions, distances, starts, lower, upper)
  local at, errors = starts, nil
  for _ = 1, STEPS do
    local offsets = at:unsqueeze(2) - positions
    local lengths = offsets:norm { dim = 3, keepdim = true }:clamp(1e-6)
    errors = distances:unsqueeze(2) - lengths
    local slopes = offsets / lengths
    local weighted = (slopes / errors:abs():clamp(1e-3)):t()
    local step = onda.solve(weighted:matmul(slopes) + onda.eye(3, WIDE), weighted:matmul(errors))
    at = (at + step:squeeze(3)):clamp(lower, upper)
  end
  return at, errors:abs():mean { 2, 3 }
end

-- The direction in which the positions spread least, and their deviation along it.
local function thinnest(positions)
  local centred = positions - positions:mean(1)
  local covariance = centred:t():matmul(centred) / #positions + 1e-9 * onda.eye(3, WIDE)
  local direction = onda.tensor({ 0.3, 0.5, 0.8 }, WIDE)
  for _ = 1, 30 do
    direction = onda.solve(covariance, direction)
    direction = direction / direction:norm()
  end
  return direction, centred:matmul(direction):square():mean():sqrt():item()
end

--- The source's position, and warnings about how far to trust it.
---@param room Room
---@param points Point[]
---@return number[] source, string[] warnings
return function(room, points)
  if #points < 3 then
    onda.fail("%s: finding the source takes at least 3 training measurements, not %d: add \"source\"", room.name,
      #points)
  end
  local positions, distances = {}, {}
  for i, point in ipairs(points) do
    positions[i] = point.position
    distances[i] = (onda.acoustics.onset(point.read(), 0.25) - 1) / room.sample_rate * room.speed_of_sound
  end
  positions = onda.tensor(positions, WIDE)
  local lower, upper = room:bounds()
  local starts = onda.lerp(lower, upper, 0.5 + 0.35 * onda.spherical.lattice(16):double())
  local found, errors = descend(positions, onda.tensor(distances, WIDE), starts, lower, upper)

  local source, misfit
  for _, index in ipairs(errors:argsort():tolist()) do
    if not source and room:contains(found[index]) then
      source, misfit = found[index]:tolist(), errors[index]:item()
    end
  end
  if not source then
    onda.fail("%s: the arrival times point to no place inside the room: add \"source\"", room.name)
  end
  local warnings, normal, spread = {}, thinnest(positions)
  if spread < FLAT then
    warnings[1] =
      ("the microphones are coplanar, which leaves the source's %s uncertain: add \"source\" if you know it")
      :format(math.abs(normal[3]:item()) > 0.9 and "height" or "distance from their plane")
  end
  if misfit > 0.15 then
    warnings[#warnings + 1] = ("the arrival times miss the best source position by %.2f m on average: check the "
      .. "positions, and that the recordings start at the moment of emission"):format(misfit)
  end
  return source, warnings
end
