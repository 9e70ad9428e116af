--- A room's surfaces as tensors, and what the engine builds from them once and keeps.
---@package
local internal = require("onda.native").internal
local onda = require "onda"
local polygon = require "onda.internal.polygon"

---@class Geometry
---@field vertices Tensor float64 [V, 3], one polygon after another
---@field counts Tensor int64 [S]
---@field owners Tensor int64 [V], the surface of each vertex
---@field scene Tensor the engine's handle
---@field surfaces table[]
---@field casters table<string, Tensor>
---@field convex { areas: Tensor, volume: number, free_path: number }? for a closed convex room whose faces are one
--- surface each: its surfaces' normals times their areas [S, 3], its volume and its mean free path
---@field enclosing boolean?
local Geometry = {}
Geometry.__index = Geometry

--- For items that are stored one run after another: the run of each item, from the number of items before each run.
---@param starts Tensor int64 [runs + 1]
---@return Tensor int64 [items]
function Geometry.owners_of(starts)
  local total = starts[-1]:item()
  return onda.zeros({ total + 1 }, "int64"):index_add(1, starts + 1, 1):cumsum():resize(total)
end

---@param surfaces { vertices: number[][] }[]
---@return Geometry
function Geometry.new(surfaces)
  local vertices, counts = {}, {}
  for i, surface in ipairs(surfaces) do
    counts[i] = #surface.vertices
    for _, vertex in ipairs(surface.vertices) do
      vertices[#vertices + 1] = vertex
    end
  end
  local self = { surfaces = surfaces, vertices = onda.tensor(vertices, "float64"), casters = {} }
  self.counts = onda.tensor(counts, "int64")
  self.owners = Geometry.owners_of(self.counts:cumsum():pad { 1, 0 })
  self.scene = internal.scene(self.vertices, self.counts)
  local areas, volume, area = internal.measure_convex(self.scene)
  self.convex = areas and { areas = areas, volume = volume, free_path = 4 * volume / area }
  return setmetatable(self, Geometry)
end

--- The engine's handle for fast rays. It holds the kernels of one instruction set.
---@return Tensor
function Geometry:caster()
  local isa = onda.isa()
  if not self.casters[isa] then
    local rows, before = {}, 0
    for i, surface in ipairs(self.surfaces) do
      for _, corners in ipairs(polygon.triangles(surface.vertices)) do
        rows[#rows + 1] = { before + corners[1], before + corners[2], before + corners[3], i }
      end
      before = before + #surface.vertices
    end
    self.casters[isa] = internal.caster(self.scene, onda.tensor(rows, "int64"))
  end
  return self.casters[isa]
end

--- Each surface's plane, with gradients to the vertices.
---@param vertices Tensor [V, 3]
---@return Tensor normals [S, 3], by the right-hand rule
---@return Tensor offsets [S], each normal's product with the points of its plane
function Geometry:planes(vertices)
  local function by_surface(x) return onda.zeros({ #self.counts, 3 }, "float64"):index_add(1, self.owners, x) end
  local ends, places = self.counts:cumsum(), onda.arange(1, #vertices, 1, "int64")
  local following = onda.where(places:eq(ends[self.owners]), (ends - self.counts)[self.owners], places) + 1
  local centres = by_surface(vertices) / self.counts:unsqueeze(2)
  local spokes = vertices - centres[self.owners]
  local areas = by_surface(spokes:cross(spokes[following]))
  local normals = areas / areas:norm { dim = 2, keepdim = true }
  return normals, normals:dot(centres)
end

---@param position number[]
---@return boolean inside, number open, integer nearest_surface, number distance
function Geometry:locate(position)
  return internal.locate(self.scene, position)
end

--- Whether the surfaces shut in some space, as a bare floor with a few panels does not.
---@return boolean
function Geometry:encloses()
  if self.enclosing == nil then
    local lower, upper = self.vertices:amin(1), self.vertices:amax(1)
    self.enclosing = false
    for cell = 0, 124 do
      local shares = ((cell / onda.tensor({ 1, 5, 25 }, "float64")):floor() % 5 + 0.5) / 5
      self.enclosing = self.enclosing or select(2, self:locate(lower:lerp(upper, shares):tolist())) < 0.25
    end
  end
  return self.enclosing
end

--- How each vertex moves as some surfaces move by a metre along their normals. A corner that other surfaces share stays
--- on their planes, and takes their corners with it. Where four or more planes forbid that, the chosen ones move alone.
---@param chosen Tensor bool [S]
---@return Tensor [V, 3]
function Geometry:motion(chosen)
  local normals, moving = self:planes(self.vertices)[self.owners], chosen[self.owners]
  local alone = normals * moving:unsqueeze(2)
  local motion = alone:clone()
  for _, vertex in ipairs(moving:nonzero():flatten():tolist()) do
    local shared = (self.vertices - self.vertices[vertex]):abs():amax(2):lt(1e-6)
    local wanted = moving[shared]:double()
    local step = onda.linalg.lstsq(normals[shared], wanted, { rtol = 1e-6 })
    if not normals[shared]:matmul(step):allclose(wanted, { atol = 1e-6 }) then
      return alone
    end
    motion[shared] = step
  end
  return motion
end

--- Whether no surface has corners of the room on both of its sides. A room of very many surfaces is taken not to be.
---@param vertices Tensor [V, 3]
---@return boolean
function Geometry:is_convex(vertices)
  if #vertices > 2000 then
    return false
  end
  local normals, distances = self:planes(vertices:detach())
  local sides = vertices:detach():matmul(normals:t()) - distances
  return not (sides:amax(1):gt(1e-3):float() * sides:amin(1):lt(-1e-3):float()):any():item()
end

return Geometry
