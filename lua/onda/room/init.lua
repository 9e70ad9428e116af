--- Rooms made of planar polygons, and the paths and responses in them. docs/room-files.md describes the file.
local Paths = require "onda.room.paths"
local check = require "onda.check"
local description = require "onda.room.description"
local fs = require "onda.fs"
local json = require "onda.json"
local native = require "onda.native"
local onda = require "onda"
local polygon = require "onda.room.polygon"
local schema = require "onda.schema"

local CLOSEST = 1e-3 -- metres between a source and a listener
local MANY = 2000 -- surfaces of a mesh, past which images of the second order cost more than the rays

local rooms = {}

--- A checked room. Treat it as fixed, and make changed ones with `Room:with`.
---@class Room
---@field path string? the file that it came from
---@field name string what messages call it
---@field sample_rate integer
---@field speed_of_sound number
---@field max_order integer
---@field axial { pairs: string[][]?, max_order: integer }?
---@field source number[]?
---@field box number[]?
---@field surfaces { name: string, group: string?, vertices: number[][] }[] a box's walls first, and a mesh's last
---@field notes string[] what was wrong with its mesh
---@field materials table<string, { absorption: number|number[]?, scattering: number|number[]? }>
---@field measurements { position: number[], file: string?, split: string, source: number[]? }[]
local Room = {}
Room.__index = Room

-- The place of each surface in the list, by name.
local function number_surfaces(room)
  local numbers = {}
  for i, surface in ipairs(room.surfaces) do
    if numbers[surface.name] then
      local other = room.box and numbers[surface.name] <= 6 and "a wall of the box" or "another surface"
      check.fail("%s: surface %d: the name %q is taken by %s", room.name, room.box and i - 6 or i, surface.name, other)
    end
    numbers[surface.name] = i
  end
  return numbers
end

