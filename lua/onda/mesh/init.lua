--- Meshes from OBJ, PLY and STL files, as the planar polygons of a room. docs/simulation.md has the details.
local check = require "onda.check"
local fs = require "onda.fs"
local merge = require "onda.mesh.merge"
local polygon = require "onda.room.polygon"
local utf8 = require "onda.utf8"

local mesh = {}

local FORMATS = { obj = true, ply = true, stl = true }
local WELD = 1e-5 -- metres within which vertices are one
local LARGEST, SUSPECT = 1000, 200 -- metres across, for a mesh that is given no scale
local MOST_FACES, MOST_BYTES = 1e6, 2 ^ 28
local UNNAMED = "unnamed"

-- Rotations that bring each axis to z.
local UPS = {
  x = function(x, y, z) return { y, z, x } end,
  y = function(x, y, z) return { x, 0 - z, y } end,
  z = function(x, y, z) return { x, y, z } end,
}

-- The vertices in metres with z up, and for each the number of the first at its place.
local function place_vertices(vertices, scale, turn, path)
  local points, first, seen = {}, {}, {}
  for i, vertex in ipairs(vertices) do
    points[i] = turn(vertex[1] * scale, vertex[2] * scale, vertex[3] * scale)
    if polygon.dot(points[i], points[i]) == math.huge then
      check.fail("%s: vertex %d is not finite", path, i)
    end
    local cell = polygon.step({ 0.5, 0.5, 0.5 }, 1 / WELD, points[i])
    local key = ("%.0f %.0f %.0f"):format(math.floor(cell[1]), math.floor(cell[2]), math.floor(cell[3]))
    seen[key] = seen[key] or i
    first[i] = seen[key]
  end
  return points, first
end

local function check_size(points, scaled, path, notes)
  local size = {}
  for axis = 1, 3 do
    local least, most = math.huge, -math.huge
    for _, point in ipairs(points) do
      least, most = math.min(least, point[axis]), math.max(most, point[axis])
    end
    size[axis] = most - least
  end
  local across, measures = math.max(unpack(size)), ("it measures %.6g x %.6g x %.6g m"):format(unpack(size))
  if across > LARGEST and not scaled then
    check.fail("%s: %s, so it seems to be in millimetres: give it a scale of 0.001", path, measures)
  elseif across > SUSPECT and not scaled then
    notes[#notes + 1] = measures .. ": if it is in centimetres, give it a scale of 0.01"
  end
end

-- The welded vertices of a face, without those that repeat the one before, and whether any other comes twice.
local function weld(face, first, path)
  local welded, seen, touches = {}, {}, false
  if #face > polygon.MOST_VERTICES then
    check.fail("%s: %s: it has %d vertices, and the limit is %d", path, face.place, #face, polygon.MOST_VERTICES)
  end
  for i, vertex in ipairs(face) do
    if not first[vertex] then
      check.fail("%s: %s: there is no vertex %.14g among %d", path, face.place, vertex, #first)
    elseif first[vertex] ~= first[face[i % #face + 1]] then
      welded[#welded + 1], seen[first[vertex]], touches = first[vertex], true, touches or seen[first[vertex]]
    end
  end
  return welded, touches
end

-- Flat simple faces, each once. Others are cut into triangles.
local function clean(faces, points, first, path, found)
  local kept, seen = {}, {}
  local function keep(face, group)
    local corners, sorted = polygon.pick(points, face), { unpack(face) }
    table.sort(sorted)
    local key = table.concat(sorted, " ")
    if #face < 3 or polygon.problem(corners) then
      return false
    elseif seen[key] then
      found.repeated = found.repeated + 1
    else
      face.group, face.normal = group, polygon.normal(corners)
      kept[#kept + 1], seen[key] = face, true
    end
    return true
  end
  for _, given in ipairs(faces) do
    local group, face, touches = given.group or UNNAMED, weld(given, first, path)
    local corners = polygon.pick(points, face)
    if utf8.repair(group) ~= group then
      check.fail("%s: %s: the name %q is not UTF-8 text: save the file with that encoding", path, given.place,
        utf8.repair(group))
    elseif #face < 3 or touches or polygon.warp(corners) > merge.FLAT or not keep(face, group) then
      local any = false
      for _, triangle in ipairs(polygon.triangles(corners)) do
        any = keep(polygon.pick(face, triangle), group) or any
      end
      found[any and "cut" or "degenerate"] = found[any and "cut" or "degenerate"] + 1
    end
  end
  return kept
end

local NOTES = {
  { "degenerate", "faces without area, left out: %d" },
  { "repeated", "faces that repeat another, left out: %d" },
  { "cut", "faces that are not flat or not simple, cut into triangles: %d" },
  { "open", "edges with only one face, as at holes, loose panels and T-joints: %d" },
}

---@class Mesh
---@field surfaces { name: string, group: string, vertices: number[][] }[] as `onda.room.new` takes them
---@field found { faces: integer, degenerate: integer, repeated: integer, cut: integer, open: integer } counts
---@field notes string[] what was wrong with it, in words

--- Reads a mesh. Neighbouring faces of one group in one plane become one surface, named "GROUP 1", "GROUP 2" and so on.
---@param path string an .obj, .ply or .stl file
---@param options? { scale: number, up: "x"|"y"|"z" } metres in the file's unit (1), and its upward axis ("z")
---@return Mesh
---@usage onda.fs.write("floor.obj", "v 0 0 0\nv 4 0 0\nv 4 3 0\nv 0 3 0\nusemtl oak\nf 1 2 3\nf 1 3 4\n")
--- return onda.mesh.load("floor.obj").surfaces[1]
function mesh.load(path, options)
  local scaled = type(options) == "table" and options.scale and options.scale ~= 1
  options = check.options("mesh.load", options, { scale = 1, up = "z" })
  local format, turn = fs.extension(path), check.choose(path, "up axis", options.up:lower(), UPS)
  if not FORMATS[format] then
    check.fail("%s: the name of a mesh must end in .obj, .ply or .stl", path)
  elseif not (options.scale > 0 and options.scale < math.huge) then
    check.fail("%s: scale must be over 0, got %s", path, options.scale)
  elseif fs.exists(path) and fs.size(path) > MOST_BYTES then
    check.fail("%s: it is over the limit of %d MiB for a mesh: simplify it", path, MOST_BYTES / 2 ^ 20)
  end
  local vertices, faces = require("onda.mesh." .. format)(fs.read(path), path)
  if #faces > MOST_FACES then
    check.fail("%s: it has %d faces, and the limit is %d: simplify it", path, #faces, MOST_FACES)
  end
  local points, first = place_vertices(vertices, options.scale, turn, path)
  local found, notes = { faces = #faces, degenerate = 0, repeated = 0, cut = 0, open = 0 }, {}
  faces = clean(faces, points, first, path, found)
  if #faces == 0 then
    check.fail("%s: it has no faces with any area", path)
  end
  check_size(points, scaled, path, notes)
  local edges, counts = merge.edges(faces), {}
  for _, sharing in pairs(edges) do
    found.open = found.open + (#sharing == 1 and 1 or 0)
  end
  for _, note in ipairs(NOTES) do
    notes[#notes + 1] = found[note[1]] > 0 and note[2]:format(found[note[1]]) or nil
  end
  local surfaces = merge.polygons(faces, points, edges)
  for _, surface in ipairs(surfaces) do
    counts[surface.group] = (counts[surface.group] or 0) + 1
    surface.name = ("%s %d"):format(surface.group, counts[surface.group])
  end
  return { surfaces = surfaces, found = found, notes = notes }
end

return mesh
