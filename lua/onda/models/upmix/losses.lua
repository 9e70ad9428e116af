--- The losses of section 3.3.6, between complex spectrograms [batch, 3, bins, frames]. Each is a sum over X, Y and Z.
local onda = require "onda"

local losses = {}

local FLOOR = 1e-7 -- under the root of a magnitude

-- A channel's norm runs over the whole batch: in one window it is near 0 whenever the source is near that axis's 0.
local function convergence(prediction, target)
  local function norms(x) return (x:square():sum { 3, 4 }:sum(1) + FLOOR):sqrt() end
  return (norms(target - prediction) / norms(target)):sum()
end

local function power(spectrum)
  return spectrum:real():square() + spectrum:imag():square() + FLOOR
end

--- The norm of the difference of the magnitudes, over that of the target's.
---@param prediction Tensor
---@param target Tensor
---@return Tensor
---@usage local target = onda.randn(1, 3, 4, 5, { dtype = "complex64" })
--- return onda.models.upmix.losses.spectral_convergence(target / 2, target)
function losses.spectral_convergence(prediction, target)
  return convergence(power(prediction):sqrt(), power(target):sqrt())
end

--- The mean absolute difference of the log magnitudes.
---@param prediction Tensor
---@param target Tensor
---@return Tensor
---@usage local target = onda.randn(1, 3, 4, 5, { dtype = "complex64" })
--- return onda.models.upmix.losses.log_magnitude(target / 2, target)
function losses.log_magnitude(prediction, target)
  return (power(prediction) / power(target)):log():abs():mean() * (target:size(2) / 2)
end

--- Equation 8: spectral convergence of the real parts plus that of the imaginary parts. As printed it drops their
--- signs, and then scores left and right alike.
---@param prediction Tensor
---@param target Tensor
---@param options? { signed: boolean } false for the printed form
---@return Tensor
---@usage local target = onda.randn(1, 3, 4, 5, { dtype = "complex64" })
--- return onda.models.upmix.losses.spatial(-target, target, { signed = false })
function losses.spatial(prediction, target, options)
  local signed = onda.options("spatial", options, { signed = true }).signed
  -- Parts are interleaved, so the bins are summed first and the two parts last.
  local function norms(parts)
    return (parts:square():flatten(4):sum(3):sum(1):reshape(target:size(2), -1, 2):sum(2) + FLOOR):sqrt()
  end
  prediction, target = prediction:view_as_real(), target:view_as_real()
  return (norms(signed and target - prediction or target:abs() - prediction:abs()) / norms(target)):sum()
end

--- Equation 9: the sum of the three.
---@param prediction Tensor
---@param target Tensor
---@param options? table as for `spatial`
---@return Tensor
---@usage local target = onda.randn(1, 3, 4, 5, { dtype = "complex64" })
--- return onda.models.upmix.losses.combined(-target, target)
function losses.combined(prediction, target, options)
  return losses.spectral_convergence(prediction, target) + losses.log_magnitude(prediction, target)
    + losses.spatial(prediction, target, options)
end

return losses
