--- `onda upmix train`: trains MonoTo3D.
local command = require "onda.cli.command"
local onda = require "onda"
local shared = require "onda.cli.shared"
local sizes = require "onda.experiment.sizes"

local upmix = onda.models.upmix

return function(words)
  local parser = command.parser("onda upmix train", "Trains a model from frames and mono sound to ambisonics.",
    "onda upmix train material --out run --sources 3")
  parser:argument("data", "Material, from which scenes are made on the fly; or scenes from `onda upmix scenes`.")
  shared.add_output(parser, true)
  sizes.declare(parser, upmix.SETTINGS)
  local given = command.parse(parser, words)
  local _, run = upmix.train(given.data, sizes.pick(upmix.SETTINGS, given),
    { out = given.out, overwrite = given.overwrite, resume = given.resume })
  io.stdout:write(tostring(run), "\n")
end
