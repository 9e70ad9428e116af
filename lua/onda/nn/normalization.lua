--- Batch, group and layer normalisation, from the engine's `moments` and `affine`.
---@package
local check = require "onda.check"
local internal = require("onda.native").internal
local modules = require "onda.nn.module"
local native = require("onda.native").nn
local onda = require "onda"

local normalization = {}

-- x [batch, channels, ...] as [batch, channels, positions].
local function as_rows(caller, x, channels)
  if check.tensor(caller, "input", x):dim() < 2 or x:numel() == 0 or x:size(2) ~= channels then
    check.fail("%s: the input must be [batch, %d, ...], but it is %s", caller, channels, check.shape(x))
  end
  return x:reshape(#x, channels, -1)
end

-- The mean and variance of rows of one length taken together, from each row's own.
local function pool(moments, dim)
  local means, variances = moments:select(-1, 1), moments:select(-1, 2)
  local mean = means:mean(dim, true)
  return mean, (variances + (means - mean):square()):mean(dim, true)
end

local function scale_and_shift(layer, mean, variance, shape)
  local scale = layer.weight:reshape(shape) * (variance + layer.eps):rsqrt()
  local shift = layer.bias:reshape(shape) - mean * scale
  return scale:reshape(-1, #layer.weight), shift:reshape(-1, #layer.weight)
end

local function make(Class, channels, options, defaults)
  local layer, name = Class(), Class.class_name
  defaults.eps = 1e-5
  for key, value in pairs(check.options(name, options, defaults)) do
    layer[key] = value
  end
  check.choose(name, "activation", layer.activation or "none", { none = true, relu = true })
  check.count(name, "channels", channels)
  layer.weight, layer.bias = onda.nn.parameter(onda.ones(channels)), onda.nn.parameter(onda.zeros(channels))
  return layer
end

local BatchNorm = modules.new_class "BatchNorm"

function BatchNorm:forward(x)
  local rows, mean, variance = as_rows("BatchNorm", x, #self.weight), self.running_mean, self.running_var
  if self.training then
    local count = x:numel() / #self.weight
    if count < 2 then
      check.fail("BatchNorm: training needs at least 2 values of each channel, but the input is %s", check.shape(x))
    end
    mean, variance = pool(native.moments(rows), 1)
    self.running_mean:copy_(onda.lerp(self.running_mean, mean:detach()[1], self.momentum))
    self.running_var:copy_(onda.lerp(self.running_var, variance:detach()[1] * (count / (count - 1)), self.momentum))
  end
  local scale, shift = scale_and_shift(self, mean, variance, { -1 })
  return native.affine(rows, scale, shift, self.activation):reshape(x.shape)
end

--- A layer that normalises each channel of [batch, channels, ...] over the batch and the positions, or after `eval` by
--- its `running_mean` and `running_var`; then scales by `weight` and adds `bias`.
---@param channels integer
---@param options? { eps: number, momentum: number, activation: "none"|"relu" } 1e-5, 0.1 and none
---@return Module
---@usage onda.nn.BatchNorm(3, { activation = "relu" })(onda.randn(2, 3, 4))
function normalization.BatchNorm(channels, options)
  local layer = make(BatchNorm, channels, options, { momentum = 0.1, activation = "none" })
  layer.running_mean, layer.running_var = onda.nn.buffer(onda.zeros(channels)), onda.nn.buffer(onda.ones(channels))
  return layer
end

local GroupNorm = modules.new_class "GroupNorm"

local function measure_groups(layer, x)
  local rows = as_rows("GroupNorm", x, #layer.weight)
  local mean, variance = pool(native.moments(rows):reshape(#x, layer.groups, -1, 2), 3)
  return rows, scale_and_shift(layer, mean, variance, { layer.groups, -1 })
end

function GroupNorm:forward(x)
  local rows, scale, shift = measure_groups(self, x)
  return native.affine(rows, scale, shift, self.activation):reshape(x.shape)
end

-- conv(self(x), condition). With ReLU and a Conv2d, as in a pre-activation block, the convolution normalises its input
-- as it reads it.
function GroupNorm:into(conv, x, condition)
  if self.activation ~= "relu" or conv.class_name ~= "Conv2d" then
    return conv(self(x), condition)
  end
  local settings, _, scale, shift = conv.settings, measure_groups(self, x)
  return internal.rectified_conv2d(x, conv.weight, conv.bias, settings.stride or nil, settings.padding or nil,
    settings.dilation or nil, settings.groups, settings.activation, condition, scale, shift)
end

--- A layer that normalises each group of channels of each item of [batch, channels, ...]; then scales each channel by
--- `weight` and adds `bias`.
---@param groups integer
---@param channels integer
---@param options? { eps: number, activation: "none"|"relu" }
---@return Module
---@usage onda.nn.GroupNorm(2, 4)(onda.randn(1, 4, 3))
function normalization.GroupNorm(groups, channels, options)
  local layer = make(GroupNorm, channels, options, { activation = "none" })
  if channels % check.count("GroupNorm", "groups", groups) ~= 0 then
    check.fail("GroupNorm: groups (%d) must divide channels (%d)", groups, channels)
  end
  layer.groups = groups
  return layer
end

local LayerNorm = modules.new_class "LayerNorm"

function LayerNorm:forward(x)
  if check.tensor("LayerNorm", "input", x):dim() == 0 or x:size(-1) ~= #self.weight then
    check.fail("LayerNorm: the input must be [..., %d], but it is %s", #self.weight, check.shape(x))
  end
  local moments = native.moments(x)
  local scale = (moments:select(-1, 2) + self.eps):rsqrt()
  return native.affine(x, scale, -moments:select(-1, 1) * scale) * self.weight + self.bias
end

--- A layer that normalises the last dimension; then scales each feature by `weight` and adds `bias`.
---@param features integer
---@param options? { eps: number }
---@return Module
---@usage onda.nn.LayerNorm(4)(onda.randn(2, 4))
function normalization.LayerNorm(features, options)
  return make(LayerNorm, features, options, {})
end

return normalization
