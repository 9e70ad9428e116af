-- Shift-l2, forward and backward, on 8 seconds of speech and a prediction that is late and noisy.
local onda = require "onda"

return function(bench)
  local folder, clips = bench.data "sounds/speech", {}
  for i = 1, 8 do
    clips[i] = onda.audio.read(folder .. "/" .. onda.fs.list(folder)[i], { sample_rate = 48000 })[1]:resize(48000)
  end
  local target = onda.stack(clips)
  bench.loss("Shift-l2", "shift_l2", onda.losses.shift_l2, 0.7 * target:roll(20, 2) + target:std() * onda.randn(8,
    48000) / 3,
    target, { bytes = 30 * 4 * 8 * 48000 })
end
