local onda = require "onda"
local support = require "tests.support"
local optim = onda.optim

-- From PyTorch: x, then z, after `descend` has taken 6 steps.
local OPTIMIZERS = {
  { "SGD", { lr = 0.05 },
    { 0.30441694677, -1.88870861856, 1.01695724417, 1.92087985078 } },
  { "SGD", { lr = 0.05, momentum = 0.9, dampening = 0.1, weight_decay = 0.2 },
    { -0.63192873834, -1.43791387491, 0.954152527045, 1.66774369721 } },
  { "SGD", { lr = 0.05, momentum = 0.8, nesterov = true },
    { -0.296620614084, -1.70348069315, 1.01978191777, 1.83216386719 } },
  { "Adam", { lr = 0.1 },
    { 0.401894333207, -1.47181168435, 1.08588967144, 1.88325302186 } },
  { "Adam", { lr = 0.1, betas = { 0.5, 0.9 }, eps = 0.01, weight_decay = 0.2 },
    { 0.41451122602, -1.48044252689, 0.939068864126, 1.8880964285 } },
  { "AdamW", { lr = 0.1 },
    { 0.397482931501, -1.46441288794, 1.08466738418, 1.88096815227 } },
}

-- From PyTorch: the first rates, from 0.5, as the losses are 3, 2, 2, 2, 2, 2.
local SCHEDULES = {
  { "StepLR", { step_size = 2 }, { 0.5, 0.5, 0.05, 0.05, 0.005, 0.005, 0.0005 } },
  { "MultiStepLR", { milestones = { 1, 4 }, gamma = 0.5 }, { 0.5, 0.25, 0.25, 0.25, 0.125, 0.125, 0.125 } },
  { "ExponentialLR", { gamma = 0.8 }, { 0.5, 0.4, 0.32, 0.256, 0.2048, 0.16384, 0.131072 } },
  { "LinearLR", { total_iters = 4 }, { 0.166667, 0.25, 0.333333, 0.416667, 0.5, 0.5, 0.5 } },
  { "CosineAnnealingLR", { T_max = 6, eta_min = 0.1 }, { 0.5, 0.473205, 0.4, 0.3, 0.2, 0.126795, 0.1 } },
  { "ReduceLROnPlateau", { patience = 1, min_lr = 0.01 }, { 0.5, 0.5, 0.5, 0.5, 0.05, 0.05, 0.01 } },
}

local function start(name, options, x, z)
  x = onda.nn.parameter(x or onda.tensor({ 1, -2 }, "float64"))
  z = onda.nn.parameter(z or onda.complex(onda.tensor(1, "float64"), 2))
  return optim[name]({ { params = { x } }, { params = { z }, lr = 0.02 } }, options), x, z
end

local function descend(steps, optimizer, x, z)
  for _ = 1, steps do
    optimizer:zero_grad()
    local loss = x:sin():sum() + (z * x[1] - 1):abs()
    loss:backward()
    optimizer:step()
  end
  return { x[1]:item(), x[2]:item(), z:item() }
end

local function through_a_file(state)
  local path = support.folder() .. "/state.safetensors"
  onda.save(path, state)
  return (onda.load(path))
end

describe("onda.optim", function()
  it("steps as PyTorch does, and carries on exactly from a saved state", function()
    for _, case in ipairs(OPTIMIZERS) do
      local name, options, expected = unpack(case)
      local optimizer, x, z = start(name, options)
      descend(3, optimizer, x, z)
      local resumed = { start(name, options, x, z) }
      resumed[1]:load_state_dict(through_a_file(optimizer:state_dict()))
      local result = descend(3, optimizer, x, z)
      support.close(result, expected, 1e-10)
      assert.same(result, descend(3, unpack(resumed)))
    end
  end)

  it("schedules as PyTorch does, also when saved and restored at every step", function()
    for _, case in ipairs(SCHEDULES) do
      local name, options, expected = unpack(case)
      local rates, state = {}, nil
      for i, loss in ipairs { 3, 2, 2, 2, 2, 2, 2 } do
        local optimizer = start("SGD", { lr = 0.5 })
        local schedule = optim[name](optimizer, options)
        if state then
          schedule:load_state_dict(state)
        end
        rates[i] = optimizer.groups[1].lr
        schedule:step(loss)
        state = through_a_file(schedule:state_dict())
      end
      support.close(rates, expected)
    end
  end)

  it("warms up, and follows any function", function()
    local optimizer, rates = start("SGD", { lr = 1 }), {}
    local schedule = optim.CosineAnnealingLR(optimizer, { T_max = 5, warmup = 3 })
    for i = 1, 7 do
      rates[i] = optimizer.groups[1].lr
      schedule:step()
    end
    support.close(rates, { 0.25, 0.5, 0.75, 1, 0.5, 0, 0 })
    optimizer = start("SGD", { lr = 1 })
    optim.LambdaLR(optimizer, function(count) return 3 + count end):step()
    assert.same({ 4, 0.08 }, { optimizer.groups[1].lr, optimizer.groups[2].lr })
  end)

  it("clips gradients by norm and by value", function()
    local a, b, unused = onda.nn.parameter { 0, 0 }, onda.nn.parameter(0), onda.nn.parameter(0)
    a.grad, b.grad = onda.tensor { 3, -4 }, onda.tensor(12)
    assert.equal(13, optim.clip_grad_norm({ a, b, unused }, 26))
    assert.equal(13, optim.clip_grad_norm({ a, b, unused }, 6.5))
    support.close(a.grad, { 1.5, -2 })
    optim.clip_grad_value({ a, b, unused }, 1.75)
    support.close({ a.grad[1]:item(), a.grad[2]:item(), b.grad:item() }, { 1.5, -1.75, 1.75 })
  end)

  it("refuses mistakes", function()
    local x = onda.nn.parameter { 1 }
    support.fails(function() optim.Adam({ x }, { learning_rate = 1 }) end, 'Adam: unknown option "learning_rate"')
    support.fails(function() optim.Adam { { params = { x }, lr = -1 } } end, "lr must be finite and at least 0")
    support.fails(function() optim.Adam({ x }, { betas = { 0.9, 1 } }) end, "betas must be two numbers")
    support.fails(function() optim.SGD { x, x } end, "given twice")
    support.fails(function() optim.SGD { onda.ones(2) } end, "nothing to train")
    support.fails(function() optim.StepLR(optim.SGD { x }) end, "step_size must be a whole number")
    local adam = start("Adam")
    support.fails(function() optim.Adam({ x }):load_state_dict(adam:state_dict()) end, '"lr" is [2]')
    descend(1, adam, unpack(adam.params))
    support.fails(function() start("SGD"):load_state_dict(adam:state_dict()) end, 'unknown SGD state "1.exp_avg"')
  end)
end)
