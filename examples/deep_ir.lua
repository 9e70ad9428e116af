-- DeepIR (Richard et al., ICASSP 2022), as the DiffRIR paper builds it for a baseline (appendix F): a network from a
-- position and a time to one sample of the response. Pink noise stands in for the paper's dry music.
-- The defaults are the paper's size, at 0.8 TFLOP for each response in each epoch. For a quick look:
--   onda examples/deep_ir.lua --room room.json --width 32 --length 4800 --epochs 50 --batch-size 1 --lr 0.003
local onda = require "onda"
local diffrir, nn, signal = onda.models.diffrir, onda.nn, onda.signal

local settings = onda.experiment.settings {
  room = { default = "room.json", help = "a room file" },
  data = { default = "", help = "a folder of the DiffRIR data set, in place of the room's measurements" },
  length = 96000, width = 512, layers = 6, epochs = 200, batch_size = 20, lr = 5e-4, seed = 1, out = "runs/deep_ir",
}
local recordings = diffrir.recordings(settings.room, { data = settings.data ~= "" and settings.data })
local low, high = recordings.room:bounds()

-- [N, D] -> [N, 21 D]: each value, with its sine and cosine at ten frequencies from 1 to 2^octaves.
local function encode(x, octaves)
  local angles = (x:unsqueeze(-1) * 2 ^ onda.linspace(0, octaves, 10)):flatten(-2)
  return onda.cat({ x, angles:sin(), angles:cos() }, -1)
end

local layers = {}
for i = 1, settings.layers do
  layers[#layers + 1] = nn.Linear(i == 1 and 4 * 21 or settings.width, i == settings.layers and 1 or settings.width)
  layers[#layers + 1] = function(x) return x:leaky_relu(0.1) end
end
local network = nn.Sequential(unpack(layers))
local times = { encode(onda.linspace(-2 * math.pi, 2 * math.pi, settings.length):unsqueeze(2), 10):split(4096) }

local function predict(position)
  local place, pieces = encode(2 * (onda.tensor { position } - low) / onda.sub(high, low) - 1, 7), {}
  for i, time in ipairs(times) do
    -- Backward recomputes each piece, so memory holds the activations of 4096 samples and not of all.
    pieces[i] = onda.checkpoint(function(t) return network(onda.cat({ place:expand(#t, -1), t }, 2)) end, time)
  end
  return onda.cat(pieces):flatten()
end

local spectrogram = onda.losses.transforms.log(onda.losses.transforms.magnitude { n_fft = 512, hop = 128, eps = 1e-6 })

local function loss(point)
  local dry = signal.pink_noise(settings.length, recordings.room.sample_rate)
  local function heard(response) return spectrogram(signal.fftconvolve(dry, response)) end
  return onda.losses.l2(heard(predict(point.position)), heard(point.read():resize(settings.length)))
end

local optimizer = onda.optim.Adam(network, { lr = settings.lr })
local run = onda.experiment.train {
  model = network, optimizer = optimizer, data = recordings.train, loss = loss,
  schedule = onda.optim.ExponentialLR(optimizer, { gamma = 0.1 ^ (1 / math.max(settings.epochs, 1)) }),
  epochs = settings.epochs, batch_size = settings.batch_size,
  settings = settings, inputs = recordings.inputs, out = settings.out,
}

local scores = diffrir.score(predict, recordings, { length = settings.length, quiet = false })
run:save_scores(scores)
for _, method in ipairs { "model", "nearest", "linear" } do
  print(("%-8s Mag %.3f  ENV %.3f"):format(method, scores[method].mag, scores[method].env))
end
