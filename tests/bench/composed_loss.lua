-- A loss that a user composes from plain ops, forward and backward, on 8 signals of a second.
local onda = require "onda"

local function running_levels(x)
  return (onda.signal.stft(x, { n_fft = 1024, hop = 256 }):abs() + 1e-4):log():cumsum(-1)
end

local function loss(prediction, target)
  return (running_levels(prediction) - running_levels(target)):abs():mean()
end

return function(bench)
  -- Its ops read and write about 50 planes of floats, counting a complex one as two.
  bench.loss("A loss from plain ops", "composed", loss, onda.randn(8, 48000), onda.randn(8, 48000),
    { bytes = 50 * 4 * 8 * 513 * 188 })
end
