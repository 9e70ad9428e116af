--- Joining faces that share a group, a plane and an edge into larger polygons.
---@private
local polygon = require "onda.room.polygon"

local merge = {}

--- Metres. The tracer's surfaces share a plane within twice this.
merge.FLAT = 5e-5

local function edge_key(a, b)
  return math.min(a, b) * 2 ^ 26 + math.max(a, b)
end

-- The faces on each edge, by its key.
function merge.edges(faces)
  local edges = {}
  for _, face in ipairs(faces) do
    for i, a in ipairs(face) do
      local key = edge_key(a, face[i % #face + 1])
      edges[key] = edges[key] or {}
      table.insert(edges[key], face)
    end
  end
  return edges
end

local function lies_in(region, face, points)
  for _, vertex in ipairs(face) do
    if math.abs(polygon.dot(region.normal, points[vertex]) - region.offset) > merge.FLAT then
      return false
    end
  end
  return face.group == region.group
end

-- A region's outline is `after`, the vertex that follows each. A face joins if it touches the outline along one run of
-- edges and nowhere else, which keeps the outline a single loop. So a wall with a window becomes two polygons.
local function join(region, face)
  local after, count, shared, touching = region.after, #face, {}, 0
  local step, runs = polygon.dot(region.normal, face.normal) > 0 and 1 or -1, 0
  local function next_of(i) return (i + step - 1) % count + 1 end
  for i, vertex in ipairs(face) do
    shared[i] = after[face[next_of(i)]] == vertex
    touching, runs = touching + (after[vertex] and 1 or 0), runs - (shared[i] and 1 or 0)
  end
  if next(after) and (touching + runs ~= 1 or runs == 0) then
    return false
  end
  region.size = region.size + count + 2 * runs
  for i = 1, count do
    after[face[next_of(i)]] = not shared[i] and after[face[next_of(i)]] or nil
  end
  for i, vertex in ipairs(face) do
    after[vertex] = not shared[i] and face[next_of(i)] or after[vertex]
    region.start = not shared[i] and vertex or region.start
  end
  return true
end

local function grow(seed, points, edges, taken)
  local region = { after = {}, size = 0, group = seed.group, normal = seed.normal,
    offset = polygon.dot(seed.normal, points[seed[1]]) }
  local queue, at = { seed }, 1
  while queue[at] do
    local face = queue[at]
    if not taken[face] and (at == 1 or region.size + #face <= polygon.MOST_VERTICES and lies_in(region, face, points))
      and join(region, face) then
      taken[face] = true
      for i, vertex in ipairs(face) do
        for _, other in ipairs(edges[edge_key(vertex, face[i % #face + 1])]) do
          queue[#queue + 1] = not taken[other] and other or nil
        end
      end
    end
    at = at + 1
  end
  local outline, vertex = {}, region.start
  repeat
    outline[#outline + 1], vertex = points[vertex], region.after[vertex]
  until vertex == region.start
  return polygon.simplify(outline)
end

-- Faces list distinct vertices, and have a `group` and a `normal`. The result is a list of {group, vertices}.
function merge.polygons(faces, points, edges)
  local polygons, taken = {}, {}
  for _, face in ipairs(faces) do
    if not taken[face] then
      local members = setmetatable({}, { __index = taken })
      local outline = grow(face, points, edges, members)
      -- Faces that overlap make an outline that crosses itself.
      if polygon.problem(outline) then
        outline, members = polygon.pick(points, face), { [face] = true }
      end
      polygons[#polygons + 1] = { group = face.group, vertices = outline }
      for member in pairs(members) do
        taken[member] = true
      end
    end
  end
  return polygons
end

return merge
