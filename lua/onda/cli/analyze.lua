--- `onda analyze`: room-acoustic parameters of an impulse response.
local command = require "onda.cli.command"
local onda = require "onda"

local PARAMETERS = onda.acoustics.PARAMETERS
local HEADING = { "Hz", "EDT (s)", "T20 (s)", "T30 (s)", "C50 (dB)", "C80 (dB)", "D50", "DRR (dB)" }
local FORMATS = { "%.3f", "%.3f", "%.3f", "%.2f", "%.2f", "%.3f", "%.2f" }

local function print_table(analysis)
  local rows, reasons = { HEADING }, {}
  local function add(label, values)
    local row, by_reason, order = { label }, {}, {}
    for i, key in ipairs(PARAMETERS) do
      local reason = not values[key] and values.missing[key]
      row[i + 1] = reason and "-" or FORMATS[i]:format(values[key])
      if reason then
        order[#order + 1] = not by_reason[reason] and reason or nil
        by_reason[reason] = (by_reason[reason] and by_reason[reason] .. ", " or "") .. key:upper()
      end
    end
    for _, reason in ipairs(order) do
      local band = values.hz and label .. " Hz" or label
      reasons[#reasons + 1] = ("  %s, %s: %s\n"):format(band, by_reason[reason], reason)
    end
    rows[#rows + 1] = row
  end
  for _, band in ipairs(analysis.bands) do
    add(tostring(band.hz), band)
  end
  add("broadband", analysis.broadband)
  command.print_table(rows)
  io.stdout:write(("\nSTI %s\nOnset at %.2f ms\n"):format(
    analysis.sti and ("%.3f"):format(analysis.sti) or "missing: " .. analysis.missing.sti, 1000 * analysis.onset))
  io.stdout:write(reasons[1] and "\nMissing:\n" or "", table.concat(reasons))
end

local function print_json(analysis)
  for _, values in ipairs { analysis.broadband, unpack(analysis.bands) } do
    for _, key in ipairs(PARAMETERS) do
      values[key] = values[key] or onda.json.null
    end
  end
  analysis.sti = analysis.sti or onda.json.null
  io.stdout:write(onda.json.encode(analysis), "\n")
end

return function(words)
  local parser = command.parser("onda analyze",
    "Reports an impulse response's decay times, clarity, direct-to-reverberant ratio and STI.",
    "onda analyze response.wav --bands third")
  parser:argument("response", "An audio file.")
  parser:option("--bands", "The width of the bands.", "octave"):choices { "octave", "third" }
  parser:option("--channel", "Which channel, counted from 1.", "1"):argname("N"):convert(command.whole(1))
  parser:flag("--json", "Print JSON; a missing value is null, with its reason under \"missing\".")
  local given = command.parse(parser, words)
  local channels, rate = onda.audio.read(given.response)
  if given.channel > #channels then
    onda.fail("%s: there is no channel %d among its %d", given.response, given.channel, #channels)
  elseif not channels[given.channel]:any():item() then
    onda.fail("%s: channel %d is silent", given.response, given.channel)
  elseif #channels > 1 then
    io.stderr:write(("Analysing channel %d of %d.\n"):format(given.channel, #channels))
  end
  local write = given.json and print_json or print_table
  write(onda.acoustics.analyze(channels[given.channel], { sample_rate = rate, bands = given.bands }))
end