local function number_pairs(room, axial, place)
  if not (axial and axial.pairs) then
    return nil
  end
  local numbers, listed = number_surfaces(room), {}
  for i, pair in ipairs(axial.pairs) do
    for _, name in ipairs(pair) do
      listed[#listed + 1] = check.choose(("%s: axial: pair %d"):format(place, i), "surface", name, numbers)
    end
  end
  return onda.tensor(listed, "int64")
end

local function pack_geometry(surfaces)
  local vertices, counts = {}, {}
  for i, surface in ipairs(surfaces) do
    counts[i] = #surface.vertices
    for _, vertex in ipairs(surface.vertices) do
      vertices[#vertices + 1] = vertex
    end
  end
  return { vertices = onda.tensor(vertices, "float64"), counts = onda.tensor(counts, "int64") }
end

local function check_apart(room, position, source, what)
  if source and polygon.distance(position, source) < CLOSEST then
    check.fail("%s: %s: position %s is at the source, where the sound has no finite level", room.name, what,
      description.position_text(position))
  end
end

local function check_positions(room)
  if room.source then
    room:check_inside(room.source, "source")
  end
  for i, measurement in ipairs(room.measurements) do
    local what = "measurement " .. i
    room:check_inside(measurement.position, what)
    if measurement.source then
      room:check_inside(measurement.source, what .. ": source")
    end
    check_apart(room, measurement.position, measurement.source or room.source, what)
  end
end

--- Makes a room from a table with the keys of a room file.
---@param fields table `box`, `surfaces` or `mesh`, and any of `source`, `max_order`, `axial`, `materials`,
--- `measurements`, `sample_rate` and `speed_of_sound`
---@param options? { folder: string, name: string } where its files are, and what messages call the room
---@return Room
---@usage onda.room.new { box = { 5, 4, 3 }, source = { 1, 1, 1.5 } }
function rooms.new(fields, options)
  options = check.options("room.new", options, { folder = "", name = "room" })
  local room = description.read(fields, options.name, options.folder ~= "" and options.folder)
  local surfaces = room.box and description.walls(room.box) or {}
  local mesh = room.mesh and onda.mesh.load(room.mesh.file, { scale = room.mesh.scale, up = room.mesh.up }) or {}
  for _, added in ipairs { room.surfaces or {}, mesh.surfaces } do
    for _, surface in ipairs(added) do
      surfaces[#surfaces + 1] = surface
    end
  end
  room.max_order = room.max_order or #surfaces > MANY and 1 or 2
  room.notes, room.mesh = mesh.notes or {}, nil
  room.name, room.surfaces, room.materials = options.name, surfaces, room.materials or {}
  room.geometry = pack_geometry(surfaces)
  local names = number_surfaces(room)
  names.default = true
  for _, surface in ipairs(surfaces) do
    names[surface.group or surface.name] = true
  end
  for _, name in ipairs(check.keys(room.materials)) do
    check.choose(room.name .. ": materials", "surface", name, names)
  end
  number_pairs(room, room.axial, room.name)
  check_positions(setmetatable(room, Room))
  return room
end

--- Reads and checks a room file.
---@param path string
---@return Room
---@usage onda.json.write("room.json", { box = { 5, 4, 3 }, source = { 1, 1, 1.5 } })
--- return onda.room.load "room.json"
function rooms.load(path)
  if type(path) ~= "string" then
    check.fail("room.load: expected the path of a room file, got %s", type(path))
  end
  local room = rooms.new(json.read(path), { folder = fs.dirname(path), name = path })
  room.path = path
  return room
end

--- Whether a value is a room.
---@param value any
---@return boolean
---@usage onda.room.is_room(onda.room.new { box = { 5, 4, 3 } })
function rooms.is_room(value)
  return getmetatable(value) == Room
end

--- The room as a new plain table that `onda.room.new` and `onda.json.write` accept. Files get absolute paths,
--- and a mesh becomes its surfaces.
---@return table
---@usage onda.room.new { box = { 5, 4, 3 } }:describe()
function Room:describe()
  local added = {}
  for i = self.box and 7 or 1, #self.surfaces do
    added[#added + 1] = self.surfaces[i]
  end
  local fields = description.read({
    sample_rate = self.sample_rate,
    speed_of_sound = self.speed_of_sound,
    box = self.box,
    surfaces = added[1] and added,
    materials = next(self.materials) and self.materials,
    source = self.source,
    max_order = self.max_order,
    axial = self.axial,
    measurements = self.measurements,
  }, self.name)
  for _, measurement in ipairs(fields.measurements) do
    measurement.file = measurement.file and fs.absolute(measurement.file)
  end
  return fields
end

--- A new room with some keys replaced; `false` removes one. `surfaces` that name a wall of the box, as an edited copy
--- of `room.surfaces` does, take the place of the box.
---@param changes table
---@return Room
---@usage onda.room.new { box = { 5, 4, 3 } }:with { source = { 2, 2, 1 }, max_order = 3 }
function Room:with(changes)
  if type(changes) ~= "table" then
    check.fail("with: expected a table of keys to replace, got %s", type(changes))
  end
  local fields, numbers = self:describe(), number_surfaces(self)
  for _, surface in ipairs(self.box and type(changes.surfaces) == "table" and changes.surfaces or {}) do
    if type(surface) == "table" and (numbers[surface.name] or 7) <= 6 then
      fields.box = nil
    end
  end
  for key, value in pairs(changes) do
    fields[key] = value or json.null
  end
  local room = rooms.new(fields, { name = self.name })
  room.path, room.notes = self.path, self.notes
  return room
end

--- The corners of the smallest axis-aligned box that holds every surface.
---@return number[] lower, number[] upper
---@usage onda.room.new { box = { 5, 4, 3 } }:bounds()
function Room:bounds()
  return self.geometry.vertices:amin(1):tolist(), self.geometry.vertices:amax(1):tolist()
end

--- The surfaces' unit normals, by the right-hand rule from the order of their vertices. A box's point into it.
---@return Tensor normals float64 [surfaces, 3]
---@usage onda.room.new { box = { 5, 4, 3 } }:normals()
function Room:normals()
  local normals = {}
  for i, surface in ipairs(self.surfaces) do
    normals[i] = polygon.normal(surface.vertices)
  end
  return onda.tensor(normals, "float64")
end

local function locate(room, position)
  return native.internal.locate(room.geometry.vertices, room.geometry.counts, position)
end

-- Whether the surfaces shut in some space, as a bare floor with a few panels does not.
local function encloses(room)
  if room.geometry.encloses == nil then
    local lower, upper = room:bounds()
    local least_open = 1
    for cell = 0, 124 do
      local point = {}
      for axis = 1, 3 do
        point[axis] = lower[axis] + (upper[axis] - lower[axis]) * (math.floor(cell / 5 ^ (axis - 1)) % 5 + 0.5) / 5
      end
      least_open = math.min(least_open, (select(2, locate(room, point))))
    end
    room.geometry.encloses = least_open < 0.25
  end
  return room.geometry.encloses
end

--- Whether a position is in the room or on its walls. The room may be concave, and may have gaps. Surfaces that shut
--- in no space, such as a floor alone, contain every position.
---@param position number[]|Tensor {x, y, z}
---@return boolean
---@usage onda.room.new { box = { 5, 4, 3 } }:contains { 5, 2, 1 }
function Room:contains(position)
  return locate(self, description.point(position, "contains: position")) or not encloses(self)
end

--- Raises an error that says how far outside the room a position lies, unless the room contains it.
---@param position number[]|Tensor {x, y, z}
---@param what? string whose position it is, for the message
---@usage local room = onda.room.new { box = { 5, 4, 3 } }
--- return select(2, pcall(room.check_inside, room, { 5.3, 2, 1 }, "listener"))
function Room:check_inside(position, what)
  local place = what and ("%s: %s"):format(self.name, what) or self.name
  position = description.point(position, place)
  local inside, _, nearest, distance = locate(self, position)
  if not inside and encloses(self) then
    check.fail("%s: position %s lies %s m outside wall %q", place, description.position_text(position),
      (distance < 0.01 and "%.4f" or "%.2f"):format(distance), self.surfaces[nearest].name)
  end
end

-- The source, a list of listeners, and whether they were given as one. Unless `anywhere`, all are inside.
local function read_ends(room, caller, source, given, anywhere)
  local listeners, points = onda.is_tensor(given) and given:dim() == 2 and given:tolist() or given, {}
  local several = schema.is_list(listeners) and type(listeners[1]) ~= "number"
  source = source and description.point(source, caller .. ": source") or room.source
    or check.fail("%s: it has no \"source\" to trace from: add one, or give one as an option", room.name)
  if source ~= room.source and not anywhere then
    room:check_inside(source, "source")
  end
  for i, listener in ipairs(several and listeners or { listeners or false }) do
    local what = several and "listener " .. i or "listener"
    points[i] = description.point(listener or nil, caller .. ": " .. what)
    check_apart(room, points[i], source, what)
    if not anywhere then
      room:check_inside(points[i], what)
    end
  end
  return source, points, several
end

--- Finds every specular path from the source to a listener. Several listeners share the source's images, run in
--- parallel, and give a list of results.
---@param listener number[]|number[][]|Tensor a position [3], or several [N, 3]
---@param options? table `source`, `max_order` and `axial` in place of the room's (`axial = false` for none);
--- `transmission = true` keeps paths that pass through surfaces; `max_length` drops longer ones, in metres
---@return Paths|Paths[]
---@usage local room = onda.room.new { box = { 5, 4, 3 }, source = { 1, 1, 1.5 } }
--- return room:trace({ 3, 2, 1.2 }, { max_order = 3 })
function Room:trace(listener, options)
  local no_axial = type(options) == "table" and options.axial == false
  options = check.options("trace", options,
    { source = false, max_order = self.max_order, axial = false, transmission = false, max_length = math.huge })
  local axial = options.axial and description.axial(options.axial, "trace: axial") or not no_axial and self.axial
  local source, listeners, several = read_ends(self, "trace", options.source, listener, options.transmission)
  if options.max_length <= 0 or options.max_length ~= options.max_length then
    check.fail("trace: max_length must be positive, got %s", options.max_length)
  end
  local found = native.internal.trace(self.geometry.vertices, self.geometry.counts, source,
    onda.tensor(listeners, "float64"):reshape(#listeners, 3), description.order(options.max_order, "trace: max_order"),
    axial and axial.max_order or 0, number_pairs(self, axial, "trace"), options.max_length, options.transmission)
  for i, paths in ipairs(found) do
    paths.count, paths.room, paths.source, paths.listener = #paths.length, self, source, listeners[i]
    setmetatable(paths, Paths)
  end
  return several and found or found[1]
end

--- Simulates impulse responses from the room's `materials`: image sources, edge diffraction, and rays for the rest.
--- Several listeners share the rays, and under mpirun so do the ranks.
---@param listener number[]|number[][]|Tensor a position [3], or several [N, 3]
---@param options? table `source` and `max_order` in place of the room's; `length` in samples (by default, 60 dB of
--- decay); `rays` (10000); `bounces` (1000); `diffraction` (true); `air` ({temperature = 20, humidity = 50}, or false);
--- `seed` (1); `encoder`, from `onda.spatial`, with `facing` ({1, 0, 0})
---@return Tensor responses [samples]; an encoder puts [channels] before that, and several listeners [N] before all
---@return string[] notes on sound that was lost
---@usage local room = onda.room.new { box = { 5, 4, 3 }, source = { 1, 1, 1.5 }, materials = { default = "curtain" } }
--- return room:simulate({ 3, 2, 1.2 }, { rays = 1000, encoder = onda.spatial.ambisonic(1) }).shape
function Room:simulate(listener, options)
  local simulation = require "onda.room.simulation"
  local source, listeners, several = read_ends(self, "simulate", type(options) == "table" and options.source, listener)
  if #listeners == 0 then
    check.fail "simulate: the list of listeners is empty"
  end
  local responses, notes = simulation.responses(simulation.job(self, source, listeners, options))
  return several and responses or responses[1], notes
end

function Room:__tostring()
  local lower, upper = self:bounds()
  local names, training = {}, 0
  for i = 1, math.min(#self.surfaces, 8) do
    names[i] = self.surfaces[i].name
  end
  for _, measurement in ipairs(self.measurements) do
    training = training + (measurement.split == "train" and 1 or 0)
  end
  local size = polygon.step(upper, -1, lower)
  return table.concat({
    ("Room%s: %.4g x %.4g x %.4g m, %d Hz"):format(self.path and " " .. self.path or "", size[1], size[2], size[3],
      self.sample_rate),
    ("  %s: %s%s"):format(description.count_text(#self.surfaces, "surface"), table.concat(names, ", "),
      #names < #self.surfaces and ", ..." or ""),
    ("  source %s, order %d%s"):format(self.source and description.position_text(self.source) or "unknown",
      self.max_order, self.axial and ", axial order " .. self.axial.max_order or ""),
    self.measurements[1] and ("  %s: %d train, %d test"):format(
      description.count_text(#self.measurements, "measurement"), training, #self.measurements - training),
  }, "\n")
end

return rooms
