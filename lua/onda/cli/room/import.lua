--- `onda room import`: makes a run from one of the DiffRIR authors' checkpoints.
local command = require "onda.cli.command"
local onda = require "onda"
local shared = require "onda.cli.shared"

return function(words)
  local parser = command.parser("onda room import", "Makes a run from one of the DiffRIR authors' checkpoints.",
    "onda room import classroomBase/room.json weights.pt --out runs/classroom")
  parser:argument("room", "The room file of the configuration that was fitted.")
  parser:argument("weights", "The checkpoint. Nothing in it is executed.")
  shared.add_output(parser)
  shared.add_dataset(parser)
  local given = command.parse(parser, words)
  onda.models.diffrir.import(given.room, given.weights,
    { out = given.out, overwrite = given.overwrite, data = given.data, splits = given.splits })
  io.stderr:write("Wrote ", given.out, ".\n")
end
