-- A shoebox's response from image sources alone, with gradients to its source, microphone, sides and absorption,
-- against torchrir at the same order and length. torchrir's walls do not change with frequency.
local onda = require "onda"

local RATE = 16000
local CASES = { { order = 10, samples = 4000 }, { order = 10, samples = 4000, by_octave = true },
  { order = 30, samples = 8000 } }

return function(bench)
  local function variable(values) return onda.tensor(values, "float64"):requires_grad() end
  local size, source, microphone = variable { 6, 4.5, 3 }, variable { 1.5, 1.2, 1.6 }, variable { 4.1, 3.2, 1.3 }
  for _, case in ipairs(CASES) do
    local absorption = variable(case.by_octave and { 0.2, 0.25, 0.3, 0.3, 0.35, 0.4 } or 0.3)
    local function step()
      size.grad, source.grad, microphone.grad, absorption.grad = nil, nil, nil, nil
      local room = onda.room.new { box = size, source = source, sample_rate = RATE, max_order = case.order,
        materials = { default = { absorption = absorption, scattering = 0 } } }
      room:simulate(microphone, { length = case.samples, rays = 0, diffraction = false,
        air = false }):square():sum():backward()
    end
    local ours, theirs = bench.race(function() return { step = bench.time(step) } end, function()
      return bench.peer("tests/peers/shoebox_gradient_torch.py", onda.threads(), case.order, case.samples)
    end)
    bench.report { name = ("A shoebox of order %d, with gradients%s"):format(case.order,
      case.by_octave and " by octave" or ""), seconds = ours.step, peer = theirs.step, against = "torchrir",
      megabytes = bench.megabytes(), peer_megabytes = theirs.megabytes }
  end
end
