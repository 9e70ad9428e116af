local onda = require "onda"
local support = require "tests.support"

local body, close, fails = onda.body, support.close, support.fails

local RATE, SPEED = 48000, 343

local function decibels(found, wanted)
  return 20 * math.log10(((found - wanted):norm() / wanted:norm()):item())
end

-- Three bursts from 100 Hz to 8 kHz, and their slope, at times in seconds.
local function pulse(times)
  local value, slope = 0, 0
  for _, hertz in ipairs { 100, 1000, 8000 } do
    local u, speed = (times - 0.03) * (hertz / 1.5) ^ 0.75 * 6, 2 * math.pi * hertz
    local bell, phase = (-u:square()):exp() / hertz ^ 0.5, (times - 0.03) * speed
    value = value + bell * phase:sin()
    slope = slope + bell * (speed * phase:cos() - 2 * u * (hertz / 1.5) ^ 0.75 * 6 * phase:sin())
  end
  return value, slope
end

local TIMES = onda.arange(0, 7199, 1, "float64") / RATE

describe("radiation", function()
  it("equals its definition from Hankel ratios and harmonics, at a high order", function()
    onda.seed(1)
    local order, k, offsets = 6, onda.linspace(0, 60, 37), onda.randn(3, 2, 4, 3) + 1
    local coefficients, weights = onda.complex(onda.randn(2, 49, 37, 4), onda.randn(2, 49, 37, 4)), onda.rand(2, 4)
    local ratios = onda.spherical.hankel_ratio(order, k:double(), offsets:double():norm { dim = 4, keepdim = true },
      0.5)
    local gains = ratios:index_select(5, onda.spherical.orders(order) + 1) * onda.spherical.harmonics(order,
      offsets):unsqueeze(4)
    local expected = ((gains * coefficients:permute(1, 4, 3, 2)):sum(5) * weights:unsqueeze(3)):sum(2):t()
    support.each_isa(function() close(onda.spherical.radiate(coefficients, offsets, k, weights), expected, 1e-4) end)
  end)

  it("has gradients to positions at both poles, and within the nearest radius", function()
    local coefficients = onda.complex(onda.randn(1, 16, 3, 1), onda.randn(1, 16, 3, 1))
    onda.gradcheck(function(c, offsets) return onda.spherical.radiate(c, offsets:reshape(3, 1, 1, 3), { 0, 2, 30 }) end,
      { coefficients, onda.tensor { { 0, 0, 1 }, { 0, 0, -0.3 }, { 0.01, 0.02, 0 } } })
  end)

  it("gives the same bits at any thread count", function()
    support.same_at_any_thread_count(function()
      local c, offsets = onda.randn(3, 9, 40, 50):requires_grad(), onda.randn(2, 3, 50, 3):requires_grad()
      onda.spherical.radiate(c, offsets, onda.arange(40)):abs():sum():backward()
      return c.grad, offsets.grad
    end)
  end)
end)

