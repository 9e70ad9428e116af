--- `onda room trace`: lists the paths to a listener.
local command = require "onda.cli.command"
local onda = require "onda"

local function print_json(paths)
  local listed = {}
  for i, length in ipairs(paths.length:tolist()) do
    local surfaces, crossed = paths:surfaces(i)
    listed[i] = { surfaces = surfaces, length = length, crossed = paths.crossings and crossed }
  end
  io.stdout:write(onda.json.encode { paths = listed }, "\n")
end

local function print_table(paths)
  io.stdout:write "length (m)  delay (ms)  surfaces\n"
  for i, length in ipairs(paths.length:tolist()) do
    io.stdout:write(("%10.4f  %10.3f  %s\n"):format(length, 1000 * length / paths.room.speed_of_sound, paths:route(i)))
  end
  io.stdout:write(paths.count, paths.count == 1 and " path\n" or " paths\n")
end

return function(words)
  local parser = command.parser("onda room trace", "Lists the specular paths to a listener, shortest first.",
    "onda room trace room.json --listener 2,3,1.5 --max-order 2")
  parser:argument("room", "A room file.")
  parser:option("--listener", "The listener's position, in metres."):argname("X,Y,Z"):convert(command.point):count(1)
  parser:option("--source", "The source's position, in place of the room's."):argname("X,Y,Z"):convert(command.point)
  parser:option("--max-order", "The most reflections, in place of the room's."):argname("N"):convert(command.whole(0))
  parser:option("--max-length", "Leave out longer paths."):argname("METRES"):convert(command.number)
  parser:flag("--no-axial", "Leave out the room's axial paths above that order.")
  parser:flag("--transmission", "Keep paths that pass through surfaces.")
  parser:flag("--json", "Print JSON.")
  local given = command.parse(parser, words)
  local options = { source = given.source, max_order = given.max_order, max_length = given.max_length,
    transmission = given.transmission }
  if given.no_axial then
    options.axial = false
  end
  local write = given.json and print_json or print_table
  write(onda.room.load(given.room):trace(given.listener, options))
end
