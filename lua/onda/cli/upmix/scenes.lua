--- `onda upmix scenes`: stores synthetic scenes.
local command = require "onda.cli.command"
local onda = require "onda"
local sizes = require "onda.experiment.sizes"

local upmix = onda.models.upmix

local SPLITS = { "train", "validation", "test" }

return function(words)
  local parser = command.parser("onda upmix scenes",
    "Mixes scenes of 10 s in which sources wander through the frame. Each split has its own pictures and sounds.",
    "onda upmix scenes material --out scenes --train 100 --types P1,P2,P3,P4 --sources 3")
  parser:argument("data", "A folder with sprites/CLASS_NAME.png and sounds/CLASS/, or with a clips.json.")
  parser:option("--out", "A new folder."):argname("FOLDER"):count(1)
  for i, split in ipairs(SPLITS) do
    parser:option("--" .. split, "Scenes in this split.", i == 1 and "80" or "10"):argname("N")
      :convert(command.whole(0))
  end
  sizes.declare(parser, upmix.SETTINGS, "scene")
  parser:flag("--json", "Print JSON.")
  local given = command.parse(parser, words)
  local counts = upmix.write_scenes(given.data, given.out,
    { train = given.train, validation = given.validation, test = given.test }, sizes.pick(upmix.SETTINGS, given))
  if given.json then
    io.stdout:write(onda.json.encode { scenes = counts }, "\n")
    return
  end
  local rows = { { "split", "scenes" } }
  for i, split in ipairs(SPLITS) do
    rows[i + 1] = { split, tostring(counts[split]) }
  end
  command.print_table(rows)
end
