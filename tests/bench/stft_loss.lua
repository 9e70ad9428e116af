-- The multi-resolution STFT loss at its defaults, forward and backward, on 8 signals of a second.
local onda = require "onda"

return function(bench)
  local flops = 0 -- three real transforms of each frame
  for size, hop in pairs { [1024] = 120, [2048] = 240, [512] = 50 } do
    flops = flops + 8 * 48000 / hop * 3 * 2.5 * size * math.log(size, 2)
  end
  bench.loss("Multi-resolution STFT loss", "multi_resolution", onda.losses.multi_resolution_stft, onda.randn(8, 48000),
    onda.randn(8, 48000), { flops = flops })
end
