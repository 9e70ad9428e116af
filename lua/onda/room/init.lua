--- Rooms made of planar polygons, and the paths and responses in them. docs/room-files.md describes the file.
local Geometry = require "onda.room.geometry"
local Paths = require "onda.room.paths"
local barrier = require "onda.internal.barrier"
local check = require "onda.check"
local description = require "onda.room.description"
local fs = require "onda.fs"
local json = require "onda.json"
local lattice = require "onda.room.lattice"
local native = require "onda.native"
local onda = require "onda"
local polygon = require "onda.internal.polygon"
local schema = require "onda.internal.schema"
local values = require "onda.internal.values"

local CLOSEST = 1e-3 -- metres between a source and a listener
local MANY = 2000 -- surfaces of a mesh, past which images of the second order cost more than the rays

local rooms = {}

--- A checked room. Treat it as fixed, and make changed ones with `Room:with`. Its fields hold plain numbers. Where it
--- was given tensors that require gradients, it follows them as an optimiser changes them.
---@class Room
---@field path string? the file that it came from
---@field name string what messages call it
---@field sample_rate integer
---@field speed_of_sound number
---@field max_order integer
---@field axial { pairs: string[][]?, max_order: integer }?
---@field source number[]?
---@field aim number[]? the direction in which the source points
---@field box number[]?
---@field surfaces { name: string, group: string?, vertices: number[][] }[] a box's walls first, and a mesh's last
---@field notes string[] what was wrong with its mesh
---@field materials table<string, { absorption: number|number[]?, scattering: number|number[]? }>
---@field measurements { position: number[], file: string?, split: string, source: number[]? }[] and the other keys
--- of docs/room-files.md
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

-- The keys in which a number may be a tensor that requires a gradient.
local VARIABLE = { "box", "surfaces", "source", "materials", "speed_of_sound" }

-- Moves each key that holds such tensors to `room.live`, and leaves its numbers of the moment in its place.
local function split_variables(room)
  room.live, room.watched = {}, {}
  for _, key in ipairs(VARIABLE) do
    for _, x in ipairs(values.variables(room[key])) do
      room.live[key], room.watched[x] = room[key], x:detach():clone()
    end
    room[key] = room.live[key] and values.plain(room[key]) or room[key]
  end
end

