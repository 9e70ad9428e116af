--- `onda room render`: writes the response at a position, or sound as it is heard there.
local command = require "onda.cli.command"
local onda = require "onda"
local shared = require "onda.cli.room.shared"

return function(words)
  local parser = command.parser("onda room render",
    "Writes the impulse response at a position or, with --audio, that sound as it is heard there.",
    "onda room render runs/lab --listener 2,3,1.5 --audio speech.wav --binaural --out heard.wav")
  parser:argument("run", "A run folder.")
  parser:option("--listener", "The listener's position, in metres."):argname("X,Y,Z"):convert(command.point):count(1)
  parser:option("--audio", "A dry sound to play from the source."):argname "DRY"
  parser:flag("--binaural", "Render for two ears.")
  parser:option("--facing", "The direction in which the listener looks.", "1,0,0"):argname("X,Y,Z")
    :convert(command.point)
  shared.add_listening(parser)
  local arguments = command.parse(parser, words)
  if arguments.binaural and arguments.ambisonic then
    parser:error "choose --binaural or --ambisonic, not both"
  end
  local scene = onda.models.diffrir.open(arguments.run)
  local options = { binaural = arguments.binaural, hrtf = arguments.hrtf, ambisonic = arguments.ambisonic,
    facing = arguments.facing, source = arguments.source }
  local sound = arguments.audio and scene:render(shared.read_dry(arguments.audio, scene), arguments.listener, options)
    or scene:response(arguments.listener, options)
  shared.write_sound(sound, scene, arguments)
end
