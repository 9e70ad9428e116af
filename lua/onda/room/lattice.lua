--- The specular paths in an empty shoebox, in closed form (Allen and Berkley 1979). Its image sources lie on a lattice,
--- and every one of them is heard, so there is nothing to search for.
---@package
local memo = require "onda.internal.memo"
local onda = require "onda"

local lattice = {}

local MOST_CELLS = 4e6 -- of the block that holds the images. Past it, the search says whether the order is too high.

--- What does not depend on the box's sides or on any position. Image p lies at `sides * cells + source * signs`.
---@class Images
---@field cells Tensor float64 [3, P]
---@field signs Tensor float64 [3, P]
---@field bounces Tensor float32 [P, 6], from each wall in the order of `description.walls`
---@package

-- The images up to an order, no more than some mirrorings along each axis.
---@type fun(order: integer, extents: integer[]): Images
local images_of = memo(function(order, extents)
  local shape, axes = { 2 * extents[1] + 1, 2 * extents[2] + 1, 2 * extents[3] + 1 }, {}
  for axis, extent in ipairs(extents) do
    local along = { 1, 1, 1 }
    along[axis] = -1
    axes[axis] = onda.arange(-extent, extent, 1, "float64"):reshape(along):abs()
  end
  local places = ((axes[1] + axes[2] + axes[3]):expand(shape):le(order):nonzero() - extents - 1):double()
  local odd = places % 2
  local upper = ((places + 1) / 2):floor():abs()
  return { cells = (places + odd):t():contiguous(), signs = (1 - 2 * odd):t():contiguous(),
    bounces = onda.stack({ places:abs() - upper, upper }, 3):flatten(2):float() }
end)

--- The paths to one listener, in no order. They have those fields and methods of `Paths` that the renderer reads.
---@class LatticePaths
---@field count integer
---@field length Tensor [P]
---@field lines Tensor [3, P], from the listener to each image
---@field signs Tensor
---@field bounces Tensor
---@package
local LatticePaths = {}

local DERIVED = {
  arrival = function(paths) return (paths.lines / paths.length):t() end,
  exit = function(paths) return -paths.arrival * paths.signs:t() end,
  orders = function(paths) return paths.bounces:sum(2) end,
}

local Lazy = {}

---@param paths table
---@param key string
---@return any
function Lazy.__index(paths, key)
  paths[key] = DERIVED[key] and DERIVED[key](paths)
  return LatticePaths[key] or rawget(paths, key)
end

---@param kinds Tensor [6]
---@param count integer
---@return Tensor [P, count]
function LatticePaths:count_by(kinds, count)
  return self.bounces:matmul(kinds:unsqueeze(2):eq(onda.arange(count)))
end

---@return Tensor [P]
function LatticePaths:mirror_sums()
  return self.bounces:matmul(onda.arange(6))
end

--- The paths from a source to each listener, with gradients to the sides and the positions; or nil for too many.
---@param sides Tensor [3]
---@param source Tensor [3]
---@param listeners Tensor [N, 3]
---@param order integer
---@param max_length number metres
---@return LatticePaths[]?
function lattice.paths(sides, source, listeners, order, max_length)
  local extents, cells, found = {}, 1, {}
  for axis, side in ipairs(sides:tolist()) do
    extents[axis] = math.min(order, 8 * math.ceil((max_length / side + 1) / 8)) -- rounded, so that rooms share them
    cells = cells * (2 * extents[axis] + 1)
  end
  if cells > MOST_CELLS then
    return nil
  end
  local images = images_of(order, extents)
  local positions = sides:unsqueeze(2) * images.cells + source:unsqueeze(2) * images.signs
  for i = 1, #listeners do
    local lines, signs, bounces = positions - listeners[i]:unsqueeze(2), images.signs, images.bounces
    local length = lines:square():sum(1):sqrt()
    if length:detach():max():item() > max_length then
      local kept = length:le(max_length):nonzero():flatten()
      lines, signs, length, bounces = lines:index_select(2, kept), signs:index_select(2, kept), length[kept],
        bounces[kept]
    end
    found[i] = setmetatable({ count = #length, length = length, lines = lines, signs = signs, bounces = bounces }, Lazy)
  end
  return found
end

return lattice
