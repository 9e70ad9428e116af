--- DiffRIR as Wang et al. (2024) describe it, with the constants of their released code.
---@package
local onda = require "onda"
local specular = require "onda.models.diffrir.specular"
local synthesis = require "onda.render.synthesis"

local nn, signal = onda.nn, onda.signal

local Paper = nn.module "DiffRIR"

-- The settings that the ablations of tables 3 and 10 change.
Paper.SETTINGS = { directivity = true, source_response = true, residual = true, blend = true, jitter = 7 }

local TAPS, BINS, LATTICE_POINTS, SHARPNESS = 1023, 1025, 128, 8
local BIN_HERTZ = 24000 / (BINS - 1)

-- The blend's knots, in samples at 48 kHz.
local KNOTS = onda.cat {
  { 200, 500, 1000 }, onda.arange(2000, 5000, 500), { 6000, 7000 }, onda.arange(8000, 40000, 2000),
  { 44000, 48000, 56000, 70000, 80000 },
}

function Paper:init(room, settings)
  local rate, bands, surfaces = room.sample_rate, #specular.BANDS, #room.surfaces
  if settings.jitter < 0 then
    onda.fail("fit: jitter is a deviation in samples, and cannot be %g", settings.jitter)
  end
  self.settings, self.length, self.rate = settings, settings.length, rate
  self.samples_per_metre = rate / room.speed_of_sound
  local centres = (onda.tensor(specular.BANDS) / BIN_HERTZ):round() * BIN_HERTZ
  self.to_bins = signal.hat_basis(centres, signal.rfftfreq(2 * (BINS - 1), rate))
  self.band_logs = signal.minimum_phase_log(self.to_bins)
  self.taper = signal.window("hamming", 2 * TAPS):narrow(1, TAPS + 1, TAPS)
  self.lattice = onda.spherical.lattice(LATTICE_POINTS):t()
  self.knots = KNOTS / 48000
  self.seconds = onda.arange(0, self.length - 1) / rate

  self.walls = nn.parameter(onda.zeros(surfaces, bands))
  self.transmission = settings.transmission and nn.parameter(onda.zeros(surfaces, bands)) or nil
  self.directivity = nn.parameter(onda.ones(settings.directivity and LATTICE_POINTS or 1, bands))
  self.source = settings.source_response and nn.parameter(onda.tensor { 0.1 }:resize(TAPS):clone()) or nil
  self.decay = nn.parameter(onda.tensor(5))
  self.residual = settings.residual and nn.parameter(onda.zeros(self.length)) or nil
  self.blend = settings.residual and settings.blend and nn.parameter(onda.linspace(-5, 5, #KNOTS)) or nil
end

-- The weights of the lattice points for directions out of the source (eq. 1).
function Paper:lattice_weights(directions)
  if not self.settings.directivity then
    return onda.ones(#directions, 1)
  end
  return (SHARPNESS * directions:float():matmul(self.lattice)):softmax(2)
end

-- The source's log gain in each band: [directions, bands].
function Paper:radiation(directions)
  return self:lattice_weights(directions):matmul(self.directivity)
end

-- What stays fixed for one listener. `exits` are the paths' directions in the source's own frame.
function Paper:prepare(paths, exits)
  return {
    bounces = specular.encounters(paths),
    lattice_weights = self:lattice_weights(exits),
    delays = (paths.length * self.samples_per_metre):float(),
  }
end

-- Each path's filter and delay (eq. 3 and 4). Minimum phase is linear in log magnitude, so only the rows of a basis go
-- through the cepstrum, and a path's log spectrum is a weighted sum of them.
function Paper:arrivals(view)
  local delays = view.delays
  if self.training and self.settings.jitter > 0 then
    delays = (delays + self.settings.jitter * onda.randn(#delays)):clamp(1)
  end
  local surface_logs = signal.minimum_phase_log(specular.surfaces(self):sigmoid():sqrt():matmul(self.to_bins):log())
  local gains = view.lattice_weights:matmul(self.directivity) - (delays / self.samples_per_metre):log():unsqueeze(2)
  return synthesis.mixed { weights = onda.cat({ view.bounces, gains }, 2),
    basis = onda.cat { surface_logs, self.band_logs }, delays = delays:floor(), window = self.taper }
end

-- The residual's share of each sample: 1 - gamma in eq. 5.
function Paper:late_share()
  return self.blend and onda.interp(self.seconds, self.knots, self.blend:sigmoid())
end

-- What all paths pass through: the source's response, and a gain in time for the air and the blend.
function Paper:colour(share)
  local air = (self.decay:logsigmoid() * self.seconds):exp()
  share = share or self:late_share()
  local response = self.source and self.source - self.source:mean()
  return { response = response, lead = 0, gain = share and air * (1 - share) or air }
end

-- The part that has no direction: [length].
function Paper:late(_, share)
  share = share or self:late_share()
  return share and share * self.residual or self.residual or onda.zeros(self.length)
end

-- The response at one listener (eq. 5).
function Paper:forward(view)
  local share = self:late_share()
  return specular.response(self:arrivals(view), self:colour(share), self.length) + self:late(view, share)
end

-- The optimiser's groups.
function Paper:groups()
  local others = {}
  for _, parameter in ipairs(self:parameters()) do
    others[#others + 1] = parameter ~= self.residual and parameter or nil
  end
  return { { params = others, lr = 1e-2 }, self.residual and { params = { self.residual }, lr = 1e-4 } or nil }
end

return Paper
