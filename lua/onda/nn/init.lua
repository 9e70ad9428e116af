--- Models and layers.
local check = require "onda.check"
local modules = require "onda.nn.module"
local onda = require "onda"

local nn = {}

--- The methods of every module.
nn.Module = modules.Module

--- A new class of module. Calling it makes an instance and runs its `init`; calling an instance runs its `forward`.
--- Parameters, buffers and modules are found in its fields, and in plain tables there.
---@param name string
---@param parent? table a class to inherit from
---@return table class
---@usage local Gain = onda.nn.module "Gain"
--- function Gain:init(channels) self.decibels = onda.nn.parameter(onda.zeros(channels, 1)) end
--- function Gain:forward(x) return x * 10 ^ (self.decibels / 20) end
--- return Gain(2)(onda.ones(2, 3))
function nn.module(name, parent)
  if type(name) ~= "string" or parent ~= nil and not (type(parent) == "table" and rawget(parent, "class_name")) then
    check.fail "module: expected a name, and optionally a class to inherit from"
  end
  return modules.new_class(name, parent)
end

--- Whether a value is an instance of a module.
---@param value any
---@return boolean
---@usage onda.nn.is_module(onda.nn.Linear(3, 2))
function nn.is_module(value)
  return modules.is_module(value)
end

--- A copy of x that is trained and saved with the module that holds it.
---@param x Tensor
---@return Tensor
---@usage onda.nn.parameter(onda.zeros(3)):needs_grad()
function nn.parameter(x)
  x = onda.tensor(x):requires_grad()
  modules.roles[x] = "parameter"
  return x
end

--- A copy of x that is saved with the module that holds it, and not trained. Change it in place, as with `copy_`.
---@param x Tensor
---@return Tensor
---@usage onda.nn.buffer(onda.zeros(3))
function nn.buffer(x)
  x = onda.tensor(x)
  modules.roles[x] = "buffer"
  return x
end

--- x times the normal distribution function of x.
---@param x Tensor
---@return Tensor
---@usage onda.nn.gelu(onda.linspace(-2, 2, 5))
function nn.gelu(x)
  return x * ((x * math.sqrt(0.5)):erf() + 1) / 2
end

--- x times sigmoid(x).
---@param x Tensor
---@return Tensor
---@usage onda.nn.silu(onda.linspace(-2, 2, 5))
function nn.silu(x)
  return x * x:sigmoid()
end

local Linear = nn.module "Linear"

function Linear:forward(x)
  local inputs = self.weight:size(2)
  if check.tensor("Linear", "input", x):dim() == 0 or x:size(-1) ~= inputs then
    check.fail("Linear: the input must be [..., %d], but it is %s", inputs, check.shape(x))
  end
  local y = x:matmul(self.weight:t())
  return self.bias and y + self.bias or y
end

--- A layer [..., inputs] -> [..., outputs] with `weight` [outputs, inputs] and `bias`, which start uniform within
--- 1 / sqrt(inputs) as in PyTorch.
---@param inputs integer
---@param outputs integer
---@param options? { bias: boolean }
---@return Module
---@usage onda.nn.Linear(3, 2)(onda.ones(4, 3))
function nn.Linear(inputs, outputs, options)
  local bound = check.count("Linear", "inputs", inputs) ^ -0.5
  local function uniform(...) return nn.parameter((onda.rand(...) * 2 - 1) * bound) end
  local layer = Linear()
  layer.weight = uniform(check.count("Linear", "outputs", outputs), inputs)
  layer.bias = check.options("Linear", options, { bias = true }).bias and uniform(outputs) or nil
  return layer
end

local Dropout = nn.module "Dropout"

function Dropout:forward(x)
  return self.training and self.share > 0 and x * onda.rand(x.shape):ge(self.share) / (1 - self.share) or x
end

--- A layer that, in training, zeroes a random share of the elements and scales up the rest.
---@param share number from 0 up to 1
---@return Module
---@usage onda.nn.Dropout(0.5)(onda.ones(6))
function nn.Dropout(share)
  if type(share) ~= "number" or not (share >= 0 and share < 1) then
    check.fail("Dropout: the share must be at least 0 and below 1, got %s", tostring(share))
  end
  local layer = Dropout()
  layer.share = share
  return layer
end

local Sequential = nn.module "Sequential"

function Sequential:forward(x)
  for _, layer in ipairs(self) do
    x = layer(x)
  end
  return x
end

--- Layers that run one after another, as `model[1]`, `model[2]` and so on. Any function of a tensor serves as one.
---@param ... Module|function|(Module|function)[] the layers, or one list of them
---@return Module
---@usage onda.nn.Sequential(onda.nn.Linear(3, 16), onda.relu, onda.nn.Linear(16, 1))
function nn.Sequential(...)
  local model, layers, count = Sequential(), { ... }, select("#", ...)
  if count == 1 and type(...) == "table" and not nn.is_module(...) then
    layers, count = ..., table.maxn(...)
  end
  for i = 1, count do
    if type(layers[i]) ~= "function" and not nn.is_module(layers[i]) then
      check.fail("Sequential: layer %d must be a module or a function, got %s", i, type(layers[i]))
    end
    model[i] = layers[i]
  end
  return model
end

return nn
