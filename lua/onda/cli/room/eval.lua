--- `onda room eval`: scores a run on held-out recordings.
local command = require "onda.cli.command"
local onda = require "onda"
local shared = require "onda.cli.shared"

local METHODS = { "model", "nearest", "linear" }
local SCORES = {
  { "mag", "Mag" }, { "env", "ENV" }, { "edt", "EDT (s)" }, { "c50", "C50 (dB)" }, { "t30", "T30 (s)" },
  { "edt_bands", "EDT by octave (s)" }, { "c50_bands", "C50 by octave (dB)" }, { "t30_bands", "T30 by octave (s)" },
  { "music_mag", "Music Mag" }, { "music_env", "Music ENV" }, { "left_right", "Left-right" },
  { "music_left_right", "Music left-right" },
}

local function print_table(scores, count, split)
  local rows =
    { { ("Mean error at %d %s position%s"):format(count, split, count == 1 and "" or "s"), unpack(METHODS) } }
  local any_missing
  for _, score in ipairs(SCORES) do
    local key, row, shown = score[1], { score[2] }, false
    for i, method in ipairs(METHODS) do
      local value, missing = (scores[method] or {})[key], (scores[method] or {})[key .. "_missing"]
      row[i + 1] = (value and ("%.4f"):format(value) or "-") .. (missing and (" (%d)"):format(missing) or "")
      shown, any_missing = shown or value or missing, any_missing or missing
    end
    rows[#rows + 1] = shown and row or nil
  end
  command.print_table(rows)
  if any_missing then
    io.stdout:write "\nIn brackets: values left out of the mean, since the method's response could not support them.\n"
  end
end

return function(words)
  local parser = command.parser("onda room eval",
    "Scores a run beside the nearest-neighbour and linear baselines. Lower is better; docs/rooms.md defines them.",
    "onda room eval runs/lab --json")
  parser:argument("run", "A run folder.")
  parser:option("--split", "Which measurements to score.", "test"):choices { "test", "valid", "train" }
  parser:option("--room", "Score on this room file's measurements, in place of the run's own."):argname "FILE"
  shared.add_dataset(parser)
  parser:flag("--json", "Print JSON.")
  local given = command.parse(parser, words)
  local scores, count = onda.models.diffrir.open(given.run):evaluate {
    room = given.room, data = given.data, splits = given.splits, split = given.split, quiet = false,
  }
  if given.json then
    io.stdout:write(onda.json.encode(scores), "\n")
  else
    print_table(scores, count, given.split)
  end
end
