--- The paths that `Room:trace` finds.
local Geometry = require "onda.room.geometry"
local check = require "onda.check"
local description = require "onda.room.description"
local lazy = require "onda.internal.lazy"
local onda = require "onda"
local polygon = require "onda.internal.polygon"
local values = require "onda.internal.values"

local SHOWN = 6 -- paths in a summary

--- The P specular paths from a source to a listener among a room's S surfaces, shortest first. Their lengths and
--- directions have gradients to both ends and to the surfaces. The tensors [P, S] are made when first read.
---@class Paths
---@field count integer P, which may be 0
---@field length Tensor float64 [P], metres
---@field exit Tensor float64 [P, 3], the unit direction in which each path leaves the source
---@field arrival Tensor float64 [P, 3], the unit direction from the listener towards where the sound comes from
---@field orders Tensor float32 [P], the number of reflections
---@field bounces Tensor float32 [P, S], the reflections from each surface
---@field crossings Tensor? float32 [P, S], the passages through each surface; only with transmission
---@field stretch Tensor float64 [P, S], d length / d offset as a surface moves along its row of `room:normals()`
---@field room Room
---@field source number[]
---@field listener number[]
---@field ends { source: Tensor, listener: Tensor } the same two, with their gradients
local Paths = {}
Paths.__index = Paths

-- For each path, the sums of a value at each of its steps, by the column of the step's surface.
local function by_column(paths, columns, count, amounts)
  local cells = (paths.owners - 1) * count + (columns and columns[paths.steps:abs()] or paths.steps:abs())
  return onda.zeros({ paths.count * count }, amounts.dtype):index_add(1, cells, amounts):reshape(paths.count, count)
end

local function by_path(paths, amounts)
  return onda.zeros({ paths.count }, amounts.dtype):index_add(1, paths.owners, amounts)
end

local DERIVED = {
  owners = function(paths) return Geometry.owners_of(paths.starts) end,
  orders = function(paths) return by_path(paths, paths.steps:gt(0):float()) end,
  bounces = function(paths) return paths:count_by(nil, #paths.room.surfaces) end,
  stretch = function(paths) return by_column(paths, nil, #paths.room.surfaces, paths.slopes) end,
  crossings = function(paths)
    return paths.transmission and by_column(paths, nil, #paths.room.surfaces, paths.steps:lt(0):float()) or nil
  end,
}

local Lazy = lazy(DERIVED, Paths)

-- The engine's search has no gradients, so the lengths and the directions are found again by mirroring the source.
local function differentiate(paths, normals, offsets)
  local image, mirrors = paths.ends.source:expand(paths.count, 3), {}
  normals, offsets = normals:pad { 0, 0, 1, 0 }, offsets:pad { 1, 0 }
  for i, rows in ipairs(paths:reflections()) do
    mirrors[i] = normals[rows]
    image = image - 2 * (image:dot(mirrors[i]) - offsets[rows]):unsqueeze(2) * mirrors[i]
  end
  local line = image - paths.ends.listener
  local length = line:norm { dim = 2 }
  local arrival = line / length:unsqueeze(2)
  local exit = -arrival
  for i = #mirrors, 1, -1 do
    exit = exit - 2 * exit:dot(mirrors[i]):unsqueeze(2) * mirrors[i]
  end
  for key, formula in pairs { length = length, arrival = arrival, exit = exit } do
    paths[key] = values.with_gradient(paths[key], formula)
  end
end

--- Completes what the engine found. `planes` are given where the paths need gradients.
---@package
function Paths.new(found, room, ends, planes)
  found.count, found.room, found.ends = #found.length, room, ends
  found.source, found.listener = ends.source:tolist(), ends.listener:tolist()
  setmetatable(found, Lazy)
  if planes then
    differentiate(found, unpack(planes))
  end
  return found
end

--- How often each path reflects from the surfaces of each kind: [P, count]. `kinds` [S] numbers them from 1.
---@package
function Paths:count_by(kinds, count)
  return by_column(self, kinds, count, self.steps:gt(0):float())
end

--- The sum of the numbers of each path's reflecting surfaces, which names a path of order 0 or 1.
---@package
function Paths:mirror_sums()
  return by_path(self, self.steps:clamp(0))
end

--- For each step in turn, one more than the surface that each path reflects from there, or 1 for none.
---@package
function Paths:reflections()
  local before, last, list = self.starts:resize(self.count), self.starts:roll(-1):resize(self.count), {}
  for step = 1, self.count > 0 and (last - before):max():item() or 0 do
    list[step] = onda.where(last:ge(before + step), self.steps[onda.minimum(before + step, #self.steps)]:clamp(0), 0)
      + 1
  end
  return list
end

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

function Lazy.__tostring(self)
  local lines = { ("%s from %s to %s"):format(description.count_text(self.count, "path"),
    description.position_text(self.source), description.position_text(self.listener)) }
  for i = 1, math.min(self.count, SHOWN) do
    local length = self.length[i]:item()
    lines[i + 1] = ("%8.3f m %7.2f ms  %s"):format(length, 1000 * length / self.room.speed_of_sound, self:route(i))
  end
  if self.count > SHOWN then
    lines[#lines + 1] = ("  and %d more, up to %.3f m and order %d"):format(self.count - SHOWN,
      self.length[-1]:item(), self.orders:max():item())
  end
  return table.concat(lines, "\n")
end

return Paths
