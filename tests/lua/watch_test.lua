local onda = require "onda"
local support = require "tests.support"

local function watched(source, ...)
  local chunk = assert(load(source, "=script"))
  return support.fails(function() onda.detect_anomaly(chunk) end, ...)
end

describe("onda.detect_anomaly", function()
  it("names the op and the line of the first NaN, also in a tail call in a hot loop", function()
    watched("local x = onda.tensor { 1, -1 }\nlocal y = x:log() * 2", "log: the first NaN", "[2], at script:2")
    watched([[
      local function root(x)
        return x:sqrt()
      end
      for i = 500, -1, -1 do root(onda.tensor(i)) end]], "sqrt: the first NaN", "at script:2")
    watched("local x = onda.zeros(2)\nx:div_(0)\nreturn", "div_: the first NaN", "script:2")
    watched("local x = onda.zeros(2):log()\nlocal y = onda.complex(1, x) * 0", "mul:", "script:2", "log at script:1")
    watched("local y = onda.nn.gelu(onda.tensor(-1 / 0))", "script:1 by way of onda/nn/init.lua:")
  end)

  it("names the forward line of a NaN or an infinity in a gradient", function()
    watched([[
      local x = onda.zeros(3):requires_grad()
      local energy = x:square():sum()
      local norm = energy:sqrt()
      norm:backward()]], "script:4: backward: in the gradient of square: the first NaN", "[3], of the call at script:2",
      "infinite gradient of sqrt at script:3")
    watched("local x = onda.zeros(1):requires_grad()\nx:sqrt():backward()",
      "gradient of sqrt: an infinite gradient", "script:2")
    watched([[
      local bad = onda.op { name = "bad", forward = function(x) return x end, backward = function() return 0 / 0 end }
      bad(onda.tensor(1):requires_grad()):backward()]], "gradient of bad: the first NaN", "script:2")
  end)

  it("lets a NaN be looked at but not trained on, and is off again afterwards", function()
    local x = onda.tensor { 0 / 0, 1 }
    assert.matches("nan", onda.detect_anomaly(function() return tostring(x[1] * 2) end))
    support.fails(function() onda.detect_anomaly(onda.mul, x, onda.ones(2):requires_grad()) end, "already holds a NaN")
    assert.is_true(onda.tensor(-1):sqrt():isnan():item())
    assert.same({ false, true }, { onda.detect_anomaly(true), onda.detect_anomaly(false) })
    assert.is_nil(debug.gethook())
  end)
end)

describe("onda.profile", function()
  it("counts each op's calls, time and bytes once", function()
    local x = onda.ones(250000):requires_grad()
    local twice = onda.op {
      name = "twice", forward = function(a) return a + a end, backward = function(grad) return grad + grad end,
    }
    local profile, result = onda.profile(function(scale)
      twice(x:exp():exp()):sum():backward()
      return scale
    end, 7)
    local ops, seconds = {}, 0
    for _, op in ipairs(profile) do
      ops[op.name], seconds = op, seconds + op.forward + op.backward
    end
    assert.same({ 7, 2, 2, 1 }, { result, ops.exp.calls, ops.add.calls, ops.twice.calls })
    support.close({ ops.exp.bytes, ops.add.bytes }, { 4e6, 2e6 }, 0.15)
    assert.is_true(ops.exp.forward > 0 and ops.exp.backward > 0 and ops.add.backward == 0)
    assert.is_true(seconds <= profile.seconds and profile.peak > 4e6)
    assert.matches("^op +calls +forward ms +backward ms +share +allocated MB\n.*exp +2 ", tostring(profile))
  end)

  it("ends with a failure", function()
    support.fails(function() onda.profile(onda.profile, print) end, "another profile is being taken")
    assert.equal(0, #onda.profile(function() end))
  end)
end)
