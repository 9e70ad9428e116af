--- The options of the commands that simulate a room from a room file or a mesh.
local command = require "onda.cli.command"
local materials = require "onda.room.materials"
local onda = require "onda"
local terminal = require "onda.internal.terminal"

local described = {}

--- The values that those options give, none of which suits a fitted room.
described.KEYS = { "material", "rt60", "scale", "up", "length", "rays", "bounces", "max_order", "no_diffraction",
  "no_air", "temperature", "humidity", "seed" }

---@param parser table
function described.add_options(parser)
  parser:option("--material", "The default material: an absorption from 0 to 1, or one of "
    .. table.concat(onda.check.keys(materials.COMMON), ", ") .. "."):argname "NAME"
  parser:option("--rt60", "Scale the absorption to give this reverberation time."):argname("SECONDS")
    :convert(command.number)
  parser:option("--scale", "Metres in a mesh's unit."):argname("X"):convert(command.number)
  parser:option("--up", "A mesh's upward axis; by default the file's own, or z."):choices { "x", "y", "z" }
  parser:option("--length", "By default, 60 dB of decay."):argname("SAMPLES"):convert(command.whole(1))
  parser:option("--rays", "How many rays; by default 10000, or fewer where a convex room needs fewer."):argname("N")
    :convert(command.whole(0))
  parser:option("--bounces", "The most reflections of a ray; 1000 by default."):argname("N"):convert(command.whole(0))
  parser:option("--max-order", "The order of image sources, in place of the room's."):argname("N")
    :convert(command.whole(0))
  parser:flag("--no-diffraction", "Leave out sound that bends round edges.")
  parser:flag("--no-air", "Leave out the absorption of air.")
  parser:option("--temperature", "For the absorption of air; 20 by default. The speed of sound stays the room's.")
    :argname("CELSIUS"):convert(command.number)
  parser:option("--humidity", "Relative, for the same; 50 by default."):argname("PERCENT"):convert(command.number)
  parser:option("--seed", "Decides the rays and the noise of the tail; 1 by default."):argname("N")
    :convert(command.whole(0))
end

-- glTF has y up, but many programs write a room into it as it stands, with z up. The source tells which it was.
---@param path string
---@param given table
---@return Room
local function from_mesh(path, given)
  local function open(up)
    return onda.room.new({ mesh = { file = path, scale = given.scale, up = up } }, { name = path })
  end
  local function holds_source(room) return (pcall(room.check_inside, room, given.source)) end
  local room = open(given.up)
  if given.source and not given.up and onda.fs.extension(path):find "^gl" and not holds_source(room) then
    local upright = open "z"
    if holds_source(upright) then
      terminal.warn("%s: glTF has y up, which leaves the source outside the room, so the file is taken "
        .. "to have z up. Choose with --up", path)
      return upright
    end
  end
  return room
end

---@param parser table
---@param given table with `room`, the path
---@return Room room, table options for `onda.render`
function described.open(parser, given)
  local path, room = given.room, nil
  if given.no_air and (given.temperature or given.humidity) then
    parser:error "--temperature and --humidity describe the air, which --no-air leaves out"
  elseif onda.mesh.is_mesh(path) then
    room = from_mesh(path, given)
  elseif given.scale or given.up then
    parser:error "--scale and --up are for a mesh file; a room file has them under \"mesh\""
  end
  local other = not room and require("onda.internal.signatures").explain(path)
  if other then
    onda.fail("%s: %s", path, other)
  end
  room = room or onda.room.load(path)
  if given.material then
    local named = { default = tonumber(given.material) and { absorption = tonumber(given.material) } or given.material }
    for name, material in pairs(room.materials) do
      named[name] = named[name] or material
    end
    room = room:with { materials = named }
  end
  local air = not given.no_air and { temperature = given.temperature, humidity = given.humidity }
  local options = { length = given.length, rays = given.rays, bounces = given.bounces, max_order = given.max_order,
    air = air, seed = given.seed }
  if given.no_diffraction then
    options.diffraction = false
  end
  return given.rt60 and room:with_rt60(given.rt60, { air = air }) or room, options
end

--- Says what was wrong with a room's mesh, and what sound was lost.
---@param room Room
---@param notes string[]
function described.print_notes(room, notes)
  for _, list in ipairs { room.notes, notes } do
    for _, note in ipairs(list) do
      io.stderr:write(("note: %s: %s\n"):format(room.name, note))
    end
  end
end

return described
