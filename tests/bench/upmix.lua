-- MonoTo3D at the paper's size: a window of 4 s from frames and samples to ambisonics, its two large parts, and a
-- training step on four windows. The twin must give the same sound.
local onda = require "onda"
local settings = require "onda.models.upmix.settings"

local signal, upmix, BATCH = onda.signal, onda.models.upmix, 4

return function(bench)
  local network = upmix.network({ size = "paper", trunk = "none" }):eval()
  local optimizer = onda.optim.Adam(network, { lr = 1e-4 })
  local frames, ambix = onda.rand(BATCH, 8, 3, 300, 300), onda.randn(BATCH, 4, settings.WINDOW) / 10
  local planes, visual = onda.randn(1, 2, 257, 401), onda.rand(1, 1024, 19, 19)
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
  bench.time(function() onda.no_grad(infer) end, 2)
  local megabytes, path = bench.megabytes(), bench.folder() .. "/upmix.npz" -- before the twin's copy is made
  do
    local shared = network:state_dict()
    shared.frames, shared.ambix, shared.sound = frames, ambix, onda.no_grad(infer)
    onda.save(path, shared)
  end

  local ours, theirs = bench.race(function()
    return {
      whole = bench.time(function() onda.no_grad(infer) end, 7),
      trunk = bench.time(function() onda.no_grad(network.trunk, frames[1]) end, 7),
      unet = bench.time(function() onda.no_grad(network.audio, planes, visual) end, 7),
    }
  end, function() return bench.peer("tests/peers/upmix_torch.py", "infer", path) end)
  bench.report { name = "MonoTo3D, 4 s", seconds = ours.whole, peer = theirs.whole, audio = 4,
    megabytes = megabytes, peer_megabytes = theirs.megabytes }
  bench.report { name = "Its ResNet-18, 8 frames", seconds = ours.trunk, peer = theirs.trunk }
  bench.report { name = "Its U-Net", seconds = ours.unet, peer = theirs.unet }

  network:train()
  ours, theirs = bench.race(function() return { step = bench.time(step, 3) } end,
    function() return bench.peer("tests/peers/upmix_torch.py", "train", path) end, 1)
  bench.report { name = "MonoTo3D, training step of 4 windows", seconds = ours.step, peer = theirs.step,
    megabytes = bench.megabytes(), peer_megabytes = theirs.megabytes }
end
