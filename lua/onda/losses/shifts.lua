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
  local function deviation(x)
    local count = length - 2 * size
    local variance = onda.nn.moments(x:narrow(-1, size + 1, count)):narrow(-1, 2, 1) * (count / (count - 1))
    return (variance + 1e-20):sqrt()
  end
  local wanted = deviation(target)
  local scale = 1 / ((wanted * wanted:minimum(deviation(prediction))):sqrt() + options.eps)
  local penalty = (options.penalty * (1 - onda.signal.window("blackman", 2 * size + 1, false, "float64"))):clamp(0)
  local function scaled(x) return onda.nn.affine(x, scale:squeeze(-1), 0) end
  return onda.signal.shifted_distance(scaled(prediction), scaled(target), size, penalty, distance):mean(-1)
end

return shifts