describe("a primitive made by hand", function()
  local direction = onda.tensor({ 0.6, 0, 0.8 }, "float64")

  it("is the exact field of a monopole and of a dipole, from 0.1 to 20 m", function()
    local function dipole(r)
      local value, slope = pulse(TIMES - r / SPEED)
      return slope / (SPEED * r) + value / r ^ 2
    end
    local value, slope = pulse(TIMES)
    local monopole = body.primitive(value:float())
    local pair = body.primitive((slope / SPEED + value / 0.5):float(), { pattern = "dipole" })
    for _, r in ipairs { 0.1, 0.2, 1, 5, 20 } do
      local point = (direction * r):unsqueeze(1)
      assert.is_true(decibels(monopole:pressure(point)[1], pulse(TIMES - r / SPEED) / r) < -70)
      assert.is_true(decibels(pair:pressure(point)[1], 0.6 * dipole(r)) < -45)
    end
  end)

  it("puts a click 3.43 m away at 10 ms, and nowhere else", function()
    local heard = body.primitive(onda.eye(1, 4800)[1]):pressure { { 3.43, 0, 0 } }[1]
    close(heard, onda.eye(4800)[481] / 3.43, 1e-3)
  end)

  it("adds to others that are far off, of another order and of another length", function()
    local a = body.primitive(pulse(TIMES):float(), { name = "a" })
    local b = body.primitive(pulse(TIMES):float():resize(4000), { position = { 6, 1, 0 }, pattern = "cardioid",
      name = "b" })
    local points, both = { { 1, 0, 0 }, { 3, 2, 1 } }, a + b
    close(both:pressure(points), a:pressure(points) + b:pressure(points, { length = 7200 }), 1e-3)
    close(both:mute "b":pressure(points), a:pressure(points), 1e-3)
    close(both:solo(2):pressure(points), b:pressure(points, { length = 7200 }), 1e-3)
    fails(function() both:solo "c" end, "unknown primitive", "c")
  end)

  it("has gradients to its position, also straight under and over the listener", function()
    onda.gradcheck(function(position)
      local source = body.primitive(pulse(TIMES):narrow(1, 1200, 500), { position = position,
        pattern = { 1, 1, 1, 1 } })
      return source:pressure { { 0, 0, 0.701 }, { 0, 0, -0.401 }, { 0.3, 0.2, 0 } }:square():sum(2)
    end, { onda.zeros(3) })
  end)

  it("is at its centre what its order 0 is at 5 cm", function()
    local source = body.primitive(pulse(TIMES):float(), { pattern = { 0.5, 1, 2, 3 } })
    assert.is_true(decibels(source:pressure { { 0, 0, 0 } }[1], 0.5 * pulse(TIMES - 0.05 / SPEED) / 0.05) < -60)
    assert.is_true(source:listen({ 0, 0, 0 }, onda.spatial.ambisonic(1)):isfinite():all():item())
  end)

  it("reaches a moving listener with its Doppler shift and no buzz", function()
    local times = onda.arange(0, 23999, 1, "float64") / RATE
    local source = body.primitive((times * (2000 * math.pi)):sin():float())
    local heard = source:listen(function(seconds) return { 1 + 2 * seconds, 0, 0 } end)[1]
    local r, middle = 1 + 2 * times, { { 2000, 22000 } }
    assert.is_true(decibels(heard[middle], (((times - r / SPEED) * (2000 * math.pi)):sin() / r)[middle]) < -40)
    local spectrum = onda.signal.rfft(heard[middle] * onda.signal.window("blackman", 20001)):abs()
    assert.is_true(spectrum[{ { 450, -1 } }]:max():item() < 10 ^ (-50 / 20) * spectrum:max():item())
  end)

  it("is heard from its own direction", function()
    local sound = pulse(TIMES):float()
    local source, ahead = body.primitive(sound, { position = { 0, 2, 0 } }), { facing = { 1, 0, 0 } }
    local mono = source:listen { 0, 0, 0 }
    close(source:listen({ 0, 0, 0 }, onda.spatial.ambisonic(1), ahead), mono * { { 1 }, { 1 }, { 0 }, { 0 } }, 1e-4)
    close(source:listen({ 0, 0, 0 }, onda.spatial.ambisonic(1)), mono * { { 1 }, { 0 }, { 0 }, { 1 } }, 1e-4)
    local hrtf = onda.hrtf.load(nil, { sample_rate = RATE })
    close(source:listen({ 0, 0, 0 }, onda.spatial.binaural(hrtf), ahead),
      onda.signal.fftconvolve(mono, hrtf:lookup { 0, 1, 0 }, 7200), 1e-4)
  end)

  it("lists a frame, and gives pictures the pressure and power that are heard", function()
    local sound = (TIMES * (600 * math.pi)):sin():float()
    local both = body.primitive(sound, { name = "soft" }) + body.primitive(2 * sound, { position = { 1, 0, 0 },
      name = "loud" })
    close({ both:frame(0.05)[1].share, both:frame(0.05)[2].share }, { 0.2, 0.8 })
    assert.matches("2  loud +1.00 +0.00 +0.00 +1.00 +80%%", tostring(both:frame(0.05)))
    local points = onda.tensor { { 0.5, 1, 0 }, { -1.5, 0, 0.5 } }
    local pressure, power = both:sampler(points)(0.0805)
    close(pressure, both:pressure(points):select(2, 3865), 0.02)
    close(power, both:pressure(points):narrow(2, 1601, 3200):square():mean(2), 0.05)
    assert.equal("PNG", both:draw { plane = "xy", cells = 10 }:png():sub(2, 4))
    assert.equal("PNG", both:plot_directivity():png():sub(2, 4))
  end)

  it("says what is wrong", function()
    fails(function() body.primitive(onda.ones(2, 9)) end, "[samples]")
    fails(function() body.primitive(onda.ones(9), { pattern = { 1, 2 } }) end, "(order + 1)^2")
    fails(function() body.primitive(onda.ones(9)):listen { 0, 0 / 0, 0 } end, "three finite numbers")
    fails(function() body.primitive(onda.ones(9)):frame(2) end, "the time must be from 0")
    fails(function() onda.spherical.radiate(onda.ones(1, 3, 2, 2), onda.ones(1, 1, 2, 3), { 1, 2 }) end,
      "(order + 1)^2")
  end)
end)

