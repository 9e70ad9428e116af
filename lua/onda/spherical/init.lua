--- Functions on the sphere. Axes are right-handed: x front, y left and z up.
local check = require "onda.check"
local onda = require "onda"

local spherical = require("onda.native").spherical

--- Unit vectors spread evenly by the Fibonacci spiral, from +y to -y.
---@param count integer at least 2
---@return Tensor [count, 3]
---@usage onda.spherical.lattice(4)
function spherical.lattice(count)
  local y = onda.linspace(1, -1, check.count("lattice", "count", count, 2), "float64")
  local turn, ring = onda.arange(0, count - 1, 1, "float64") * (math.pi * (5 ^ 0.5 - 1)), (1 - y * y):clamp(0):sqrt()
  return onda.stack({ ring * turn:cos(), y, ring * turn:sin() }, 2):float()
end

--- Unit vectors from angles, which broadcast.
---@param azimuth Tensor|number radians from +x towards +y
---@param elevation Tensor|number radians above the horizontal
---@return Tensor [..., 3]
---@usage onda.spherical.direction(onda.tensor { 0, math.pi / 2 }, 0)
function spherical.direction(azimuth, elevation)
  local x, y = onda.cos(azimuth) * onda.cos(elevation), onda.sin(azimuth) * onda.cos(elevation)
  return onda.stack({ x, y, onda.sin(elevation):expand(x.shape) }, -1)
end

--- The front, left and up axes of an upright head, as the rows of a matrix. `directions:matmul(frame:t())` gives
--- directions as that head hears them.
---@param facing number[]|Tensor {x, y, z}, of any length
---@return Tensor [3, 3]
---@usage onda.spherical.frame { 0, 1, 0 }
function spherical.frame(facing)
  local front = onda.tensor(facing, "float64")
  local length = check.shape(front) == "[3]" and front:norm():item()
  if not (length and length > 0 and length < math.huge) then
    check.fail "the facing must be a direction {x, y, z} that is not zero"
  end
  front = front / length
  local left = onda.cross({ 0, 0, 1 }, front)
  left = left:norm():item() > 1e-9 and left / left:norm() or onda.tensor({ 0, 1, 0 }, "float64")
  return onda.stack { front, left, front:cross(left) }:float()
end

return spherical
