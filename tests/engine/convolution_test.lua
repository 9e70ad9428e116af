local onda = require "onda"
local support = require "tests.support"

local nn, close, fails = onda.nn, support.close, support.fails

local function digest(x)
  return x:flatten():dot(onda.arange(1, x:numel(), 1, "float64"):cos())
end

-- The result of f, and the gradients of its digest.
local function differentiate(f, inputs, dtype)
  local leaves = {}
  for i, x in ipairs(inputs) do
    leaves[i] = onda.tensor(x, dtype):requires_grad()
  end
  local results = { f(unpack(leaves)) }
  digest(results[1]):backward()
  for i, leaf in ipairs(leaves) do
    results[i + 1] = leaf.grad
  end
  return results
end

local function agree(fused, composed, inputs)
  local expected = differentiate(composed, inputs, "float64")
  for i, result in ipairs(differentiate(fused, inputs, "float64")) do
    close(result, expected[i], 1e-10)
  end
  support.each_isa(function()
    for i, result in ipairs(differentiate(fused, inputs, "float32")) do
      close(result, expected[i], 1e-4)
    end
  end)
end

-- A two-dimensional convolution from unfold and sums of products.
local function composed(x, weight, bias, options)
  local padding, groups = options.padding, options.groups
  x = x:pad { padding[3], padding[4], padding[1], padding[2] }
  for i = 1, 2 do
    local dilation = options.dilation[i]
    x = x:unfold(2 + i, (weight:size(2 + i) - 1) * dilation + 1, options.stride[i])[{ "...", { 1, -1, dilation } }]
  end
  local batch, _, rows, columns = unpack(x.shape)
  local windows = x:permute(1, 2, 5, 6, 3, 4):reshape(batch, groups, -1, rows * columns)
  local sums = weight:reshape(groups, #weight / groups, -1):matmul(windows)
  return sums:reshape(batch, -1, rows, columns) + bias:reshape(-1, 1, 1)
end

describe("a convolution", function()
  -- From tests/peers/convolution_expected.py: the result's shape, and digests of it and of the three gradients.
  for _, case in ipairs {
    { "conv1d", { 2, 6, 50 }, { 4, 3, 5 }, 4, { stride = 3, padding = 4, dilation = 2, groups = 2 },
      { 2, 4, 17 }, { 16.0367962707, 2.7784965565, 17.3850970422, -0.263599691619 } },
    { "conv2d", { 2, 3, 11, 14 }, { 5, 3, 3, 4 }, 5, { stride = { 2, 1 }, padding = { 1, 2 }, dilation = { 1, 2 } },
      { 2, 5, 6, 12 }, { -39.5656542585, -17.0761110901, 4.96092389727, -1.45292932324 } },
    { "conv_transpose1d", { 2, 4, 20 }, { 4, 3, 5 }, 6, { stride = 3, padding = 2, output_padding = 1, groups = 2 },
      { 2, 6, 59 }, { 12.4793604617, -2.91009483394, 4.99770198578, -1.62336882064 } },
    { "conv_transpose2d", { 1, 3, 6, 7 }, { 3, 2, 4, 3 }, 2, { stride = 2, padding = { 1, 0 }, dilation = { 1, 2 } },
      { 1, 2, 12, 17 }, { 36.8692363642, -0.257937648008, -0.203695747193, -0.601857470082 } },
  } do
    it(case[1] .. " matches PyTorch", function()
      local function wave(speed, shape)
        return (onda.arange(1, onda.prod(shape):item(), 1, "float64"):square() * speed):sin():reshape(shape)
      end
      local results = differentiate(function(x, weight, bias) return nn[case[1]](x, weight, bias, case[5]) end,
        { wave(0.1, case[2]), wave(0.2, case[3]), wave(0.3, { case[4] }) })
      assert.same(case[6], results[1].shape)
      for i, expected in ipairs(case[7]) do
        close(digest(results[i]), expected, 1e-8)
      end
    end)
  end

  it("equals its definition over random geometries, and its transpose is its adjoint", function()
    local function draw(first, last) return onda.randint(first, last):item() end
    for trial = 1, 40 do
      local groups, kernel = draw(1, 2), { trial % 2 == 0 and 1 or draw(1, 3), draw(1, 4) }
      local options = {
        groups = groups, stride = { draw(1, 3), draw(1, 3) }, dilation = { draw(1, 2), draw(1, 5) },
        padding = { draw(0, 2), draw(0, 2), draw(0, 9), draw(0, 9) },
      }
      local x = onda.randn(draw(1, 2), groups * draw(1, 5), kernel[1] * 2 + draw(-1, 3),
        draw(16, trial % 4 == 0 and 400 or 40))
      local weight = onda.randn(groups * draw(1, trial % 5 == 0 and 70 or 10), x:size(2) / groups, unpack(kernel))
      local bias = onda.randn(#weight)
      agree(function(a, b, c) return nn.conv2d(a, b, c, options) end,
        function(a, b, c) return composed(a, b, c, options) end, { x, weight, bias })

      local y = nn.conv2d(x:requires_grad(), weight, nil, options)
      local other = onda.randn_like(y)
      y:backward(other)
      options.output_padding = {}
      for i = 1, 2 do
        local padded = x:size(2 + i) + options.padding[2 * i - 1] + options.padding[2 * i]
        options.output_padding[i] = (padded - (kernel[i] - 1) * options.dilation[i] - 1) % options.stride[i]
      end
      close(nn.conv_transpose2d(other, weight, nil, options), x.grad)
    end
  end)

  it("fuses a held or full condition, gating and ReLU, over many channels", function()
    for _, case in ipairs { { 130, 26, 350, 7 }, { 3, 2, 101, 101 }, { 5, 140, 1700, 1 } } do
      local inputs, outputs, samples, frames = unpack(case)
      local operands = {
        onda.randn(2, inputs, samples), onda.randn(outputs, inputs, 3) / inputs ^ 0.5, onda.randn(outputs),
        onda.randn(outputs, frames),
      }
      for _, activation in ipairs { "none", "relu", "gated" } do
        agree(function(x, weight, bias, condition)
          return nn.conv1d(x, weight, bias,
            { padding = 4, dilation = 4, condition = condition, activation = activation })
        end, function(x, weight, bias, condition)
          local options = { groups = 1, stride = { 1, 1 }, dilation = { 1, 4 }, padding = { 0, 0, 4, 4 } }
          local sums = composed(x:unsqueeze(3), weight:unsqueeze(3), bias, options):squeeze(3)
            + condition:interpolate(samples)
          local value, gate = sums:chunk(2, 2)
          return activation == "gated" and value:tanh() * gate:sigmoid() or activation == "relu" and sums:relu() or sums
        end, operands)
      end
    end
  end)

  it("is the same by Winograd's way, which only float32 takes", function()
    onda.seed(1)
    for _, case in ipairs {
      { "conv2d", { 2, 17, 14, 30 }, { 35, 17, 3, 3 }, { padding = 1 }, 14 * 30 },
      { "conv2d", { 1, 16, 21, 47 }, { 36, 16, 3, 5 }, { padding = { 2, 0, 1, 3 }, activation = "gated" }, 21 },
      { "conv2d", { 1, 16, 30, 16 }, { 16, 16, 3, 1 }, {}, 1 },
      { "conv1d", { 2, 16, 1000 }, { 40, 16, 3 }, { dilation = 32, padding = 32, activation = "gated" }, 10 },
      { "conv1d", { 1, 18, 901 }, { 18, 18, 3 }, { dilation = 45, padding = { 7, 83 } }, 901 },
      -- Lines narrower than a vector, and enough positions for the weights' gradient to go this way too.
      { "conv1d", { 3, 17, 1403 }, { 54, 17, 3 }, { padding = 1, activation = "gated" }, 23 },
      { "conv1d", { 1, 16, 4201 }, { 19, 16, 3 }, { dilation = 2, padding = { 4, 0 } }, 4201 },
      { "conv1d", { 2, 19, 2108 }, { 16, 19, 3 }, { dilation = 4 }, 1 },
      { "conv1d", { 2, 16, 2100 }, { 25, 16, 3 }, { dilation = 8, padding = 8 }, 7 },
      { "conv1d", { 2, 16, 2500 }, { 16, 16, 3 }, { dilation = 45, padding = 45 }, 1 },
      { "conv2d", { 2, 16, 50, 47 }, { 18, 16, 3, 5 }, { padding = { 1, 2 } }, 1 },
    } do
      local function layer(x, weight, bias, condition)
        case[4].condition = condition
        return nn[case[1]](x, weight, bias, case[4])
      end
      agree(layer, layer, { onda.randn(case[2]), onda.randn(case[3]) / 10, onda.randn(case[3][1]),
        onda.randn(case[2][1], case[3][1], case[5]) })
    end
  end)

  it("is the same by patches, at any size of kernel, stride and block that they take", function()
    onda.seed(2)
    for _, case in ipairs {
      { { 3, 31, 37, 41 }, { 45, 31, 3, 3 }, { padding = 1, activation = "relu" } }, -- the weights are kept
      { { 1, 70, 24, 70 }, { 135, 70, 3, 3 }, { padding = { 0, 2, 3, 1 } } },
      { { 2, 140, 19, 24 }, { 78, 140, 2, 2 }, { padding = 1 } },
      { { 2, 30, 49, 60 }, { 90, 30, 4, 4 }, { padding = 1, stride = 2 } },
      { { 1, 32, 40, 51 }, { 47, 32, 4, 3 }, { padding = 2 } },
      { { 1, 16, 61, 64 }, { 64, 16, 7, 7 }, { padding = 3, stride = 2 } },
      { { 2, 3, 90, 151 }, { 64, 3, 7, 7 }, { padding = 3, stride = 2 } }, -- the phases share one vector
      { { 1, 150, 14, 14 }, { 270, 150, 2, 2 }, { padding = 1 } }, -- few patches, in shallow blocks
      { { 1, 70, 29, 44 }, { 150, 70, 3, 3 }, { padding = 1, stride = 2 } },
    } do
      local function layer(x, weight, bias, condition)
        case[3].condition = condition
        return nn.conv2d(x, weight, bias, case[3])
      end
      local x, weight = onda.randn(case[1]), onda.randn(case[2]) / 10
      agree(layer, layer, { x, weight, onda.randn(#weight), onda.randn_like(layer(x, weight):flatten(3)) })
    end
    local weight = onda.randn(64, 64, 3, 3):requires_grad()
    nn.conv2d(onda.zeros(0, 64, 30, 30), weight):sum():backward()
    close(weight.grad, onda.zeros_like(weight))
  end)

  it("is the same over several panels of positions, rows and outputs", function()
    onda.seed(3)
    for _, case in ipairs {
      { { 1, 400, 5, 83 }, { 270, 400, 1, 1 }, { 1, 1 } },
      { { 2, 100, 6, 131 }, { 7, 100, 2, 2 }, { 2, 2 } },
      { { 1, 1, 2, 900 }, { 5, 1, 1, 450 }, { 1, 1 } }, -- a panel ends within one channel's taps
      { { 1, 9, 420, 1 }, { 6, 9, 2, 1 }, { 1, 1 } },
    } do
      local options = { groups = 1, stride = case[3], dilation = { 1, 1 }, padding = { 0, 0, 0, 0 } }
      agree(function(a, b, c) return nn.conv2d(a, b, c, options) end,
        function(a, b, c) return composed(a, b, c, options) end,
        { onda.randn(case[1]), onda.randn(case[2]) / 10, onda.randn(case[2][1]) })
    end
  end)

  it("gates as tanh and the sigmoid do, far into their tails", function()
    local tails = onda.tensor { -1e30, -200, -80, -1e-20, 0, 1e-6, 200, math.huge }
    local x = onda.cat { onda.linspace(-30, 30, 2001), tails }
    local function gated(value, gate)
      return nn.conv1d(onda.zeros(1, #x), onda.zeros(2, 1, 1), nil,
        { condition = onda.stack { value, gate }, activation = "gated" })[1]
    end
    local function relative_error(found, wanted) return ((found - wanted) / (wanted:abs() + 1e-31)):abs():max() end
    support.each_isa(function()
      local open = onda.full({ #x }, 100)
      assert.is_true(relative_error(gated(x, open), x:double():tanh()):item() < 4e-7)
      assert.is_true(relative_error(gated(open, x), x:double():sigmoid()):item() < 4e-7)
      assert.is_true(gated(x * (0 / 0), open):isnan():all():item() and gated(open, x * (0 / 0)):isnan():all():item())
    end)
  end)

  it("normalises as it reads, with the result and the gradients of the two layers", function()
    onda.seed(4)
    for _, case in ipairs {
      { { 2, 32, 23, 75 }, 3, { padding = 1 } }, -- by patches
      { { 2, 140, 30, 41 }, 4, { padding = 1, stride = 2, activation = "relu" } },
      { { 3, 8, 9, 10 }, 3, { padding = 2, dilation = 2, groups = 2, bias = false } }, -- the direct way
    } do
      local x, conv = onda.randn(case[1]), nn.Conv2d(case[1][2], 48, case[2], case[3])
      local norm = nn.GroupNorm(4, case[1][2], { activation = "relu" })
      onda.no_grad(function() norm.bias:copy_(onda.randn_like(norm.bias)) end) -- it must not reach the padding
      local condition = onda.randn_like(onda.no_grad(conv, x):flatten(3))
      local expected = differentiate(function(input) return conv(norm(input), condition) end, { x })
      for i, result in ipairs(differentiate(function(input) return norm:into(conv, input, condition) end, { x })) do
        close(result, expected[i])
      end
      support.each_isa(function() close(onda.no_grad(norm.into, norm, conv, x, condition), expected[1], 1e-5) end)
    end
  end)

  it("gives the same bits at any thread count", function()
    support.same_at_any_thread_count(function() -- the panels' tasks and an LSTM's columns are cut by the threads
      return nn.conv2d(onda.randn(1, 200, 21, 30), onda.randn(300, 200, 1, 1)),
        nn.lstm(onda.randn(1, 5, 3, 203), onda.randn(24, 11), onda.randn(24))
    end)
    support.same_at_any_thread_count(function() -- patches are grouped by the number of threads
      return nn.conv2d(onda.randn(1, 70, 30, 34), onda.randn(300, 70, 3, 3))
    end)
    support.same_at_any_thread_count(function()
      local weight = onda.randn(16, 16, 3):requires_grad()
      nn.conv1d(onda.randn(2, 16, 5000), weight):square():sum():backward()
      return weight.grad
    end)
    support.same_at_any_thread_count(function()
      return unpack(differentiate(nn.conv2d, { onda.randn(3, 32, 50, 50), onda.randn(80, 32, 3, 3) }))
    end)
    support.same_at_any_thread_count(function()
      return unpack(differentiate(function(x, weight) return nn.conv1d(x, weight, nil, { activation = "gated" }) end,
        { onda.randn(2, 8, 5000), onda.randn(16, 8, 3) }))
    end)
  end)

  it("takes an empty table of options in the place of any optional argument", function()
    local x, weight = onda.randn(2, 9), onda.randn(3, 2, 2)
    close(nn.conv1d(x, weight, {}), nn.conv1d(x, weight))
    close(nn.conv1d(x, weight, nil, {}), nn.conv1d(x, weight))
  end)

  it("names what does not fit", function()
    fails(function() nn.conv1d(onda.zeros(1, 7, 480), onda.zeros(128, 49, 1)) end,
      "conv1d: input has 7 channels ([1, 7, 480]) but weight expects 49 ([128, 49, 1])")
    local x, weight = onda.zeros(2, 10), onda.zeros(3, 2, 4)
    fails(function() nn.conv1d(x, weight, nil, { dilation = 4 }) end, "a size of 10", "spans 13")
    fails(function() nn.conv1d(x, weight, nil, { stride = 0 }) end, "stride must be from 1")
    fails(function() nn.conv1d(x, weight, onda.zeros(2)) end, "bias has shape [2]")
    fails(function() nn.conv1d(x, weight, nil, { activation = "gated" }) end, "even number of channels")
    fails(function() nn.conv1d(x, weight, nil, { condition = onda.zeros(3, 2) }) end,
      "divides the output's length of 7")
    fails(function() nn.Conv1d(3, 4, 1, { groups = 2 }) end, "groups (2) must divide")
  end)
end)

describe("a checkpoint", function()
  it("gives the gradients of the plain call, for arguments and parameters, with the same random numbers", function()
    local layer, x = nn.Conv1d(2, 4, 3), onda.randn(2, 20)
    local function block(input, scale) return (layer(input) * onda.rand(18) * scale):tanh():chunk(2) end
    local function gradients(call)
      onda.seed(5)
      layer:zero_grad()
      local results = differentiate(function(input)
        local a, b = call(block, input:sin(), 3)
        return call(block, a * b + input:resize(18), 2):sum() + b:sum()
      end, { x })
      return { results[1], results[2], layer.weight.grad, onda.rand(1) }
    end
    local function plain(f, input, scale) return f(input:resize(20), scale) end
    local expected = gradients(plain)
    for i, result in ipairs(gradients(function(f, ...) return onda.checkpoint(plain, f, ...) end)) do
      close(result, expected[i])
    end
  end)

  it("keeps only its arguments and results", function()
    local function kept(call)
      collectgarbage()
      local before, x = onda.memory().live, onda.randn(100000):requires_grad()
      local y = call(function(z)
        for _ = 1, 30 do
          z = z:sin()
        end
        return z
      end, x)
      y:sum() -- until it is read, nothing has been computed
      collectgarbage()
      return onda.memory().live - before, y
    end
    assert.is_true(kept(onda.checkpoint) < kept(function(f, x) return f(x) end) / 8)
  end)
end)

describe("subnormal numbers", function()
  it("count as zero in products on x86, and nowhere else", function()
    local tiny, large = onda.full({ 1, 4 }, 1e-40), onda.full({ 1, 1, 1 }, 1e30)
    local expected = jit.arch == "x64" and 0 or 1e-10
    assert.near(expected, onda.nn.conv1d(tiny, large):max():item(), 1e-13)
    assert.near(1e-10, (tiny * 1e30):max():item(), 1e-13)
  end)
end)