describe("primitives in a room", function()
  local function with_floor(extra)
    local floor = { name = "floor", vertices = { { -9, -9, 0 }, { 9, -9, 0 }, { 9, 9, 0 }, { -9, 9, 0 } } }
    return onda.room.new { surfaces = { floor, extra }, max_order = 1, materials = { default = { absorption = 0.36,
      scattering = 0 } } }
  end
  local sound = onda.signal.butterworth(pulse(TIMES), { low = 700, high = 1400, sample_rate = RATE }):float()

  it("reach a listener by a floor as their mirror image would, with the directivity of that path", function()
    local function talker(height, up) return body.primitive(sound, { position = { 0, 0, height }, pattern = "cardioid",
      facing = { 1, 0, up } }) end
    local heard = talker(2, -2):in_room(with_floor(), { 3, 0, 2 }, nil, { length = 7200 })
    local image = 0.8 * talker(-2, 2):listen { 3, 0, 2 }
    assert.is_true(decibels(heard - talker(2, -2):listen { 3, 0, 2 }, image) < -30)
  end)

  it("are not heard directly through a wall", function()
    local wall = { name = "wall", vertices = { { 1.5, -9, 1 }, { 1.5, 9, 1 }, { 1.5, 9, 9 }, { 1.5, -9, 9 } } }
    local heard = body.primitive(sound, { position = { 0, 0, 2 } }):in_room(with_floor(wall), { 3, 0, 2 }, nil,
      { length = 7200 })
    assert.is_true(decibels(heard, 0.8 * body.primitive(sound, { position = { 0, 0, -2 } }):listen { 3, 0, 2 }) < -30)
  end)

  it("ring in a fitted room as its own response does", function()
    local scene = onda.models.diffrir.example()
    local click = body.primitive(onda.eye(1, 480)[1], { position = scene:source() })
    local function clarity(x)
      x = onda.signal.butterworth(x, { low = 500, high = 4000, sample_rate = RATE }):square()
      return 10 * math.log10((x:resize(1200):sum() / x[{ { 1201, -1 } }]:sum()):item())
    end
    assert.near(clarity(scene:response { 3, 2, 1.5 }), clarity(click:in_room(scene, { 3, 2, 1.5 })[1]), 1.5)
    fails(function() click:move { 20, 0, 0 }:in_room(scene, { 3, 2, 1.5 }) end, "primitive source", "outside")
  end)
end)
