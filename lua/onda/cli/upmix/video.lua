--- `onda upmix video`: spatial sound for a real video.
local command = require "onda.cli.command"
local onda = require "onda"

local upmix = onda.models.upmix

local function within(least, most)
  return function(text)
    local value = command.number(text)
    if value and value >= least and value <= most then
      return value
    end
    return nil, ("%q is not a number from %g to %g"):format(text, least, most)
  end
end

return function(words)
  local parser = command.parser("onda upmix video",
    "Finds the objects in a video, and places its sound where they are. Stereo is mixed down first.",
    "onda upmix video talk.mp4 --model run --out talk.wav")
  parser:argument("video", "A video, or a folder of numbered frames with a WAV, which needs no ffmpeg.")
  parser:option("--model", "A run of `onda upmix train`."):argname("RUN"):count(1)
  parser:option("--out", "A sound file; or a .mp4, .mov, .mkv or .webm, for the video with its new sound.")
    :argname("FILE"):count(1)
  parser:option("--format", "By default ambix; but fuma for a .amb, and stereo for a video.")
    :choices { "ambix", "fuma", "binaural", "stereo", "5.1", "7.1" }
  parser:option("--hrtf", "The ears for binaural; by default KEMAR's."):argname "SOFA"
  parser:option("--audio", "A sound file in place of the video's own sound."):argname "FILE"
  parser:option("--frame-rate", "That of a folder's frames; by default they last as long as the sound."):argname("N")
    :convert(within(0.001, 10000))
  parser:option("--boxes", "Boxes or masks from another detector, as COCO JSON."):argname "FILE"
  parser:option("--masks", "A folder of numbered PNG masks from another detector."):argname "FOLDER"
  parser:option("--boxes-rate", "Frames a second in the numbering of either; by default the video's."):argname("N")
    :convert(within(0.001, 10000))
  parser:option("--classes", "The classes to keep, such as person,dog. DETR's default is people, vehicles and animals.")
  parser:option("--threshold", "The least score of an object.", "0.7"):argname("N"):convert(within(0, 1))
  parser:option("--detector", "DETR's weights: a name or a folder.", "facebook/detr-resnet-50"):argname "WEIGHTS"
  parser:option("--detector-size", "Pixels on the shorter side of what DETR sees.", "480"):argname("N")
    :convert(command.whole(32))
  parser:flag("--json", "Print JSON.")
  local given = command.parse(parser, words)
  local model, source, out, as_json = given.model, given.video, given.out, given.json
  given.model, given.video, given.out, given.json = nil, nil, nil, nil
  local result = upmix.video(upmix.load(model), source, out, given)
  io.stdout:write(as_json and onda.json.encode(result)
    or ("%s: %s, %.2f s at %d Hz; objects in %d of %d frames"):format(out, result.format,
      result.samples / result.sample_rate, result.sample_rate, result.frames_with_objects, result.frames), "\n")
end
