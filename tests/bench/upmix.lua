-- MonoTo3D at the paper's size: one window of 4 s from frames and samples to ambisonics, and a training step on four.
local onda = require "onda"
local settings = require "onda.models.upmix.settings"

local signal, upmix, BATCH = onda.signal, onda.models.upmix, 4

return function(bench)
  local network = upmix.network { size = "paper", trunk = "none" }
  local optimizer = onda.optim.Adam(network, { lr = 1e-4 })
  local frames, ambix = onda.rand(BATCH, 8, 3, 300, 300), onda.randn(BATCH, 4, settings.WINDOW) / 10
  local function infer()
    local spectra = network(signal.stft(ambix[{ { 1, 1 }, 1 }], settings.STFT), frames:narrow(1, 1, 1))
    return signal.istft(spectra, settings.STFT)
  end
  local function step()
    local spectra = signal.stft(ambix, settings.STFT)
    optimizer:zero_grad()
    upmix.losses.combined(network(spectra:select(2, 1), frames), spectra:narrow(2, 2, 3)):backward()
    optimizer:step()
  end
  local ours, theirs = bench.race(function()
    network:eval()
    local inference = bench.time(function() onda.no_grad(infer) end, 5)
    network:train()
    return { inference = inference, step = bench.time(step, 2) }
  end, function() return bench.peer "tests/peers/upmix_torch.py" end, 1)
  bench.report { name = "MonoTo3D, 4 s", seconds = ours.inference, peer = theirs.inference, audio = 4 }
  bench.report { name = "MonoTo3D, training step of 4 windows", seconds = ours.step, peer = theirs.step,
    megabytes = bench.megabytes(), peer_megabytes = theirs.megabytes }
end
