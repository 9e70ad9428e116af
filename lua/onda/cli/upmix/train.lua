--- `onda upmix train`: trains MonoTo3D.
local command = require "onda.cli.command"
local onda = require "onda"
local sizes = require "onda.experiment.sizes"

local upmix = onda.models.upmix

return function(words)
  local parser = command.parser("onda upmix train", "Trains a model from frames and mono sound to ambisonics.",
    "onda upmix train material --out run --sources 3")
  parser:argument("data", "Material, from which scenes are made on the fly; or scenes from `onda upmix scenes`.")
  parser:option("--out", "The run's folder."):argname("RUN"):count(1)
  parser:option("--size", "Sets the defaults of the settings below.", "small"):choices { "small", "paper" }
  for _, setting in ipairs(upmix.SETTINGS) do
    sizes.declare(parser, setting)
  end
  parser:flag("--overwrite", "Replace an earlier run.")
  parser:flag("--resume", "Continue an unfinished run.")
  local given = command.parse(parser, words)
  local _, run = upmix.train(given.data, sizes.pick(upmix.SETTINGS, given),
    { out = given.out, overwrite = given.overwrite, resume = given.resume })
  io.stdout:write(tostring(run), "\n")
end
