--- `onda upmix eval`: scores MonoTo3D.
local command = require "onda.cli.command"
local onda = require "onda"

local upmix = onda.models.upmix

return function(words)
  local parser = command.parser("onda upmix eval",
    "Scores a model on synthetic scenes by STFT distance, envelope distance and direction error, beside the same "
    .. "with blank frames, with mirrored frames, and copying the mono sound to every channel.",
    "onda upmix eval run --json")
  parser:argument("run", "A run of `onda upmix train`.")
  parser:option("--data", "Material or stored scenes; by default what the run was trained on."):argname "FOLDER"
  parser:option("--split", "Whose pictures and sounds.", "test"):choices { "train", "validation", "test" }
  parser:option("--scenes", "At most this many scenes.", "200"):argname("N"):convert(command.whole(1))
  parser:option("--sources", "The most sources in a scene that is made on the fly.", "2"):argname("N")
    :convert(command.whole(1))
  parser:option("--types", "The types of such scenes, from P1 to P4.", "P1,P2")
  parser:option("--seed", "Their seed.", "1"):argname("N"):convert(command.whole(0))
  parser:option("--audio-only", "A run with --blank 1, to serve as that baseline."):argname "RUN"
  parser:flag("--json", "Print JSON.")
  local given = command.parse(parser, words)
  local run = onda.experiment.open(given.run)
  local network = upmix.load(run)
  local folder = given.data or run.settings.data
    or onda.fail("%s does not name its data: give it with --data", given.run)
  local scores = upmix.evaluate(network, folder, { split = given.split, scenes = given.scenes, sources = given.sources,
    types = given.types, seed = given.seed, audio_only = given.audio_only and upmix.load(given.audio_only) })
  io.stdout:write(given.json and onda.json.encode(scores) .. "\n"
    or upmix.format_scores(scores) .. ("Synthetic scenes of the split %q of %s\n"):format(given.split, folder))
end
