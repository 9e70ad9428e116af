--- Making planes and signals smaller and larger.
---@package
local check = require "onda.check"
local internal = require("onda.native").internal
local onda = require "onda"

local pooling = {}

-- One number, or one for each of the last dimensions, as a list from the last dimension backwards.
local function each_dim(caller, name, given, dims, least)
  local list = {}
  for back = 1, dims do
    list[back] = check.count(caller, name, type(given) == "table" and #given == dims and given[dims + 1 - back]
      or given,
      least)
  end
  return list
end

local function check_input(caller, x, dims)
  if check.tensor(caller, "x", x):dim() < dims or x:numel() == 0 then
    check.fail("%s: x must be [..., %s], but it is %s", caller, dims == 1 and "samples" or "height, width",
      check.shape(x))
  end
end

-- The windows' sizes, strides and paddings. Each is a pair, from the last dimension backwards.
local function read_windows(caller, dims, x, kernel, options)
  check_input(caller, x, dims)
  options = check.options(caller, options, { stride = false, padding = false })
  local sizes = each_dim(caller, "kernel", kernel, dims)
  local strides = each_dim(caller, "stride", options.stride or kernel, dims)
  local paddings = each_dim(caller, "padding", options.padding or 0, dims, 0)
  for back, size in ipairs(sizes) do
    if 2 * paddings[back] > size or x:size(-back) + 2 * paddings[back] < size then
      check.fail("%s: a kernel of %d needs at most half that padding, and as many elements; got %d and %d", caller,
        size, paddings[back], x:size(-back))
    end
  end
  return { sizes[1], sizes[2] or 1 }, { strides[1], strides[2] or 1 }, { paddings[1], paddings[2] or 0 }
end

-- Sums one dimension at a time, with rows before columns because they are contiguous.
local function average(caller, dims, x, kernel, options)
  local sizes, strides, paddings = read_windows(caller, dims, x, kernel, options)
  for back = dims, 1, -1 do
    local padding = paddings[back]
    x = padding > 0 and x:pad(back == 1 and { padding, padding } or { 0, 0, padding, padding }) or x
    local windows = x:unfold(-back, sizes[back], strides[back])
    x = windows:select(-1, 1)
    for i = 2, sizes[back] do
      x = x + windows:select(-1, i)
    end
  end
  return x / (sizes[1] * sizes[2])
end

--- The largest value in each window along the last dimension. The first of equal values gets the gradient.
---@param x Tensor [..., samples]
---@param kernel integer
---@param options? { stride: integer, padding: integer } the kernel, and 0
---@return Tensor
---@usage onda.nn.max_pool1d(onda.arange(6), 2)
function pooling.max_pool1d(x, kernel, options)
  local sizes, strides, paddings = read_windows("max_pool1d", 1, x, kernel, options)
  return internal.max_pool(x:unsqueeze(-2), sizes, strides, paddings):squeeze(-2)
end

--- The largest value in each window of the last two dimensions. Settings are one number or {height, width}.
---@param x Tensor [..., height, width]
---@param kernel integer|integer[]
---@param options? table as for `max_pool1d`
---@return Tensor
---@usage onda.nn.max_pool2d(onda.randn(1, 6, 6), 3, { stride = 2, padding = 1 })
function pooling.max_pool2d(x, kernel, options)
  return internal.max_pool(x, read_windows("max_pool2d", 2, x, kernel, options))
end

--- The mean of each window along the last dimension. Padding counts as zeros.
---@param x Tensor [..., samples]
---@param kernel integer
---@param options? table as for `max_pool1d`
---@return Tensor
---@usage onda.nn.avg_pool1d(onda.arange(6), 2)
function pooling.avg_pool1d(x, kernel, options)
  return average("avg_pool1d", 1, x, kernel, options)
end

--- The mean of each window of the last two dimensions. Padding counts as zeros.
---@param x Tensor [..., height, width]
---@param kernel integer|integer[]
---@param options? table as for `max_pool1d`
---@return Tensor
---@usage onda.nn.avg_pool2d(onda.randn(1, 4, 4), 2)
function pooling.avg_pool2d(x, kernel, options)
  return average("avg_pool2d", 2, x, kernel, options)
end

-- Output i of n covers the inputs from floor((i - 1) count / n) up to ceil(i count / n), counted from 0.
local function adaptive_windows(count, size)
  local edges = onda.arange(0, size, { dtype = "float64" }) * count / size
  return edges:narrow(1, 1, size):floor(), edges:narrow(1, 2, size):ceil()
end

--- The mean over each cell of a grid of the given size, laid over the last two dimensions as PyTorch lays it. The grid
--- may be finer than x.
---@param x Tensor [..., height, width]
---@param size integer|integer[]
---@return Tensor
---@usage onda.nn.adaptive_avg_pool2d(onda.randn(1, 5, 7), { 2, 3 })
function pooling.adaptive_avg_pool2d(x, size)
  check_input("adaptive_avg_pool2d", x, 2)
  local weights = {}
  for back, cells in ipairs(each_dim("adaptive_avg_pool2d", "size", size, 2)) do
    local first, stop = adaptive_windows(x:size(-back), cells)
    local place = onda.arange(0, x:size(-back) - 1):unsqueeze(2)
    local shares = place:ge(first):logical_and(place:lt(stop)) / (stop - first)
    weights[back] = (x.dtype == "float64" or x.dtype == "complex128") and shares or shares:float()
  end
  return weights[2]:t():matmul(x:matmul(weights[1]))
end

--- The largest value in each cell of such a grid as `adaptive_avg_pool2d` has. Equal values share the gradient.
---@param x Tensor [..., height, width]
---@param size integer|integer[]
---@return Tensor
---@usage onda.nn.adaptive_max_pool2d(onda.randn(1, 5, 7), { 2, 3 })
function pooling.adaptive_max_pool2d(x, size)
  check_input("adaptive_max_pool2d", x, 2)
  local sizes = each_dim("adaptive_max_pool2d", "size", size, 2)
  for back = 2, 1, -1 do
    local first, stop = adaptive_windows(x:size(-back), sizes[back])
    local cells = {}
    for i = 1, #first do
      cells[i] = x:narrow(-back, first[i]:item() + 1, (stop[i] - first[i]):item()):amax(-back, true)
    end
    x = onda.cat(cells, -back)
  end
  return x
end

--- Repeats each element of the last dimensions. `onda.interpolate` resizes to any size, and along straight lines.
---@param x Tensor
---@param factors integer|integer[] for the last dimension, or for as many of the last as there are
---@return Tensor
---@usage onda.nn.upsample(onda.eye(2), { 1, 2 })
function pooling.upsample(x, factors)
  local dims = type(factors) == "table" and #factors or 1
  check_input("upsample", x, dims)
  for back, factor in ipairs(each_dim("upsample", "factor", factors, dims)) do
    local copies = {}
    for i = 1, factor do
      copies[i] = x
    end
    x = onda.stack(copies, -back):flatten(-back - 1, -back)
  end
  return x
end

return pooling
