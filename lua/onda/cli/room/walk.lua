--- `onda room walk`: writes sound as a moving listener hears it.
local Route = require "onda.models.diffrir.route"
local command = require "onda.cli.command"
local onda = require "onda"
local shared = require "onda.cli.room.shared"

-- Stops at a steady speed, over the given time.
local function even_stops(positions, facing, seconds)
  local stops, travelled = {}, 0
  for i, position in ipairs(positions) do
    local step = i > 1 and onda.sub(position, positions[i - 1]):norm():item() or 0
    travelled = travelled + step
    stops[#stops + 1] = (i == 1 or step > 0) and { time = travelled, position = position, facing = facing } or nil
  end
  for _, stop in ipairs(stops) do
    stop.time = travelled > 0 and stop.time / travelled * seconds or 0
  end
  return stops
end

return function(words)
  local parser = command.parser("onda room walk", "Writes a dry sound as a moving listener hears it, for two ears.",
    "onda room walk runs/lab --audio music.wav --via 1,1,1.5 --via 6,4,1.5 --out walk.wav")
  parser:argument("run", "A run folder.")
  parser:option("--audio", "A dry sound to play from the source."):argname("DRY"):count(1)
  parser:option("--via", "A position to pass through, at a steady speed over the whole sound; give it once for each.")
    :argname("X,Y,Z"):convert(command.point):count "*"
  parser:option("--facing", "With --via: a fixed direction to look in, in place of the way ahead."):argname("X,Y,Z")
    :convert(command.point)
  parser:option("--route", "In place of --via, a JSON list of {\"time\", \"position\", \"facing\"}."):argname "FILE"
  shared.add_listening(parser)
  local arguments = command.parse(parser, words)
  if (arguments.route ~= nil) == (#arguments.via > 0) or arguments.route and arguments.facing then
    parser:error "give either --route, or --via with an optional --facing"
  end
  local scene = onda.models.diffrir.open(arguments.run)
  local dry = shared.read_dry(arguments.audio, scene.room.sample_rate)
  local route = arguments.route and Route.new(onda.json.read(arguments.route), arguments.route)
    or even_stops(arguments.via, arguments.facing, #dry / scene.room.sample_rate)
  local options = { hrtf = arguments.hrtf, ambisonic = arguments.ambisonic, source = arguments.source }
  shared.write_sound(scene:walk(dry, route, options), scene.room.sample_rate, arguments)
end
