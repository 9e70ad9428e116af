--- `onda body train`: trains a model of body sound.
local command = require "onda.cli.command"
local onda = require "onda"

local bodies = onda.models.bodies

local function declare(parser, setting)
  local name, paper, small, help = unpack(setting)
  local flag = name:gsub("_", "-")
  help = ("%s (small: %s, paper: %s)"):format(help, tostring(small), tostring(paper))
  if type(small) == "boolean" then
    parser:flag("--" .. flag, help):target(name)
    parser:flag("--no-" .. flag):target(name):action "store_false"
  elseif setting.choices then
    parser:option("--" .. flag, help):choices(setting.choices)
  else
    parser:option("--" .. flag, help):argname("N"):convert(command.number)
  end
end

return function(words)
  local parser = command.parser("onda body train",
    "Trains a model from a headset's signals and the pose to the dome's.",
    "onda body train stage --out run --pose head")
  parser:argument("data", "A data set: the published one, or from `onda body simulate`.")
  parser:option("--out", "The run's folder."):argname("RUN"):count(1)
  parser:option("--model", "Which paper's model.", "bodies"):choices { "bodies" }
  parser:option("--size", "Sets the defaults of the settings below.", "small"):choices { "small", "paper" }
  parser:option("--split", "The split to train on: a name in the data set, or a JSON file.", "train")
  parser:option("--validation", "The split to watch; by default \"validation\", if there is one."):argname "SPLIT"
  for _, setting in ipairs(bodies.SETTINGS) do
    declare(parser, setting)
  end
  parser:flag("--overwrite", "Replace an earlier run.")
  parser:flag("--resume", "Continue an unfinished run.")
  local given = command.parse(parser, words)
  local chosen = { size = given.size }
  for _, setting in ipairs(bodies.SETTINGS) do
    chosen[setting[1]] = given[setting[1]]
  end
  local _, run = bodies.train(given.data, chosen, { out = given.out, split = given.split, validation = given.validation,
    overwrite = given.overwrite, resume = given.resume })
  io.stdout:write(tostring(run), "\n")
end
