--- A fitted room without the loudspeaker that it was measured with, so that another source can take its place.
---@package
local onda = require "onda"
local specular = require "onda.models.diffrir.specular"

local signal = onda.signal

local TYPICAL_METRES = 2 -- a path of this length keeps its level through the model's gain in time

-- The reflections sample every direction, so their energy against an even source's is the loudspeaker's power response.
local function without_loudspeaker(late, even, fitted, rate)
  local size = signal.fast_size(2 * #late)
  local thirds = signal.hat_basis(onda.linspace(math.log(50), math.log(rate / 2), 20),
    signal.rfftfreq(size, rate):clamp(1):log())
  local function energies(x) return thirds:float():matmul(signal.rfft(x, size):abs():square()) end
  local measured = energies(fitted)
  local log_gains = ((energies(even) + 1e-30) / (measured + 1e-4 * measured:median() + 1e-30)):log() / 2
  local filter = signal.minimum_phase_log(log_gains:matmul(thirds:float()), size):exp()
  return signal.irfft(signal.rfft(late, size) * filter, size):resize(#late)
end

return function(scene, source, listener, with_late)
  local model, paths = scene.model, scene:trace(listener, source)
  local view, colour = scene:view(paths), model:colour()
  local even = { directivity = 0 * model.directivity, off_axis = model.off_axis and 0 * model.off_axis }
  local arrivals = model.arrivals(setmetatable(even, { __index = model }), view)
  if colour.gain then
    local function gain_at(delays) return colour.gain:index_select(1, (delays + 1):clamp(1, #colour.gain):long()) end
    local relative = gain_at(arrivals.delays) / gain_at(onda.tensor { TYPICAL_METRES * model.samples_per_metre })
    arrivals.log_spectra = arrivals.log_spectra + relative:clamp(1e-12):log():unsqueeze(2)
  end
  local late = with_late and without_loudspeaker(model:late(view), specular.response(arrivals, { lead = 0 },
    model.length),
    specular.response(model:arrivals(view), colour, model.length), model.rate)
  return { paths = paths, arrivals = arrivals, late = late or nil }
end
