--- Losses that forgive small shifts in time (Xu et al. 2023, section 4.3).
---@package
local check = require "onda.check"
local onda = require "onda"

local shifts = {}

--- The loss of each signal: [..., samples] -> [...].
function shifts.loss(name, distance, prediction, target, options)
  local size = check.count(name, "size", options.size, 2)
  local length = math.floor(prediction:size(-1) / size) * size
  if length < 3 * size then
    check.fail("%s: the signals need 3 segments of %d samples, but are %s", name, size, check.shape(prediction))
  end
  prediction, target = prediction:resize(length), target:resize(length)
  -- The floor keeps the roots' gradients finite at silence.
  local function deviation(x) return (x:narrow(-1, size + 1, length - 2 * size):var(-1, true) + 1e-20):sqrt() end
  local wanted = deviation(target)
  local level = (wanted * wanted:minimum(deviation(prediction))):sqrt() + options.eps
  local errors = onda.signal.shifted_distance(prediction / level, target / level, size, size, distance)
  local window = onda.signal.window("blackman", 2 * size + 1, false, "float64")
  local penalty = (options.penalty * (1 - window)):clamp(0):to(errors.dtype)
  return (errors * (penalty + 1) + penalty):min(-1):mean(-1)
end

return shifts
