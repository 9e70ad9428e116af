--- `onda room simulate`: writes the response that a room's geometry and materials give.
local command = require "onda.cli.command"
local materials = require "onda.room.materials"
local onda = require "onda"
local shared = require "onda.cli.shared"

local MESHES = { obj = true, ply = true, stl = true }

local function open_room(parser, given)
  local path, room = given.room
  if MESHES[onda.fs.extension(path)] then
    room = onda.room.new({ mesh = { file = path, scale = given.scale, up = given.up } }, { name = path })
  elseif given.scale or given.up then
    parser:error "--scale and --up are for a mesh file; a room file has them under \"mesh\""
  else
    room = onda.room.load(path)
  end
  if given.material then
    local named = room:describe().materials or {}
    named.default = tonumber(given.material) and { absorption = tonumber(given.material) } or given.material
    return room:with { materials = named }
  end
  return room
end

return function(words)
  local parser = command.parser("onda room simulate",
    "Writes the impulse response that a room's geometry and materials give or, with --audio, that sound as it is "
      .. "heard there.", "onda room simulate hall.json --listener 12,3,1.5 --binaural --out response.wav")
  parser:argument("room", "A room file, or an OBJ, PLY or STL mesh.")
  shared.add_listener(parser)
  shared.add_listening(parser)
  parser:option("--material", "The default material: an absorption from 0 to 1, or one of "
    .. table.concat(onda.check.keys(materials.COMMON), ", ") .. "."):argname "NAME"
  parser:option("--scale", "Metres in a mesh's unit."):argname("X"):convert(command.number)
  parser:option("--up", "A mesh's upward axis; z by default."):choices { "x", "y", "z" }
  parser:option("--length", "By default, 60 dB of decay."):argname("SAMPLES"):convert(command.whole(1))
  parser:option("--rays", "How many rays.", "10000"):argname("N"):convert(command.whole(0))
  parser:option("--bounces", "The most reflections of a ray.", "1000"):argname("N"):convert(command.whole(0))
  parser:option("--max-order", "The order of image sources, in place of the room's."):argname("N")
    :convert(command.whole(0))
  parser:flag("--no-diffraction", "Leave out sound that bends round edges.")
  parser:flag("--no-air", "Leave out the absorption of air.")
  parser:option("--seed", "Decides the rays and the noise of the tail.", "1"):argname("N"):convert(command.whole(0))
  local given = shared.parse_listener(parser, words)
  local room = open_room(parser, given)
  local dry = given.audio and shared.read_dry(given.audio, room.sample_rate)
  local response, notes = room:simulate(given.listener, {
    source = given.source, length = given.length, rays = given.rays, bounces = given.bounces,
    max_order = given.max_order, diffraction = not given.no_diffraction, air = not given.no_air,
    seed = given.seed, encoder = shared.encoder(given, room.sample_rate), facing = given.facing,
  })
  onda.parallel.once(function()
    for _, list in ipairs { room.notes, notes } do
      for _, note in ipairs(list) do
        io.stderr:write(("note: %s: %s\n"):format(room.name, note))
      end
    end
    shared.write_sound(dry and onda.signal.fftconvolve(dry, response) or response, room.sample_rate, given)
  end)
end
