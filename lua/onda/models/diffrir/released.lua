--- The authors' released renderer, with the quirks that their published weights were fitted to.
---@package
local Paper = require "onda.models.diffrir.paper"
local check = require "onda.check"
local onda = require "onda"

local signal = onda.signal

local Released = onda.nn.module("ReleasedDiffRIR", Paper)

function Released:init(room, settings)
  Paper.init(self, room, settings)
  self.max_order = room.max_order
  self.taper = signal.window("hamming", #self.taper, false):roll(math.floor(#self.taper / 2))
end

-- The released tracer lists a path of order k, from 1 to the maximum N, C(N - 1, k - 1) times.
function Released:prepare(paths, exits)
  local view, repeats = Paper.prepare(self, paths, exits), { 1, 1 }
  for order = 2, self.max_order do
    repeats[order + 1] = repeats[order] * (self.max_order - order + 1) / (order - 1)
  end
  local orders = paths.bounces:sum(2)
  view.delays = (paths.length * self.samples_per_metre):floor():clamp(1):float()
  local listed = onda.tensor(repeats)[onda.where(orders:gt(self.max_order), 0, orders) + 1]
  view.gains = listed * self.samples_per_metre / view.delays
  return view
end

-- Reflections are raised to their count before they are interpolated, so each path needs its own cepstrum.
function Released:arrivals(view)
  local magnitude = view.lattice_weights:matmul(self.directivity):matmul(self.to_bins):exp()
  local reflection = self.walls:sigmoid():sqrt()
  for surface = 1, #reflection do
    magnitude = magnitude * (reflection[surface] ^ view.bounces:narrow(2, surface, 1)):matmul(self.to_bins)
  end
  local phase = signal.minimum_phase_log(magnitude:clamp(1e-9):log(), 2 * magnitude:size(2) - 1):imag()
  local log_size = (magnitude * view.gains:unsqueeze(2)):clamp(1e-30):log()
  return { log_spectra = onda.complex(log_size, phase), delays = view.delays, window = self.taper }
end

function Released:late_share()
  return onda.interp(self.seconds, self.knots:pad { 1, 0 }, self.blend:sigmoid():pad { 1, 0 })
end

--- This model's weights, from one of the authors' checkpoints.
---@param path string
---@param room Room
---@return table<string, Tensor>
function Released.read_weights(path, room)
  local loaded = onda.load(path)
  local state = type(loaded) == "table" and (loaded.model_state_dict or loaded)
  local function field(name, shape)
    local x = type(state) == "table" and state[name]
    if not onda.is_tensor(x) then
      check.fail("%s: this is not a DiffRIR checkpoint: it has no tensor %q", path, name)
    elseif shape and check.shape(x) ~= shape then
      check.fail("%s: %s has shape %s, but %s needs %s", path, name, check.shape(x), room.name, shape)
    end
    return x:float()
  end
  local energy = field("energy_vector", ("[%d, 2, 10]"):format(#room.surfaces))
  return {
    walls = energy:select(2, 1) - energy:select(2, 2), -- a softmax of two is the sigmoid of their difference
    directivity = field("directivity_sphere", "[128, 10]"),
    source = field("source_response", "[1023]"),
    decay = field("decay", "[1]")[1],
    residual = field "RIR_residual":flatten(),
    blend = field("spline_values", "[34]"),
  }
end

return Released
