-- Neural Acoustic Fields (Luo et al., NeurIPS 2022), as the DiffRIR paper adapts it for a baseline (appendix F): a
-- network from source, listener, frequency and time to one log magnitude of the response's spectrogram, helped by
-- features learned on a grid over the floor. It is mono, knows heights, and gets its phase from Griffin-Lim.
-- The defaults are the paper's size. For a quick look:
--   onda examples/naf.lua --room room.json --width 32 --length 4800 --epochs 50 --batch-size 1 --lr 0.003
local onda = require "onda"
local diffrir, nn, signal = onda.models.diffrir, onda.nn, onda.signal

local settings = onda.experiment.settings {
  room = { default = "room.json", help = "a room file" },
  data = { default = "", help = "a folder of the DiffRIR data set, in place of the room's measurements" },
  pixels = { default = 2000, help = "how many are drawn from a spectrogram in each step" },
  length = 96000, width = 512, layers = 8, epochs = 200, batch_size = 20, lr = 5e-4, seed = 1, out = "runs/naf",
}
local STFT, FLOOR = { n_fft = 512, hop = 128 }, 1e-3
local GAP, FEATURES, JITTER = 0.25, 64, 0.1 -- the grid's spacing and the noise on training positions are in metres

local recordings = diffrir.recordings(settings.room, { data = settings.data ~= "" and settings.data })
local low, high = recordings.room:bounds()
local usual_source = recordings.room.source or recordings.train[1].source or diffrir.locate(recordings.room)

-- The network learns each pixel's distance from its mean over the training set.
local spectrograms = {}
for i, point in ipairs(recordings.train) do
  spectrograms[i] = (signal.stft(point.read():resize(settings.length), STFT):abs() + FLOOR):log()
end
spectrograms = onda.stack(spectrograms)
local mean, spread = spectrograms:mean(1), 3 * (spectrograms:std { dim = 1, correction = 0 } + 0.1)
local targets = ((spectrograms - mean) / spread):flatten(2)

-- [N, D] -> [N, 21 D]: each value, with its sine and cosine at ten frequencies from 1 to 2^octaves.
local function encode(x, octaves)
  local angles = (x:unsqueeze(-1) * 2 ^ onda.linspace(0, octaves, 10)):flatten(-2)
  return onda.cat({ x, angles:sin(), angles:cos() }, -1)
end

-- Every pair of an x and a y, [#x #y, 2].
local function lattice(x, y)
  return onda.stack({ x:unsqueeze(2):expand(#x, #y), y:expand(#x, #y) }, 3):flatten(1, 2)
end

local function span(count) return onda.linspace(-2 * math.pi, 2 * math.pi, count) end
local pixels = lattice(span(mean:size(1)), span(mean:size(2)))

local Field = nn.module "Field"

function Field:init(width, layers)
  local inputs = 8 * 21 + 2 * FEATURES
  self.nodes = nn.buffer(lattice(onda.arange(low[1], high[1], GAP), onda.arange(low[2], high[2], GAP)):float())
  self.shifts = nn.parameter(onda.zeros_like(self.nodes))
  self.widths = nn.parameter(onda.full({ #self.nodes }, GAP))
  self.features = nn.parameter(onda.randn(#self.nodes, FEATURES) / math.sqrt(FEATURES))
  self.skip = { nn.Linear(inputs, width), nn.Linear(width, width) }
  self.hidden = { nn.Linear(inputs, width) }
  for i = 2, layers - 1 do
    self.hidden[i] = nn.Linear(width, width)
  end
  self.last = nn.Linear(width, 1)
end

-- The source and listener [2, 3], and some rows of `pixels` [N, 2], give [N].
function Field:forward(ends, at)
  local distances = (ends:narrow(2, 1, 2):unsqueeze(2) - self.nodes - 0.1 * self.shifts:tanh()):square():sum(3)
  local nearby = (-distances / (2 * self.widths:clamp(0.1, 0.5):square())):softmax(2):matmul(self.features)
  local place = onda.cat({ nearby, encode(2 * (ends - low) / onda.sub(high, low) - 1, 7) }, 2):flatten()
  local input = onda.cat({ place:expand(#at, #place), encode(at, 10) }, 2)
  local x = input
  for i, layer in ipairs(self.hidden) do
    x = layer(i == 1 and x or x:leaky_relu(0.1))
    if i == math.ceil(#self.hidden / 2) then
      x = x + self.skip[2](self.skip[1](input):leaky_relu(0.1))
    end
  end
  return self.last(x):flatten()
end

local field = Field(settings.width, settings.layers)

local function loss(point, context)
  local ends = onda.tensor { point.source or usual_source, point.position } + JITTER * onda.randn(2, 3)
  local drawn = onda.randint(1, #pixels, { settings.pixels })
  return onda.losses.l2(field(ends, pixels[drawn]), targets[context.index][drawn])
end

local function predict(position, source)
  local ends, pieces = onda.tensor { source or usual_source, position }, { pixels:split(4096) }
  for i, at in ipairs(pieces) do
    pieces[i] = field(ends, at)
  end
  local magnitude = ((onda.cat(pieces):reshape(mean.shape) * spread + mean):exp() - FLOOR):relu()
  local inverse = { n_fft = STFT.n_fft, hop = STFT.hop, length = settings.length }
  local response = onda.randn(settings.length)
  for _ = 1, 32 do -- Griffin-Lim: keep the last estimate's phase, and impose the magnitude again
    response = signal.istft(onda.polar(magnitude, signal.stft(response, STFT):angle()), inverse)
  end
  return response
end

local optimizer = onda.optim.Adam(field, { lr = settings.lr })
local run = onda.experiment.train {
  model = field, optimizer = optimizer, data = recordings.train, loss = loss,
  schedule = onda.optim.ExponentialLR(optimizer, { gamma = 0.1 ^ (1 / math.max(settings.epochs, 1)) }),
  epochs = settings.epochs, batch_size = settings.batch_size,
  settings = settings, inputs = recordings.inputs, out = settings.out,
}

local scores = diffrir.score(predict, recordings, { length = settings.length, quiet = false })
run:save_scores(scores)
for _, method in ipairs { "model", "nearest", "linear" } do
  print(("%-8s Mag %.3f  ENV %.3f"):format(method, scores[method].mag, scores[method].env))
end
