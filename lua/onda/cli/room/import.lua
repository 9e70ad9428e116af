--- `onda room import`: makes a run from one of the DiffRIR authors' checkpoints.
local command = require "onda.cli.command"
local onda = require "onda"
local shared = require "onda.cli.room.shared"

return function(words)
  local parser = command.parser("onda room import", "Makes a run from one of the DiffRIR authors' checkpoints.",
    "onda room import classroomBase/room.json weights.pt --out runs/classroom")
  parser:argument("room", "The room file of the configuration that was fitted.")
  parser:argument("weights", "The checkpoint. Nothing in it is executed.")
  shared.add_output(parser)
  shared.add_dataset(parser)
  local arguments = command.parse(parser, words)
  onda.models.diffrir.import(arguments.room, arguments.weights,
    { out = arguments.out, overwrite = arguments.overwrite, data = arguments.data, splits = arguments.splits })
  io.stderr:write("Wrote ", arguments.out, ".\n")
end
