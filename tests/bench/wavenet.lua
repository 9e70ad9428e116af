-- The Sounding Bodies decoder at the paper's size: one second for one target.
local Decoder = require "onda.models.bodies.decoder"
local onda = require "onda"

return function(bench)
  local decoder, audio, condition = Decoder(), onda.randn(1, 49, 48000), onda.randn(1, 44, 30)
  local ours, theirs = bench.race(function()
    return {
      forward = bench.time(function() onda.no_grad(decoder, audio, condition) end, 5),
      ["forward+backward"] = bench.time(function() decoder(audio, condition):square():mean():backward() end, 3),
    }
  end, function() return bench.peer "../shared/peers/wavenet_torch.py" end, 1)
  bench.report { name = "WaveNet decoder, forward", seconds = ours.forward, peer = theirs.forward }
  bench.report { name = "WaveNet decoder, forward and backward", seconds = ours["forward+backward"],
    peer = theirs["forward+backward"], megabytes = bench.megabytes(), peer_megabytes = theirs.megabytes }
end