local function add_shape(room)
  local surfaces = room.box and description.walls(room.box) or {}
  local mesh = room.mesh and onda.mesh.load(room.mesh.file, { scale = room.mesh.scale, up = room.mesh.up }) or {}
  for _, added in ipairs { room.surfaces or {}, mesh.surfaces } do
    for _, surface in ipairs(added) do
      surfaces[#surfaces + 1] = surface
    end
  end
  room.notes, room.mesh, room.surfaces, room.geometry = mesh.notes or {}, nil, surfaces, Geometry.new(surfaces)
  room.geometry.names = number_surfaces(room)
  room.geometry.names.default = true
  for _, surface in ipairs(surfaces) do
    room.geometry.names[surface.group or surface.name] = true
  end
end

-- `shaped` is a room whose surfaces serve as they are.
local function build(fields, name, folder, shaped)
  local room = description.read(fields, name, folder, shaped)
  room.name, room.materials = name, room.materials or {}
  split_variables(room)
  if shaped then
    room.box, room.surfaces, room.geometry = shaped.box, shaped.surfaces, shaped.geometry
  else
    add_shape(room)
  end
  room.max_order = room.max_order or #room.surfaces > MANY and 1 or 2
  for _, key in ipairs(check.keys(room.materials)) do
    check.choose(name .. ": materials", "surface", key, room.geometry.names)
  end
  number_pairs(room, room.axial, name)
  check_positions(setmetatable(room, Room))
  return room
end

-- Takes up the present numbers of the room's tensors, if any has changed.
local function refresh(room)
  for x, known in pairs(room.watched) do
    if not x:equal(known) then
      for key, value in pairs(room:with {}) do
        room[key] = value
      end
      break
    end
  end
  return room
end

--- Makes a room from a table with the keys of a room file. In `box`, the `vertices` of `surfaces`, `source`,
--- `materials` and `speed_of_sound`, any number or list may be a tensor, and gradients reach those that require them.
---@param fields table `box`, `surfaces` or `mesh`, and any of `source`, `max_order`, `axial`, `materials`,
--- `measurements`, `sample_rate` and `speed_of_sound`
---@param options? { folder: string, name: string } where its files are, and what messages call the room
---@return Room
---@usage onda.room.new { box = { 5, 4, 3 }, source = { 1, 1, 1.5 } }
function rooms.new(fields, options)
  options = check.options("room.new", options, { folder = "", name = "room" })
  return build(fields, options.name, options.folder ~= "" and options.folder)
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

--- Seeded random shoeboxes, each with its own size, reverberation time, materials, sources and microphone array, as a
--- data set for `onda.experiment.train`. A room depends only on the seed and its index, and is simulated when asked
--- for.
---@param options? table `count` (100) and `seed` (1); the `smallest` ({3, 3, 2.4}) and `largest` ({10, 8, 4}) sides;
--- `rt60` ({0.2, 0.8}); `sources` (1) and their `pattern`; `array`, the microphones' places from its centre; `margin`
--- (0.5 m) from the walls and between sources and microphones; `sample_rate` (48000); `length`; `rays` (2000);
--- `max_order` (3)
---@return { size: integer, get: fun(index: integer): BatchItem } rooms each item has a `response` [sources,
--- microphones, length], and its `room`, `box`, `rt60`, `sources`, `aims`, `microphones` and `seed`
---@usage onda.room.batch { sample_rate = 16000, array = { { -0.05, 0, 0 }, { 0.05, 0, 0 } } }.get(1).response.shape
function rooms.batch(options)
  return require("onda.room.batch").new(options)
end

--- Whether a value is a room.
---@param value any
---@return boolean
---@usage onda.room.is_room(onda.room.new { box = { 5, 4, 3 } })
function rooms.is_room(value)
  return getmetatable(value) == Room
end

-- The room's keys, with or without those that give its shape.
local function fields_of(room, with_shape)
  local added = {}
  for i = room.box and 7 or 1, with_shape and #room.surfaces or 0 do
    added[#added + 1] = room.surfaces[i]
  end
  local fields = description.read({
    sample_rate = room.sample_rate,
    speed_of_sound = room.speed_of_sound,
    box = with_shape and room.box or nil,
    surfaces = added[1] and added,
    materials = next(room.materials) and room.materials,
    source = room.source,
    aim = room.aim,
    max_order = room.max_order,
    axial = room.axial,
    measurements = room.measurements,
  }, room.name, nil, true)
  for _, measurement in ipairs(fields.measurements) do
    measurement.file = measurement.file and fs.absolute(measurement.file)
    measurement.hrtf = measurement.hrtf and fs.absolute(measurement.hrtf)
  end
  return fields
end

--- The room as a new plain table that `onda.room.new` and `onda.json.write` accept. Files get absolute paths,
--- and a mesh becomes its surfaces.
---@return table
---@usage onda.room.new { box = { 5, 4, 3 } }:describe()
function Room:describe()
  return fields_of(refresh(self), true)
end

local SHAPE = { box = true, surfaces = true, mesh = true }

--- A new room with some keys replaced; `false` removes one. `surfaces` that name a wall of the box, as an edited copy
--- of `room.surfaces` does, take the place of the box.
---@param changes table
---@return Room
---@usage onda.room.new { box = { 5, 4, 3 } }:with { source = { 2, 2, 1 }, max_order = 3 }
function Room:with(changes)
  if type(changes) ~= "table" then
    check.fail("with: expected a table of keys to replace, got %s", type(changes))
  end
  local reshaped = self.live.box or self.live.surfaces
  for key in pairs(changes) do
    reshaped = reshaped or SHAPE[tostring(key):lower()]
  end
  local fields, numbers = fields_of(self, reshaped), self.box and number_surfaces(self)
  for key, value in pairs(self.live) do
    for i, surface in ipairs(key == "surfaces" and value or {}) do -- a mesh's surfaces follow them
      fields.surfaces[i] = surface
    end
    fields[key] = key == "surfaces" and fields.surfaces or value
  end
  for _, surface in ipairs(self.box and type(changes.surfaces) == "table" and changes.surfaces or {}) do
    if type(surface) == "table" and (numbers[surface.name] or 7) <= 6 then
      fields.box = nil
    end
  end
  for key, value in pairs(changes) do
    fields[key] = value or json.null
  end
  local room = build(fields, self.name, nil, not reshaped and self or nil)
  room.path, room.notes = self.path, self.notes
  return room
end

--- The room with the present numbers of its tensors, and no gradients to them.
---@return Room
---@usage onda.room.new { box = onda.tensor { 5, 4, 3 }:requires_grad() }:detach()
function Room:detach()
  local copy = { live = {}, watched = {} }
  for key, value in pairs(refresh(self)) do
    copy[key] = copy[key] or value
  end
  return setmetatable(copy, Room)
end

local UNIT_BOX = Geometry.new(description.walls { 1, 1, 1 }).vertices

--- The room's `vertices` and `speed_of_sound` as tensors, through which gradients reach those that it was given.
---@package
function Room:variables()
  local live, parts = refresh(self).live, { self.box and UNIT_BOX * values.tensor(self.live.box or self.box) or nil }
  for _, surface in ipairs(live.surfaces or {}) do
    parts[#parts + 1] = values.tensor(surface.vertices)
  end
  local given, all = onda.cat(parts[1] and parts or { UNIT_BOX:narrow(1, 1, 0) }), self.geometry.vertices
  return { vertices = given:needs_grad() and onda.cat { given, all:narrow(1, #given + 1, #all - #given) } or all,
    speed_of_sound = values.tensor(live.speed_of_sound or self.speed_of_sound) }
end

--- The same for its source.
---@package
function Room:source_position()
  return values.tensor(self.live.source or self.source
    or check.fail("%s: it has no \"source\" to trace from: add one, or give one as an option", self.name))
end

--- A new room with the given vertices [V, 3], in the order of its own.
---@package
function Room:with_vertices(vertices)
  local surfaces, first = {}, 1
  for i, surface in ipairs(self.surfaces) do
    surfaces[i] = { name = surface.name, group = surface.group,
      vertices = vertices:narrow(1, first, #surface.vertices) }
    first = first + #surface.vertices
  end
  return self:with { box = false, surfaces = surfaces }
end

--- A new room in which some surfaces have moved along their normals, and their neighbours have stretched to stay
--- joined. Where four or more planes meet at a corner that cannot be, and the surface moves alone.
---@param offsets table<string, number|Tensor> metres, by the name of a surface or a group. Gradients reach them.
---@return Room
---@usage onda.room.new { box = { 5, 4, 3 } }:offset { ceiling = 0.5 }:bounds()
function Room:offset(offsets)
  local vertices = self:variables().vertices
  for _, name in ipairs(check.keys(schema.expect(schema.is_map(offsets), "offset", "metres by name", offsets))) do
    local chosen, metres = {}, values.plain(offsets[name])
    check.choose("offset", "surface", name, self.geometry.names)
    schema.expect(schema.within(metres, -1e5, 1e5), ("offset: %q"):format(name), "a number of metres", metres)
    for i, surface in ipairs(self.surfaces) do
      chosen[i] = surface.name == name or surface.group == name or name == "default"
    end
    vertices = vertices + self.geometry:motion(onda.tensor(chosen)) * offsets[name]
  end
  return self:with_vertices(vertices)
end

--- A new room whose absorption gives a reverberation time (RT60), as the T30 of its echograms. Its materials keep their
--- proportions in each octave, and surfaces without one are all alike. It starts from Eyring's formula, and corrects
--- that by rays.
---@param seconds number|number[] at 500 Hz and 1 kHz, or for each octave from 125 Hz up
---@param options? { air: table|false } as for `simulate`
---@return Room
---@usage onda.room.new { box = { 5, 4, 3 } }:with_rt60(0.4).materials.default.absorption[4]
function Room:with_rt60(seconds, options)
  local times = values.plain(seconds)
  check.options("with_rt60", options, { air = false })
  for _, time in ipairs(schema.is_list(times) and times[1] and times or { times or false }) do
    schema.expect(schema.within(time, 0.01, 20), "with_rt60", "seconds from 0.01 to 20, or a list of those", time)
  end
  local named = onda.no_grad(require("onda.room.reverberation").materials_for, self:detach(), times,
    (options or {}).air)
  for _, material in pairs(values.tracked(seconds, self.live) and named or {}) do
    material.absorption = material.absorption
      and barrier.raise("with_rt60", values.tensor(material.absorption), seconds, self.live)
  end
  return self:with { materials = named }
end

--- The corners of the smallest axis-aligned box that holds every surface.
---@return number[] lower, number[] upper
---@usage onda.room.new { box = { 5, 4, 3 } }:bounds()
function Room:bounds()
  return refresh(self).geometry.vertices:amin(1):tolist(), self.geometry.vertices:amax(1):tolist()
end

--- The surfaces' unit normals, by the right-hand rule from the order of their vertices. A box's point into it.
---@return Tensor normals float64 [surfaces, 3]
---@usage onda.room.new { box = { 5, 4, 3 } }:normals()
function Room:normals()
  local vertices = self:variables().vertices -- first, since that may renew the geometry
  return (self.geometry:planes(vertices))
end

--- Whether a position is in the room or on its walls. The room may be concave, and may have gaps. Surfaces that shut
--- in no space, such as a floor alone, contain every position.
---@param position number[]|Tensor {x, y, z}
---@return boolean
---@usage onda.room.new { box = { 5, 4, 3 } }:contains { 5, 2, 1 }
function Room:contains(position)
  return refresh(self).geometry:locate(description.point(position, "contains: position"))
    or not self.geometry:encloses()
end

--- Raises an error that says how far outside the room a position lies, unless the room contains it.
---@param position number[]|Tensor {x, y, z}
---@param what? string whose position it is, for the message
---@usage local room = onda.room.new { box = { 5, 4, 3 } }
--- return select(2, pcall(room.check_inside, room, { 5.3, 2, 1 }, "listener"))
function Room:check_inside(position, what)
  local place = what and ("%s: %s"):format(self.name, what) or self.name
  position = description.point(position, place)
  local inside, _, nearest, distance = refresh(self).geometry:locate(position)
  if not inside and self.geometry:encloses() then
    check.fail("%s: position %s lies %s m outside wall %q", place, description.position_text(position),
      (distance < 0.01 and "%.4f" or "%.2f"):format(distance), self.surfaces[nearest].name)
  end
end

-- The source [3], the listeners [N, 3], and whether those were given as a list. Unless `anywhere`, all are inside.
local function read_ends(room, source, given, anywhere)
  local listeners = values.plain(given)
  local several = schema.is_list(listeners) and type(listeners[1]) ~= "number"
  local point = source and description.point(source, "trace: source")
  if point and not anywhere then
    room:check_inside(point, "source")
  end
  source = source and values.tensor(source) or room:source_position()
  for i, listener in ipairs(several and listeners or { given or false }) do
    local what = several and listeners[2] and "listener " .. i or "listener"
    listener = description.point(listener or nil, "trace: " .. what)
    check_apart(room, listener, point or room.source, what)
    if not anywhere then
      room:check_inside(listener, what)
    end
  end
  return source, values.tensor(given):reshape(several and #listeners or 1, 3), several
end

--- Finds every specular path from the source to a listener. Several listeners share the source's images, run in
--- parallel, and give a list of results. Gradients reach the positions and the surfaces, but whether a path exists has
--- none.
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
  local vertices = self:variables().vertices
  local source, listeners, several = read_ends(self, options.source, listener, options.transmission)
  if options.max_length <= 0 or options.max_length ~= options.max_length then
    check.fail("trace: max_length must be positive, got %s", options.max_length)
  end
  local found = native.internal.trace(self.geometry.scene, source, listeners,
    description.order(options.max_order, "trace: max_order"), axial and axial.max_order or 0,
    number_pairs(self, axial, "trace"), options.max_length, options.transmission)
  local planes = values.tracked(source, listeners, vertices) and { self.geometry:planes(vertices) } or nil
  for i, paths in ipairs(found) do
    paths.transmission = options.transmission
    Paths.new(paths, self, { source = source, listener = listeners[i] }, planes)
  end
  return several and found or found[1]
end

--- The paths that the renderer needs, to each of some listeners [N, 3]. Those of an empty box come in closed form.
---@package
function Room:specular_paths(source, listeners, order, max_length)
  local found = self.box and #self.surfaces == 6 and read_ends(self, source, listeners)
    and lattice.paths(values.tensor(self.live.box or self.box), source, listeners, order, max_length)
  return found or self:trace(listeners, { source = source, max_order = order, axial = false, max_length = max_length })
end

--- The room as `onda.render` takes it.
---@package
function Room:environment(caller, options)
  return require("onda.render.simulated").new(caller, self, options)
end

local ENDS = { source = false, pattern = false, aim = false, encoder = false, facing = false }

-- The arguments of a function of `onda.render`, from those of a method here.
local function rendering(caller, room, listener, options)
  local ends, others = check.split_options(caller, options, ENDS)
  local plain, receivers = values.plain(listener), {}
  local several = schema.is_list(plain) and type(plain[1]) ~= "number"
  if several and #plain == 0 then
    check.fail("%s: the list of listeners is empty", caller)
  end
  for i = 1, several and #plain or 1 do
    receivers[i] = { position = several and listener[i] or listener, aim = ends.facing, encoder = ends.encoder }
  end
  return room, { position = ends.source, pattern = ends.pattern, aim = ends.aim },
    several and receivers or receivers[1], others, caller
end

--- Simulates room impulse responses (RIRs) from the room's `materials`: image sources, edge diffraction, and ray
--- tracing for the rest. Several listeners share the rays, and under mpirun so do the ranks. Gradients reach the
--- positions, aims and patterns, the air and the room's own tensors, as docs/rendering.md describes; not the counts or
--- the seed.
---@param listener number[]|number[][]|Tensor a position [3], or several [N, 3]
---@param options? table `source` and `max_order` in place of the room's; the source's `pattern` (see
--- `onda.directivity.of`) and `aim` ({1, 0, 0}); `length` in samples (by default, 60 dB of decay); `rays` (10000);
--- `bounces` (1000); `diffraction` (true); `air` ({temperature = 20, humidity = 50}, or false); `seed` (1); `share`
--- (true), which is false where each rank has a room of its own; `rays_to`, one position whose late energy serves all
--- listeners, which is faster for many close together; `encoder`, from `onda.spatial`, with `facing` ({1, 0, 0})
---@return Tensor responses [samples]; an encoder puts [channels] before that, and several listeners [N] before all
---@return string[] notes on sound that was lost
---@usage local room = onda.room.new { box = { 5, 4, 3 }, source = { 1, 1, 1.5 }, materials = { default = "curtain" } }
--- return room:simulate({ 3, 2, 1 }, { rays = 500, pattern = "cardioid", encoder = onda.spatial.ambisonic(1) }).shape
function Room:simulate(listener, options)
  return onda.render.response(rendering("simulate", self, listener, options))
end

--- The energy that arrives in each octave from 125 Hz to 16 kHz and in each bin of time. It needs no waveform, so it is
--- the cheap and smooth thing to optimise. `onda.acoustics.echogram_parameters` gives its T30, C50 and STI.
---@param listener number[]|number[][]|Tensor a position [3], or several [N, 3]
---@param options? table those of `simulate`, and `bin_width` (0.002 s)
---@return Tensor echograms [8, bins], with the leading dimensions of `simulate`; the direct sound has 1 at 1 m
---@return string[] notes
---@usage local room = onda.room.new { box = { 5, 4, 3 }, source = { 1, 1, 1.5 }, materials = { default = "curtain" } }
--- return onda.acoustics.echogram_parameters(room:echogram({ 3, 2, 1.2 }, { rays = 1000 }), { bin_width = 0.002 }).t30
function Room:echogram(listener, options)
  local _, source, receivers, others = rendering("echogram", self, listener, options)
  return onda.render.echogram(self, source, receivers, others)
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
