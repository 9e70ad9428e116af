--- The late field: one noise, shaped by a decay in each band, whose onset and level follow the listener.
---@package
local onda = require "onda"

local nn, signal = onda.nn, onda.signal

local Late = nn.module "LateField"

local FREQUENCIES = 62.5 * 2 ^ onda.arange(0, 8.5, 0.5)

-- Seconds after the direct sound. The rise is broadband and sharp in time; the shape is by band and slow.
local RISE_KNOTS = onda.tensor { 0, 0.001, 0.002, 0.004, 0.007, 0.012, 0.02, 0.03, 0.05, 0.08 }
local SHAPE_KNOTS = onda.tensor { 0, 0.02, 0.05, 0.1, 0.2, 0.35, 0.6, 1 }
local REGIONAL_KNOTS = 3 -- after these a place has its own level, but the decay of the whole room

function Late:init(rate, length, microphones)
  local bands, size = #FREQUENCIES, signal.fast_size(math.ceil(rate / 47))
  self.rate, self.length, self.size = rate, length, size
  self.window = signal.window("hann", size):sqrt()
  self.to_bins = signal.hat_basis(FREQUENCIES:log(), signal.rfftfreq(size, rate):clamp(1):log())
  self.frame_seconds = onda.arange(0, math.ceil(length / (size / 2))) * (size / 2 / rate)

  self.noise = nn.parameter(onda.randn((#self.frame_seconds - 1) * size / 2))
  self.level = nn.parameter(onda.zeros(bands, 1)) -- log amplitude at the moment of emission
  self.log_decay = nn.parameter(onda.zeros(bands, 1)) -- of the amplitude's fall in nepers a second
  self.floor = nn.parameter(onda.zeros(bands, 1)) -- log amplitude of the recordings' own noise
  self.shape = nn.parameter(onda.zeros(bands, #SHAPE_KNOTS))
  self.nearness = nn.parameter(onda.zeros(bands, #SHAPE_KNOTS)) -- added to it for each e-fold nearer the source
  self.rise = nn.parameter(onda.linspace(-1.5, 0, #RISE_KNOTS - 1))
  self.distances = nn.buffer(onda.ones(3)) -- the least, typical and greatest among the measurements
  self.places = nn.buffer(onda.zeros(microphones, 3)) -- of the measurements
  self.spacing = nn.buffer(onda.tensor(1)) -- metres: how far each one's correction reaches
  self.regional = nn.parameter(onda.zeros(microphones, REGIONAL_KNOTS)) -- added to the shape around each
end

-- [..., bins, frames].
function Late:spectra(x)
  return signal.stft(x, { n_fft = self.size, hop = self.size / 2, window = self.window, pad_mode = "constant" })
end

-- Starts level, decay and floor from a straight line through each band's mean log power.
function Late:start_from(responses, places, distances, speed)
  local apart = (places - places:unsqueeze(2)):norm { dim = 3 }
  self.places:copy_(places:narrow(1, 1, #self.places))
  self.spacing:copy_(onda.where(apart:gt(0.01), apart, math.huge):amin(2):median():clamp(0.1, 3))
  local weights = self.to_bins + 1e-9
  local bin_power = self:spectra(responses):abs():square():mean(1) / (self.size / 2)
  local power = (weights / weights:sum(2, true)):matmul(bin_power)
  local frames = math.max(power:sum(1):gt(0):sum():item() - 2, 2) -- short recordings end in zeros
  local seconds, logs = self.frame_seconds:resize(frames), (power:resize(frames) + 1e-14 * power:max()):log() / 2
  local floor = logs:narrow(2, -math.ceil(frames / 10), math.ceil(frames / 10)):mean(2, true)
  local after = seconds:ge(math.min(distances:max():item() / speed + 0.02, seconds[-1]:item() / 2))
  local used = after * (logs:gt(floor + 1) + 1e-3)
  local function mean(x) return (x * used):sum(2, true) / used:sum(2, true) end
  local centred = seconds - mean(seconds)
  local decay = (-mean(centred * logs) / mean(centred:square()):clamp(1e-9)):clamp(0.3, 200)
  self.level:copy_(mean(logs) + decay * mean(seconds))
  self.log_decay:copy_(decay:log())
  self.floor:copy_(floor - 0.3)
  self.distances:copy_(onda.stack { distances:min(), distances:log():mean():exp(), distances:max() })
end

-- How much each measurement says about some positions: [..., 3] -> [..., measurements].
function Late:kinship(positions)
  return (((self.places - positions:unsqueeze(-2)) / self.spacing):square():sum(-1) / -2):exp()
end

-- What stays fixed for a listener whom the sound first reaches after `delay` samples and `distance` metres. All three
-- are tensors.
function Late:prepare(listener, distance, delay)
  local least, typical, greatest = unpack(self.distances:tolist())
  local risen = math.min(math.ceil(delay:item() + RISE_KNOTS[-1]:item() * self.rate), self.length - 1)
  local after = (onda.arange(0, risen) - delay) / self.rate
  return {
    shape_weights = signal.hat_basis(SHAPE_KNOTS, self.frame_seconds - delay / self.rate),
    nearness = (typical / distance:clamp(least / 1.5, greatest * 1.5)):log(),
    kinship = self:kinship(listener:float()),
    after = after,
    started = (after / RISE_KNOTS[2]):clamp(0, 1),
  }
end

function Late:forward(view)
  local regional = view.kinship:matmul(self.regional):pad({ 0, #SHAPE_KNOTS - REGIONAL_KNOTS }, "replicate")
  local shape = (self.shape + view.nearness * self.nearness + regional):matmul(view.shape_weights)
  local decaying = self.level - self.log_decay:exp() * self.frame_seconds + shape
  local gains = self.to_bins:t():matmul(self.floor + (2 * (decaying - self.floor)):softplus() / 2):exp()
  local framing = { n_fft = self.size, hop = self.size / 2, window = self.window, length = self.length }
  local shaped = signal.istft(self:spectra(self.noise) * gains, framing)
  local rise = onda.interp(view.after, RISE_KNOTS, self.rise:resize(#RISE_KNOTS)):exp() * view.started
  return shaped * rise:pad({ 0, self.length - #rise }, { value = 1 })
end

-- Keeps the curves smooth where a dozen responses say little.
function Late:prior()
  local function roughness(x) return x:diff(1):square():sum() end
  return 0.012 * (self.shape:square():sum() + self.nearness:square():sum())
    + 0.036 * (roughness(self.shape) + roughness(self.log_decay)) + 0.24 * roughness(self.nearness)
    + 0.1 * (self.regional * self:kinship(self.places):matmul(self.regional)):sum()
end

return Late
