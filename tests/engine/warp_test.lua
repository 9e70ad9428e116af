-- The linear warp and the shift search, against the same things composed from plain ops.
local onda = require "onda"
local support = require "tests.support"

local signal, close, fails = onda.signal, support.close, support.fails

before_each(function() onda.seed(1) end)

describe("the linear warp", function()
  it("reads along straight lines, holding each delay and the ends", function()
    for _, dtype in ipairs { "float32", "float64" } do
      local x, delays = onda.randn({ 3, 50 }, dtype),
        onda.tensor({ { { 7.25, 0, -3 } }, { { 100, -0.5, -20.75 } } }, dtype)
      local warped = signal.warp(x, delays, { mode = "linear", hold = 20 })
      assert.same({ 2, 3, 60 }, warped.shape)
      for row = 1, 2 do
        local places = onda.arange(60) - delays[row][1]:unsqueeze(2):expand { 3, 20 }:flatten()
        close(warped[row], onda.interp(places, onda.arange(50), x))
      end
    end
  end)

  it("has gradients to the signal and to the delays, in both modes", function()
    for _, mode in ipairs { "linear", "sinc" } do
      onda.gradcheck(function(x, delays) return signal.warp(x, delays, mode, 4) end,
        { onda.randn(2, 1, 13), onda.tensor { { 2.3, -0.6, -4.2 }, { 0.4, 9.7, 1.6 } } })
    end
  end)

  it("survives any delay, and refuses a hold under 1", function()
    local warped = signal.warp(onda.tensor { 1, 2, 3 }, { math.huge, -1e30, 0 / 0 }, "linear"):tolist()
    assert(warped[1] == 1 and warped[2] == 3 and warped[3] ~= warped[3])
    fails(function() signal.warp(onda.ones(3), onda.ones(3), "linear", 0) end, "hold must be at least 1")
  end)
end)

describe("the shift search", function()
  local function composed(a, b, size, reach, power)
    local segments = a:unfold(-1, size, size):unsqueeze(-2)
    local windows = b:pad { reach, reach }:unfold(-1, size + 2 * reach, size):unfold(-1, size, 1)
    return (segments - windows):abs():pow(power):mean(-1)
  end

  it("equals its composition, with its gradients", function()
    for _, case in ipairs { { 16, 16 }, { 7, 40 }, { 128, 0 } } do
      for distance, power in pairs { l1 = 1, l2 = 2 } do
        for _, dtype in ipairs { "float32", "float64" } do
          local found, a, b = {}, onda.randn({ 2, 300 }, dtype), onda.randn({ 300 }, dtype)
          local penalty = (onda.linspace(-2, 2, 2 * case[2] + 1, dtype) - 0.3):square()
          for i, f in ipairs { signal.shifted_distance, composed } do
            local x, y = a:clone():requires_grad(), b:clone():requires_grad()
            local errors = i == 1 and f(x, y, case[1], penalty, distance)
              or (f(x, y, case[1], case[2], power) * (1 + penalty) + penalty):amin(-1)
            errors:square():sum():backward()
            found[i] = { errors:detach(), x.grad, y.grad }
          end
          for i = 1, 3 do
            close(found[1][i], found[2][i])
          end
        end
      end
    end
  end)

  it("gives the same bits at any thread count", function()
    support.same_at_any_thread_count(function()
      return signal.shifted_distance(onda.randn(3, 9000), onda.randn(9000), 128, onda.rand(257))
    end)
  end)

  it("refuses sizes that do not fit", function()
    fails(function() signal.shifted_distance(onda.ones(8), onda.ones(9), 4, { 0 }) end, "differ in length")
    fails(function() signal.shifted_distance(onda.ones(8), onda.ones(8), 9, { 0 }) end, "8 samples")
    fails(function() signal.shifted_distance(onda.ones(8), onda.ones(8), 2, { 1, -1, 1 }) end, "under 0")
  end)
end)
