--- `onda control eval`: scores a design, and writes its report.
local command = require "onda.cli.command"
local onda = require "onda"
local shared = require "onda.cli.shared"

local COLUMNS = { { "sti", "%.3f" }, { "correlation", "%.3f" }, { "level", "%.1f" } }

local function band(text)
  local low, high = text:match "^([^,]+),([^,]+)$"
  low, high = low and command.number(low), high and command.number(high)
  if low and high and low < high then
    return { low, high }
  end
  return nil, ("%q is not two rising frequencies LOW,HIGH"):format(text)
end

local function print_scores(scores)
  local rows = { { "", "STI before", "after", "Correlation before", "after", "Level (dB) before", "after" } }
  for _, zone in ipairs(scores.zones or { scores }) do
    for _, kind in ipairs { "monitors", zone.between and "between" } do
      local row = { (zone.name and zone.name .. ": " or "") .. kind }
      for _, column in ipairs(COLUMNS) do
        for _, when in ipairs { "before", "after" } do
          row[#row + 1] = zone[kind][when][column[1]] and column[2]:format(zone[kind][when][column[1]]) or "-"
        end
      end
      rows[#rows + 1] = row
    end
  end
  command.print_table(rows)
  local contrast, least = scores.contrast, nil
  for _, found in ipairs(contrast and contrast.bands or {}) do
    least = least and least.after <= found.after and least or found
  end
  if contrast then
    local worst = least and ("; least in the %g Hz third-octave, %.1f dB"):format(least.hz, least.after) or ""
    io.stdout:write(("Contrast from %g to %g Hz: %.1f dB before, %.1f dB after%s.\n")
      :format(contrast.low, contrast.high, contrast.before, contrast.after, worst))
  end
end

return function(words)
  local parser = command.parser("onda control eval",
    "Convolves a design's filters with the responses, and scores what the monitors and the points between them hear.",
    "onda control eval runs/hall --report hall.html --audio speech.wav")
  parser:argument("run", "A design's run folder.")
  parser:mutex(parser:option("--setup", "Score on this setup's responses, such as a second take."):argname "FILE",
    parser:option("--report", "Write a page with maps and sounds, before and after."):argname "HTML")
  parser:option("--band", "The frequencies of the contrast between zones."):argname("LOW,HIGH"):convert(band)
  parser:option("--audio", "A dry sound for the report, in place of the bare responses."):argname "DRY"
  parser:option("--cells", "About how many cells its maps have.", "120"):argname("N"):convert(command.whole(1))
  parser:flag("--json", "Print JSON.")
  local given = command.parse(parser, words)
  if given.report and not onda.fs.extension(given.report):find "^html?$" then
    parser:error "--report must end in .html"
  elseif given.audio and not given.report then
    parser:error "--audio is for a --report"
  end
  local fitted = (given.report or given.setup) and onda.experiment.open(given.run).settings.fitted
  local design = onda.models.control.open(given.run,
    { fitted = type(fitted) == "string" and onda.models.diffrir.open(fitted) })
  local dry = given.audio and shared.read_dry(given.audio, design.sample_rate)
  local scores = design:evaluate { setup = given.setup, band = given.band, quiet = false }
  if given.report then
    local stored = design.run:scores() or {}
    for key, value in pairs(scores) do
      stored[key] = value
    end
    design.run:save_scores(stored)
    onda.experiment.report(design:illustrate { audio = dry, cells = given.cells, quiet = false }, given.report,
      { title = "Sound field control" })
  end
  onda.parallel.once(function()
    if given.json then
      io.stdout:write(onda.json.encode(scores), "\n")
    else
      io.stdout:write(tostring(design), "\n")
      print_scores(scores)
    end
    io.stderr:write(given.report and ("Wrote %s\n"):format(given.report) or "")
  end)
end
