--- `onda room walk`: writes sound as a moving listener hears it.
local Route = require "onda.models.diffrir.route"
local command = require "onda.cli.command"
local onda = require "onda"
local shared = require "onda.cli.shared"
local text = require "onda.text"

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

local function read_route(path, seconds)
  if onda.fs.extension(path) == "json" then
    return Route.new(onda.json.read(path), path)
  end
  local rows, stops = text.positions(path, true), {}
  for i, row in ipairs(rows) do
    stops[i] = { time = row[4], position = { unpack(row, 1, 3) } }
  end
  return Route.new(stops[1].time and stops or even_stops(rows, nil, seconds), path)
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
  parser:option("--route", "In place of --via: a .json list of {\"time\", \"position\", \"facing\"}, or a CSV "
    .. "with columns x, y, z and perhaps time."):argname "FILE"
  shared.add_listening(parser)
  local given = command.parse(parser, words)
  if (given.route ~= nil) == (#given.via > 0) or given.route and given.facing then
    parser:error "give either --route, or --via with an optional --facing"
  end
  local scene = onda.models.diffrir.open(given.run)
  local dry = shared.read_dry(given.audio, scene.room.sample_rate)
  local seconds = #dry / scene.room.sample_rate
  local route = given.route and read_route(given.route, seconds)
    or even_stops(given.via, given.facing, seconds)
  local options = { hrtf = given.hrtf, ambisonic = given.ambisonic, source = given.source }
  shared.write_sound(scene:walk(dry, route, options), scene.room.sample_rate, given)
end
