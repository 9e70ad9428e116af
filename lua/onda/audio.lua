--- Audio files. Samples are [channels, samples], with full scale at 1.
local check = require "onda.check"
local fs = require "onda.fs"
local internal = require("onda.native").internal
local onda = require "onda"

local audio = {}

local CONTAINERS = { [""] = "wav", wav = "wav", rf64 = "rf64", flac = "flac", aif = "aiff", aiff = "aiff", caf = "caf" }
local SAMPLE_BYTES = { pcm16 = 2, pcm24 = 3, pcm32 = 4, float32 = 4, float64 = 8 }
local LARGEST_DATA = 2 ^ 32 - 2 ^ 16 -- what a 32-bit length leaves for the samples

--- Reads WAV, RF64, FLAC, AIFF, CAF, Ogg or whatever else libsndfile knows. A truncated file is an error.
---@param path string
---@param options? { first: integer, length: integer, sample_rate: number, dtype: string } the first sample (1) and
--- how many (all), both at the file's own rate; a rate to resample to; "float32" or "float64"
---@return Tensor samples [channels, samples]
---@return integer rate
---@usage onda.audio.write("noise.wav", onda.randn(2, 4800) / 10, 48000)
--- return onda.audio.read("noise.wav", { first = 101, length = 5 })
function audio.read(path, options)
  options = check.options("audio.read", options, { first = 1, length = false, sample_rate = false, dtype = "float32" })
  local skipped = check.count("audio.read", "first", options.first) - 1
  local length = options.length and check.count("audio.read", "length", options.length, 0) or -1
  local x, rate = internal.read_audio(path, skipped, length, options.dtype)
  if options.sample_rate and check.count("audio.read", "sample_rate", options.sample_rate) ~= rate then
    return onda.signal.resample(x, rate, options.sample_rate), options.sample_rate
  end
  return x, rate
end

--- What an audio file holds, from its header.
---@param path string
---@return { channels: integer, samples: integer, sample_rate: integer, seconds: number }
---@usage onda.audio.write("silence.wav", onda.zeros(4800), 48000)
--- return onda.audio.info "silence.wav"
function audio.info(path)
  local channels, samples, rate = internal.audio_info(path)
  return { channels = channels, samples = samples, sample_rate = rate, seconds = samples / rate }
end

--- Writes a .wav (RF64 from 4 GiB), .rf64, .flac, .aiff or .caf file. The same samples always give the same bytes, and
--- channels carry no loudspeaker or FuMa label. An integer format clips what lies past full scale, with a warning.
---@param path string
---@param x Tensor [samples] or [channels, samples]
---@param rate integer
---@param options? { format: string } "float32" (the default, but "pcm24" for FLAC), "float64", "pcm16", "pcm24" or
--- "pcm32"
---@return integer clipped how many samples were
---@usage onda.audio.write("tone.wav", (onda.arange(4800) * 0.1):sin() / 2, 48000, { format = "pcm16" })
function audio.write(path, x, rate, options)
  check.tensor("audio.write", "x", x)
  local container = CONTAINERS[fs.extension(path)]
  if not container then
    check.fail("audio.write: %s: the name must end in .wav, .rf64, .flac, .aiff or .caf", path)
  end
  local format = check.options("audio.write", options, { format = container == "flac" and "pcm24" or "float32" }).format
  if x:numel() * check.choose("audio.write", "format", format, SAMPLE_BYTES) > LARGEST_DATA then
    if container == "aiff" then
      check.fail("audio.write: %s: AIFF ends at 4 GiB: write a .wav", path)
    end
    container = container == "wav" and "rf64" or container
  end
  local clipped = internal.write_audio(path, x:dim() == 1 and x:unsqueeze(1) or x, rate, container, format)
  if clipped > 0 then
    io.stderr:write(("warning: %s: %d samples were clipped; the peak is %.3g, and %s ends at 1\n"):format(
      path, clipped, x:detach():abs():max():item(), format))
  end
  return clipped
end

return audio
