--- One step of training: gradients from this rank's units, their sum over the ranks, and the update.
---@private
local batches = require "onda.experiment.batches"
local check = require "onda.check"
local onda = require "onda"
local parallel = require "onda.parallel"

local step = {}

--- A table of numbers, from numbers and one-element tensors.
function step.numbers(what, values)
  local numbers = {}
  for name, value in pairs(values) do
    numbers[name] = onda.is_tensor(value) and value:numel() == 1 and value:item() or value
    if type(name) ~= "string" or type(numbers[name]) ~= "number" then
      check.fail("train: %s must be named numbers, but %s is not", what, tostring(name))
    end
  end
  return numbers
end

local function refuse_nan(what, context)
  check.fail("train: %s in epoch %d, step %d: onda.detect_anomaly(true) names the op that makes a NaN",
    what, context.epoch, context.step)
end

-- Adds a unit's gradient, and returns its figures, each summed over its items.
local function learn(job, context, unit, items)
  batches.reseed(job, context.epoch, "loss", unit.first)
  context.index = not job.collate and unit.index or nil
  local loss, figures = job.loss(unit.value, context)
  if not onda.is_tensor(loss) or loss:numel() ~= 1 then
    check.fail("train: the loss must return a tensor of one element, got %s",
      onda.is_tensor(loss) and "shape " .. check.shape(loss) or type(loss))
  end
  figures = step.numbers("the loss's further results", type(figures) == "table" and figures or {})
  figures.loss = loss:item()
  if figures.loss - figures.loss ~= 0 then
    refuse_nan(("the loss is %s for item %d"):format(figures.loss, unit.index), context)
  end
  local mean = job.reduction == "mean"
  loss:backward(onda.full(loss.shape, mean and unit.count / items or 1, "float64"))
  for name, value in pairs(figures) do
    figures[name] = mean and value * unit.count or value
  end
  return figures
end

local function real(x)
  return x:is_complex() and x:view_as_real() or x
end

-- All gradients as one vector of doubles, followed by a 1 for each parameter that has one. Doubles hold a sum of
-- singles almost always exactly, so the order in which ranks are added does not matter.
local function flatten_gradients(params)
  local parts, present = {}, {}
  for i, parameter in ipairs(params) do
    parts[i] = real(parameter.grad or onda.zeros_like(parameter)):flatten():double()
    present[i] = parameter.grad and 1 or 0
  end
  parts[#parts + 1] = onda.tensor(present, "float64")
  return onda.cat(parts)
end

local function set_gradients(params, flat)
  local present, first = flat:narrow(1, #flat - #params + 1, #params):tolist(), 1
  for i, parameter in ipairs(params) do
    local grad = onda.zeros_like(parameter)
    local parts = real(grad)
    parts:copy_(flat:narrow(1, first, parts:numel()):reshape(parts.shape))
    parameter.grad, first = present[i] > 0 and grad or nil, first + parts:numel()
  end
end

local function check_gradients(job, context)
  for i, parameter in ipairs(job.optimizer.params) do
    if parameter.grad and not parameter.grad:sum():isfinite():item() then
      refuse_nan(("the gradient of %s is not finite"):format(job.names[parameter] or "parameter " .. i), context)
    end
  end
end

--- Takes the step, and returns its figures summed over its items.
function step.take(job, context, units)
  local optimizer, found, flat = job.optimizer, {}, nil
  for share = job.rank, job.shares, job.ranks do
    optimizer:zero_grad()
    for u = share, #units, job.shares do
      found[u] = learn(job, context, units[u], units.items)
    end
    flat = job.shares > 1 and flatten_gradients(optimizer.params) + (flat or 0)
  end
  if flat then
    set_gradients(optimizer.params, parallel.sum(flat))
  end
  check_gradients(job, context)
  if job.clip then
    onda.optim.clip_grad_norm(optimizer.params, job.clip)
  end
  optimizer:step()
  local by_rank, sums = parallel.gather(found), {}
  for u, unit in ipairs(units) do
    for name, value in pairs(by_rank[(unit.share - 1) % job.ranks + 1][u]) do
      sums[name] = (sums[name] or 0) + value
    end
  end
  return sums
end

return step
