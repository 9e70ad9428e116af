--- Functions of each element, or of each slice along a dimension.
local check = require "onda.check"
local internal = require("onda.native").internal
local onda = require "onda"
local operands = require "onda.internal.operands"

local elements = {}

--- The squared magnitude of each element, which for a spectrum is its power. It takes no root, as `abs` would.
---@param x Tensor real or complex
---@return Tensor real
---@usage onda.signal.rfft(onda.randn(8)):abs2()
function elements.abs2(x, ...)
  operands.optional("abs2", {}, ...)
  return internal.abs2(operands.tensor("abs2", "x", x))
end

--- The slices along a dimension, as views without it.
---@param x Tensor
---@param dim? integer 1
---@return Tensor ...
---@usage local left, right = onda.randn(2, 4):unbind()
--- return left - right
function elements.unbind(x, dim, ...)
  x = operands.tensor("unbind", "x", x)
  dim = operands.dim("unbind", operands.optional("unbind", { { "dim", 1 } }, dim, ...), x:dim())
  local slices, most = {}, 7900 -- LuaJIT's functions return under 8,000 values
  if x:size(dim) > most then
    check.fail("unbind: %d slices are more than the %d that a call can return: use select", x:size(dim), most)
  end
  for i = 1, x:size(dim) do
    slices[i] = x:select(dim, i)
  end
  return unpack(slices)
end

--- A copy of x with a value wherever the mask is true.
---@param x Tensor
---@param mask Tensor of booleans, which broadcasts
---@param value number|boolean|Tensor converted to the type of x
---@return Tensor
---@usage onda.ones(3, 3):masked_fill(onda.eye(3):gt(0), -math.huge)
function elements.masked_fill(x, mask, value, ...)
  operands.optional("masked_fill", {}, ...)
  x, mask = operands.tensor("masked_fill", "x", x), operands.tensor("masked_fill", "mask", mask)
  if mask.dtype ~= "bool" then
    check.fail("masked_fill: the mask must be bool, as x:gt(0) gives, but it is %s", mask.dtype)
  end
  return onda.where(mask, operands.tensor("masked_fill", "value", value, x.dtype):to(x.dtype), x)
end

--- x over its p-norm along a dimension, or over `eps` where the norm is smaller.
---@param x Tensor
---@param p? number 2
---@param dim? integer|integer[] the second as in PyTorch, or a vector's only one
---@param eps? number 1e-12
---@return Tensor
---@usage onda.randn(4, 3):normalize { dim = -1 }
function elements.normalize(x, p, dim, eps, ...)
  p, dim, eps = operands.optional("normalize", { { "p", 2 }, { "dim" }, { "eps", 1e-12 } }, p, dim, eps, ...)
  x = operands.tensor("normalize", "x", x)
  return x / x:norm(p, dim or math.min(x:dim(), 2), true):clamp(eps)
end

-- Up to TAIL, 1 - erf(x) keeps 11 digits in float64, and beyond it so does a continued fraction of this many terms.
-- Past VANISHED the result underflows to 0.
local TAIL, TERMS, VANISHED = 3, 18, 28

--- The complementary error function, 1 - erf(x), accurate where that difference would cancel.
---@param x Tensor
---@return Tensor
---@usage onda.erfc { 0, 1, 9 }
function elements.erfc(x, ...)
  operands.optional("erfc", {}, ...)
  x = operands.real("erfc", "x", x)
  local wide, far = x:double(), x:gt(TAIL)
  local result = 1 - wide:erf()
  if far:any():item() then
    -- Laplace's fraction: sqrt(pi) exp(x^2) erfc(x) = 1 / (x + (1/2) / (x + (2/2) / (x + (3/2) / ...))).
    local z = wide:clamp(TAIL, VANISHED)
    local fraction = z
    for k = TERMS, 1, -1 do
      fraction = z + k / 2 / fraction
    end
    result = onda.where(far, (-z:square()):exp() / (math.sqrt(math.pi) * fraction), result)
  end
  return result:to(x.dtype)
end

return elements
