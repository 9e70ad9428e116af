-- The renderer's gradients against central differences.
local cases = require "tests.lua.render.cases"
local onda = require "onda"
local support = require "tests.support"

local render = onda.render

local function hold(what, f, inputs, steps, tolerance)
  for name, step in pairs(steps) do
    local gradient, differences = cases.compare(f, inputs, name, step)
    local off = ((gradient - differences):norm() / differences:norm()):item()
    support.figure("%s, %s: %.2f%%", what, name, 100 * off)
    assert(off < tolerance, ("%s: the gradient to %s is %.1f%% off"):format(what, name, 100 * off))
  end
end

-- A loss that depends on the waveform, and is smooth over tenths of a millimetre.
local function projection(response)
  local smooth = onda.signal.butterworth(response, { sample_rate = cases.RATE, high = 1500 }):double()
  return (smooth * (onda.arange(response:size(-1)) * 0.11):sin()):sum() + response:double():square():sum():log()
end

local function clarity(echogram)
  local energy = echogram:double()
  return (energy:narrow(-1, 1, 30):sum(-1):log() - 2 * energy:narrow(-1, 31, 60):sum(-1):log()):sum()
end

for name, room in pairs(cases.ROOMS) do
  describe("a gradient in the " .. name, function()
    it("of a waveform, through image sources and diffraction, is within 2%", function()
      local steps = { offset = 3e-4, source = 3e-4, listener = 3e-4, aim = 0.01, facing = 0.01, pattern = 0.01,
        microphone = 0.01, absorption = 0.01, scattering = 0.01, temperature = 1, humidity = 1, speed = 0.01,
        box = name == "box" and 1e-4 or nil }
      hold(name .. ", paths", function(x)
        return projection((render.response(cases.job(room, x, { rays = 0, length = 1200 }))))
      end, cases.inputs(room), steps, 0.02)
    end)

    it("of an echogram, through the rays at one seed, is within 5% #slow", function()
      local steps = { aim = 0.01, facing = 0.01, pattern = 0.01, microphone = 0.01, absorption = 0.01,
        scattering = 0.002, temperature = 1, humidity = 1, speed = 0.005 }
      hold(name .. ", rays", function(x) return clarity((render.echogram(cases.job(room, x, { rays = 1000 })))) end,
        cases.inputs(room), steps, 0.05)
    end)

    it("of a waveform's tail reaches the absorption", function()
      hold(name .. ", tail", function(x)
        return render.response(cases.job(room, x, { rays = 500 })):narrow(1, 1600, 1600):double():square():sum():log()
      end, cases.inputs(room), { absorption = 0.01 }, 0.05)
    end)

    it("through the rays reaches the positions, within 12% #slow", function()
      local inputs = cases.inputs(room)
      local function level(x)
        local space, source, _, options = cases.job(room, x, { rays = 40000, max_order = 0, diffraction = false })
        local listeners = x.listener + onda.tensor { { 0, 0, 0 }, { 0.6, 0, 0.5 }, { 0, 0.7, 0 }, { -0.4, -0.5, 0.6 } }
        options.length = 1600
        return render.echogram(space, source, listeners, options):double():select(2, 3):sum():log()
      end
      -- The rays leave out what moves a shadow or the edge of a wall, and these differences are themselves noisy.
      hold(name .. ", rays", level, inputs, { listener = 0.1, source = name == "box" and 0.1 or nil,
        box = name == "box" and 0.1 or nil }, 0.12)
    end)
  end)
end

describe("a gradient that the rays give only in part", function()
  it("brings a note: that to a position or a surface, in a room that is not convex", function()
    for name, room in pairs(cases.ROOMS) do
      for _, input in ipairs { "source", "offset", "listener", "absorption" } do
        local x = cases.inputs(room)
        x[input]:requires_grad()
        local notes = select(2, render.echogram(cases.job(room, x, { rays = 100 })))
        assert.equal(name ~= "box" and input ~= "absorption",
          table.concat(notes):find "not convex" ~= nil)
      end
    end
  end)
end)

describe("a gradient in a fitted room", function()
  local function wide(values) return onda.tensor(values, "float64") end

  it("to the positions, the aims and the patterns is within 2% #slow", function()
    onda.seed(1) -- the example's noise
    local scene = onda.models.diffrir.example()
    local inputs = { source = wide { 1.2, 1.4, 1.5 }, listener = wide { 3.3, 2.4, 1.1 }, aim = wide { 1, 0.5, -0.2 },
      facing = wide { -0.6, -1, 0.1 }, pattern = wide(0.4), microphone = wide(0.6) }
    hold("fitted room", function(x)
      return projection((render.response(scene, { position = x.source, aim = x.aim, pattern = x.pattern },
        { position = x.listener, aim = x.facing, pattern = x.microphone })))
    end, inputs, { source = 3e-4, listener = 3e-4, aim = 0.01, facing = 0.01, pattern = 0.01, microphone = 0.01 }, 0.02)
  end)

  it("to each of the model's parameters and to the dry sound, along itself, is within 2% #slow", function()
    onda.seed(1)
    local scene, dry = onda.models.diffrir.example():requires_grad(), onda.randn(300):requires_grad()
    local function loss() return scene:render(dry, { 3.3, 2.4, 1.1 },
      { binaural = true }):double():square():sum():log() end
    loss():backward()
    local parameters = { dry }
    for _, parameter in ipairs(scene.model:parameters()) do
      parameters[#parameters + 1] = parameter.grad and parameter or nil
    end
    assert.equal(#scene.model:parameters(), #parameters) -- one of them serves only the fit
    for i, parameter in ipairs(parameters) do
      local gradient = parameter.grad
      local slope, start = gradient:norm():item(), parameters[i]:detach():clone()
      local step = math.min(1e-3 / slope, 0.02)
      local function at(share)
        parameters[i]:copy_(start + gradient * (share * step / slope))
        return loss():item()
      end
      local difference = onda.no_grad(function() return (at(1) - at(-1)) / (2 * step), at(0) end)
      support.figure("fitted room, parameter %d: %.2f%% of %.2g", i, 100 * math.abs(slope / difference - 1), slope)
      assert.near(difference, slope, 0.02 * slope + 3e-6) -- the second term is float32's rounding
    end
  end)
end)
