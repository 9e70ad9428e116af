--- The paths that `Room:trace` finds.
local check = require "onda.check"
local description = require "onda.room.description"
local polygon = require "onda.room.polygon"

local SHOWN = 6 -- paths in a summary

--- The P specular paths from a source to a listener among a room's S surfaces, shortest first.
---@class Paths
---@field count integer P, which may be 0
---@field length Tensor float64 [P], metres
---@field exit Tensor float64 [P, 3], the unit direction in which each path leaves the source
---@field arrival Tensor float64 [P, 3], the unit direction from the listener towards where the sound comes from
---@field bounces Tensor float32 [P, S], the reflections from each surface
---@field crossings Tensor? float32 [P, S], the passages through each surface; only with transmission
---@field stretch Tensor float64 [P, S], d length / d offset as a surface moves along its row of `room:normals()`
---@field room Room
---@field source number[]
---@field listener number[]
local Paths = {}
Paths.__index = Paths

-- The surfaces of one path by number, negative where it passes through.
local function steps(paths, caller, index)
  if type(index) ~= "number" or index % 1 ~= 0 or index == 0 or math.abs(index) > paths.count then
    check.fail("%s: there is no path %s among %d; they count from 1", caller, tostring(index), paths.count)
  end
  index = index < 0 and paths.count + 1 + index or index
  local before, last = paths.starts[index]:item(), paths.starts[index + 1]:item()
  return last > before and paths.steps[{ { before + 1, last } }]:tolist() or {}
end

--- The names of the surfaces that a path reflects from, in order from the source, and of those that it passes through.
---@param index integer from 1, or negative from the end
---@return string[] reflecting, string[] crossed
---@usage local room = onda.room.new { box = { 5, 4, 3 }, source = { 1, 1, 1 } }
--- return room:trace { 3, 2, 1.5 }:surfaces(10)
function Paths:surfaces(index)
  local reflecting, crossed = {}, {}
  for _, step in ipairs(steps(self, "surfaces", index)) do
    table.insert(step > 0 and reflecting or crossed, self.room.surfaces[math.abs(step)].name)
  end
  return reflecting, crossed
end

--- The corners of a path: the source, each point of reflection, and the listener.
---@param index integer from 1, or negative from the end
---@return number[][] points each {x, y, z}
---@usage local room = onda.room.new { box = { 5, 4, 3 }, source = { 1, 1, 1 } }
--- return room:trace { 3, 2, 1.5 }:points(2)
function Paths:points(index)
  local listed, points = steps(self, "points", index), { { unpack(self.source) } }
  local direction = self.exit[index]:tolist()
  for _, step in ipairs(listed) do
    if step > 0 then
      local vertices, from = self.room.surfaces[step].vertices, points[#points]
      local normal = polygon.normal(vertices)
      local slope = polygon.dot(normal, direction)
      local height = polygon.dot(normal, polygon.step(from, -1, polygon.centre(vertices)))
      -- A path that runs along a surface touches it all the way.
      points[#points + 1] = polygon.step(from, math.abs(slope) > 1e-9 and -height / slope or 0, direction)
      direction = polygon.step(direction, -2 * slope, normal)
    end
  end
  points[#points + 1] = { unpack(self.listener) }
  return points
end

--- A path in words, such as "floor, through screen, x1", or "direct".
---@param index integer from 1, or negative from the end
---@return string
---@usage local room = onda.room.new { box = { 5, 4, 3 }, source = { 1, 1, 1 } }
--- return room:trace { 3, 2, 1.5 }:route(-1)
function Paths:route(index)
  local words = {}
  for i, step in ipairs(steps(self, "route", index)) do
    words[i] = (step < 0 and "through " or "") .. self.room.surfaces[math.abs(step)].name
  end
  return #words > 0 and table.concat(words, ", ") or "direct"
end

function Paths:__tostring()
  local lines = { ("%s from %s to %s"):format(description.count_text(self.count, "path"),
    description.position_text(self.source), description.position_text(self.listener)) }
  for i = 1, math.min(self.count, SHOWN) do
    local length = self.length[i]:item()
    lines[i + 1] = ("%8.3f m %7.2f ms  %s"):format(length, 1000 * length / self.room.speed_of_sound, self:route(i))
  end
  if self.count > SHOWN then
    lines[#lines + 1] = ("  and %d more, up to %.3f m and order %d"):format(self.count - SHOWN,
      self.length[-1]:item(), self.bounces:sum(2):max():item())
  end
  return table.concat(lines, "\n")
end

return Paths
