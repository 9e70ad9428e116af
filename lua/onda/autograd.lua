--- Turning gradients off, defining them, and checking them.
local check = require "onda.check"
local native = require "onda.native"
local onda = require "onda"

local autograd = {}

local function restore(enabled, ok, ...)
  onda.set_grad_enabled(enabled)
  if not ok then
    error(..., 0)
  end
  return ...
end

--- Calls `f(...)` without recording gradients, and returns its results.
---@param f function
---@param ... any
---@return any ...
---@usage local x = onda.ones(2):requires_grad()
--- onda.no_grad(function() x:sub_(0.1) end)
--- return x
function autograd.no_grad(f, ...)
  return restore(onda.set_grad_enabled(false), pcall(f, ...))
end

--- Makes a function with its own gradient. `forward(...)` returns one tensor. `backward(grad, ..., output)` gets the
--- output's gradient, the same arguments and the output, and returns a gradient for each argument that is a tensor.
---@param definition { name: string?, forward: function, backward: function }
---@return function
---@usage local cube = onda.op {
---   name = "cube",
---   forward = function(x) return x ^ 3 end,
---   backward = function(grad, x) return grad * 3 * x ^ 2 end,
--- }
--- return onda.gradcheck(cube, { onda.randn(3) })
function autograd.op(definition)
  local op = check.options("op", definition, { name = "a Lua op", forward = false, backward = false })
  if type(op.forward) ~= "function" or type(op.backward) ~= "function" then
    check.fail "op: forward and backward must both be functions"
  end
  return function(...)
    local output = check.tensor(op.name, "the result of forward", (autograd.no_grad(op.forward, ...)))
    -- The graph holds the tensors, and checks that nothing wrote to them. The closure holds only the rest.
    local count, others, tensors, places = select("#", ...), { ... }, {}, {}
    for i = 1, count do
      if onda.is_tensor(others[i]) then
        tensors[#tensors + 1], places[#places + 1], others[i] = others[i], i, nil
      end
    end
    places[#places + 1] = count + 1
    return native.internal.attach(op.name, output, tensors, function(grad, ...)
      local arguments = { unpack(others, 1, count) }
      for i, place in ipairs(places) do
        arguments[place] = select(i, ...)
      end
      return op.backward(grad, unpack(arguments, 1, count + 1))
    end)
  end
end

-- The results of f end to end, and their shapes.
local function joined(f, count, arguments)
  local parts, shapes = { f(unpack(arguments, 1, count)) }, {}
  for i = 1, math.max(table.maxn(parts), 1) do
    shapes[i] = check.tensor("checkpoint", "result " .. i, parts[i]).shape
    if parts[i].dtype ~= parts[1].dtype then
      check.fail("checkpoint: the results must have one type, but are %s and %s", parts[1].dtype, parts[i].dtype)
    end
    parts[i] = parts[i]:flatten()
  end
  return parts[2] and onda.cat(parts) or parts[1], shapes
end

local function recompute(f, random_state, grad, count, arguments)
  local leaves, gradients, later = {}, {}, { onda.random_state() }
  for i = 1, count do
    local x = arguments[i]
    if onda.is_tensor(x) then
      arguments[i] = x:detach():requires_grad(x.dtype ~= "int64" and x.dtype ~= "bool")
      leaves[#leaves + 1] = arguments[i]
    end
  end
  onda.seed(unpack(random_state))
  onda.set_grad_enabled(true)
  local result = joined(f, count, arguments)
  onda.seed(unpack(later))
  if result:needs_grad() then
    result:backward(grad)
  end
  for i, leaf in ipairs(leaves) do
    gradients[i] = leaf.grad or onda.zeros_like(leaf)
  end
  return unpack(gradients)
end

--- Calls `f(...)` without keeping what its gradient needs, and calls it again during backward, with the same random
--- numbers. This trades time for memory. f may use parameters; pass it any other tensor that needs a gradient.
---@param f function returns one or more tensors
---@param ... any
---@return Tensor ...
---@usage local x = onda.randn(1000):requires_grad()
--- onda.checkpoint(function(y) return y:sin():exp() end, x):sum():backward()
--- return x.grad.shape
function autograd.checkpoint(f, ...)
  if not onda.is_grad_enabled() then
    return f(...)
  end
  local count, random_state, shapes = select("#", ...), { onda.random_state() }, nil
  -- The first argument only makes sure that the op is recorded, for the sake of f's parameters.
  local flat = autograd.op {
    name = "checkpoint",
    forward = function(_, ...)
      local result
      result, shapes = joined(f, count, { ... })
      return result
    end,
    backward = function(grad, _, ...) return 0, recompute(f, random_state, grad, count, { ... }) end,
  }(onda.zeros():requires_grad(), ...)
  local results, first = {}, 1
  for i, shape in ipairs(shapes) do
    local size = onda.prod(shape):item()
    results[i], first = flat:narrow(1, first, size):reshape(shape), first + size
  end
  return unpack(results)
end

local WIDE = { float32 = "float64", float64 = "float64", complex64 = "complex128", complex128 = "complex128" }

-- The real numbers in a contiguous tensor, as a flat view.
local function components(x)
  return (x:is_complex() and x:view_as_real() or x):reshape(-1)
end

-- A function that reduces all of f's results to one number, with fixed weights that differ for every element.
local function projection(f, arguments, count)
  return function()
    local total
    for i, output in ipairs { f(unpack(arguments, 1, count)) } do
      if onda.is_tensor(output) and WIDE[output.dtype] then
        local values = components(output)
        local weights = (onda.arange(values:numel(), { dtype = "float64" }):square() * 0.7548 + i):sin() + 0.25
        total = (total or 0) + values:dot(weights)
      end
    end
    return total or check.fail "gradcheck: the function returned no floating or complex tensor"
  end
end

local function central_difference(evaluate, values, index, step)
  local value = values[index]:item()
  values[index] = value + step
  local above = evaluate():item()
  values[index] = value - step
  local below = evaluate():item()
  values[index] = value
  return (above - below) / (2 * step)
end

local function compare(evaluate, input, position, options)
  local values, gradient = components(input:detach()), components(input.grad or onda.zeros_like(input))
  local count = values:numel()
  local checked = math.min(count, options.samples or count)
  for k = 1, checked do
    local index = math.floor((k - 0.5) * count / checked) + 1
    local expected, actual = central_difference(evaluate, values, index, options.eps), gradient[index]:item()
    local agrees = math.abs(actual - expected) <= options.atol + options.rtol * math.abs(expected)
    if not agrees then
      local element = input:is_complex()
          and ("the %s part of element %d"):format(index % 2 == 1 and "real" or "imaginary", math.ceil(index / 2))
        or ("element %d"):format(index)
      check.fail("gradcheck: for %s of input %d %s, backward gives %.8g but finite differences give %.8g",
        element, position, check.shape(input), actual, expected)
    end
  end
end

--- Holds the gradients of `f(inputs...)` against central differences, on double-precision copies of every floating
--- or complex input. Returns true, or raises an error that names the first element that differs.
---@param f function returns one or more tensors
---@param inputs Tensor|any[] the arguments of f
---@param options? { eps: number, atol: number, rtol: number, samples: integer } the step (1e-6), the tolerances (1e-6
--- and 1e-4), and how many elements of each input to try (all)
---@return true
---@usage onda.gradcheck(function(a, b) return (a * b):sin() end, { onda.randn(2, 3), onda.randn(3) })
function autograd.gradcheck(f, inputs, options)
  options = check.options("gradcheck", options, { eps = 1e-6, atol = 1e-6, rtol = 1e-4, samples = false })
  inputs = onda.is_tensor(inputs) and { inputs } or inputs
  if type(f) ~= "function" or type(inputs) ~= "table" then
    check.fail "gradcheck: expected a function and a list of its arguments"
  elseif options.samples then
    check.count("gradcheck", "samples", options.samples)
  end
  local arguments, count, varied = {}, table.maxn(inputs), {}
  for i, input in pairs(inputs) do
    local wide = onda.is_tensor(input) and WIDE[input.dtype]
    arguments[i] = wide and onda.tensor(input, wide):requires_grad() or input
    varied[i] = wide or nil
  end
  if not next(varied) then
    check.fail "gradcheck: no input is a floating or complex tensor"
  end
  local evaluate, state = projection(f, arguments, count), { onda.random_state() }
  local function repeatable()
    onda.seed(unpack(state))
    return evaluate()
  end
  repeatable():backward()
  for i = 1, count do
    if varied[i] then
      autograd.no_grad(compare, repeatable, arguments[i], i, options)
    end
  end
  return true
end

return autograd
