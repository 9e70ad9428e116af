-- The Sounding Bodies decoder at the paper's size: one second for one target. The peer must give the same output.
local Decoder = require "onda.models.bodies.decoder"
local onda = require "onda"

local FLOPS = 2 * 48000 * 128 * (49 + 10 * 4 * 256 + 128 + 1)

return function(bench)
  local decoder, audio, condition = Decoder(), onda.randn(1, 49, 48000), onda.randn(1, 44, 30)
  local shared, path = decoder:state_dict(), bench.folder() .. "/wavenet.npz"
  shared.audio, shared.condition, shared.output = audio, condition, onda.no_grad(decoder, audio, condition)
  onda.save(path, shared)
  local ours, theirs = bench.race(function()
    return {
      forward = bench.time(function() onda.no_grad(decoder, audio, condition) end, 5),
      training = bench.time(function() decoder(audio, condition):square():mean():backward() end, 3),
    }
  end, function() return bench.peer("tests/peers/wavenet_twin.py", path) end, 1)
  bench.report { name = "WaveNet decoder, forward", seconds = ours.forward, peer = theirs.forward, flops = FLOPS }
  bench.report { name = "WaveNet decoder, forward and backward", seconds = ours.training, peer = theirs.training,
    flops = 3 * FLOPS, megabytes = bench.megabytes(), peer_megabytes = theirs.megabytes }
end
