--- Options and steps that several commands have.
local command = require "onda.cli.command"
local onda = require "onda"

local shared = {}

--- Adds the options that say where a new run goes.
---@param parser table
---@param resumable? boolean adds --resume
function shared.add_output(parser, resumable)
  parser:option("--out", "The run folder to write."):argname("RUN"):count(1)
  parser:flag("--overwrite", "Replace a run that is there.")
  if resumable then
    parser:flag("--resume", "Go on from the run's latest checkpoint.")
  end
end

--- Adds the options that name a folder of the DiffRIR data set.
---@param parser table
function shared.add_dataset(parser)
  parser:option("--data", "A folder of the DiffRIR data set, in place of the room's measurements."):argname "FOLDER"
  parser:option("--splits", "Its training and validation rows. By default splits.json in that folder, beside the room "
    .. "file, or one folder above it."):argname "FILE"
end

--- Adds the options of commands that write sound.
---@param parser table
function shared.add_listening(parser)
  parser:option("--out", "The audio file to write."):argname("WAV"):count(1)
  parser:mutex(
    parser:option("--hrtf", "Render for two ears with this set, in place of KEMAR."):argname "SOFA",
    parser:option("--ambisonic", "Render AmbiX channels of this order."):argname("ORDER"):convert(command.whole(0)))
  parser:option("--source", "The source's position, in place of the room's."):argname("X,Y,Z"):convert(command.point)
  parser:flag("--normalize", "Scale the peak to -1 dB, in place of keeping the room's true level.")
end

--- Adds the options of commands with one listener who stands still.
---@param parser table
function shared.add_listener(parser)
  parser:option("--listener", "The listener's position, in metres."):argname("X,Y,Z"):convert(command.point):count(1)
  parser:option("--audio", "A dry sound to play from the source."):argname "DRY"
  parser:flag("--binaural", "Render for two ears.")
  parser:option("--facing", "The direction in which the listener looks.", "1,0,0"):argname("X,Y,Z")
    :convert(command.point)
end

--- Parses the words of such a command.
---@param parser table
---@param words string[]
---@return table given
function shared.parse_listener(parser, words)
  local given = command.parse(parser, words)
  if given.binaural and given.ambisonic then
    parser:error "choose --binaural or --ambisonic, not both"
  end
  return given
end

--- A dry sound at a sample rate, mixed to one channel.
---@param path string
---@param rate integer
---@return Tensor [samples]
function shared.read_dry(path, rate)
  if onda.audio.info(path).samples == 0 then
    onda.fail("%s: it holds no samples", path)
  end
  local channels = onda.audio.read(path, { sample_rate = rate })
  if not channels:isfinite():all():item() then
    onda.fail("%s: it holds NaN or infinity", path)
  elseif #channels > 1 then
    io.stderr:write(("Mixing the %d channels of %s to one.\n"):format(#channels, path))
  end
  return channels:mean(1)
end

--- The encoder that --ambisonic, --binaural or --hrtf asks for, if any.
---@param given table
---@param rate integer
---@return Encoder?
function shared.encoder(given, rate)
  if given.ambisonic then
    return onda.spatial.ambisonic(given.ambisonic)
  end
  return (given.binaural or given.hrtf)
    and onda.spatial.binaural(onda.hrtf.load(given.hrtf, { sample_rate = rate }))
end

--- A sound's peak as messages give it.
---@param peak number
---@return string
function shared.peak_text(peak)
  return peak > 0 and ("peak %.1f dB"):format(20 * math.log10(peak)) or "silent"
end

--- Writes what `add_listening` asked for, and says what it wrote.
---@param sound Tensor [samples] or [channels, samples]
---@param rate integer
---@param given table
function shared.write_sound(sound, rate, given)
  local peak = sound:abs():max():item()
  if given.normalize and peak > 0 then
    sound, peak = sound * (10 ^ (-1 / 20) / peak), 10 ^ (-1 / 20)
  end
  onda.audio.write(given.out, sound, rate)
  local channels = sound:dim() == 1 and 1 or #sound
  io.stderr:write(("Wrote %s: %d channel%s, %.2f s, %s.%s\n"):format(given.out, channels,
    channels == 1 and "" or "s", sound:size(-1) / rate, shared.peak_text(peak),
    peak > 1 and " Players will clip it: add --normalize." or ""))
end

return shared
