local onda = require "onda"
local support = require "tests.support"

local signal, spherical = onda.signal, onda.spherical

local RATE, LENGTH = 8000, 2048
local SOURCE = { 0.3, -0.24, 0.32 } -- 0.5 m off centre

-- The exact field of a monopole that clicks at 20 ms, with a flat spectrum up to 1 kHz that fades out by 1.3.
local function monopole(points, source)
  local hertz, distances = signal.rfftfreq(LENGTH, RATE),
    (onda.tensor(points, "float64") - source):norm { dim = 2, keepdim = true }
  local band = (((hertz - 1000) / 300):clamp(0, 1) * (math.pi / 2)):cos():square()
  return signal.irfft(onda.polar(band / distances, -2 * math.pi * hertz * (0.02 + distances / 343))):float()
end

-- The worst error in decibels, of any point at any frequency up to 1 kHz.
local function worst_error(field, points)
  local function spectra(x) return signal.rfft(x):resize(LENGTH * 1000 / RATE + 1) end
  local exact = spectra(monopole(points, SOURCE))
  return 20 * math.log10(((spectra(field:decode(points)) - exact):abs() / exact:abs()):max():item())
end

local function encode(positions, source, options)
  options = options or {}
  options.sample_rate = RATE
  return spherical.encode(monopole(positions, source or SOURCE), positions, options)
end

describe("an encoded field", function()
  local dome = spherical.lattice(345) * 1.7
  local field = encode(dome)

  it("gives a monopole 0.5 m off centre within -50 dB at 3 m, up to 1 kHz", function()
    assert.equal(17, field.order)
    local worst = worst_error(field, spherical.lattice(40) * 3)
    assert(worst < -50, worst)
  end)

  it("allows for microphones at different radii", function()
    onda.seed(1)
    local positions = spherical.lattice(60) * (1.7 + 0.03 * onda.randn(60, 1))
    local near, points = { 0.03, 0, 0.04 }, spherical.lattice(6) * 3
    support.close(encode(positions, near, { order = 5 }):decode(points), monopole(points, near), 2e-3)
  end)

  it("is heard from where the source is", function()
    local point = { 0.3, 2, 0 }
    local ambix = field:listen(point, onda.spatial.ambisonic(1), { facing = { 1, 0, 0 } })
    support.close(ambix[1], monopole({ point }, SOURCE)[1], 5e-3)
    local towards = onda.tensor(SOURCE) - point
    support.close(ambix:matmul(ambix[1]) / ambix[1]:square():sum(), spherical.harmonics(1, towards), 0.01)
    local ears = onda.spatial.binaural(onda.hrtf.load(nil, { sample_rate = RATE }))
    local left, right = unpack(field:listen(point, ears, { facing = { -1, 0, 0 } }):norm { dim = 2 }:tolist())
    assert(left > 1.3 * right)
  end)

  it("reaches a moving listener with a Doppler shift, and without buzz", function()
    local positions, times = spherical.lattice(36) * 1.7, onda.arange(0, 23999, 1, "float64") / 48000
    local function tone(distances) return (2 * math.pi * 400 * (times - distances / 343)):sin() / distances end
    local source = onda.tensor({ 0.05, 0, 0 }, "float64")
    local moving = spherical.encode(tone((positions - source):norm { dim = 2, keepdim = true }):float(), positions)
    local heard = moving:listen(function(t) return { 2 + 2 * t, t, 0 } end)[1]
    local exact = tone(((1.95 + 2 * times):square() + times:square()):sqrt())
    support.close(heard[{ { 4000, 22000 } }], exact[{ { 4000, 22000 } }], 10 ^ (-50 / 20))
  end)

  it("is sampled at a moment, and inside is loudest at its source", function()
    local point = onda.tensor { { 0, 2, 0.5 } }
    local exact = monopole(point, SOURCE)[1]
    local pressure = field:sampler(point, 2000)((exact:argmax():item() - 1) / RATE)
    support.close(pressure[1], exact:max(), 0.01)
    local _, power = field:sampler(onda.linspace(-3, 3, 61):unsqueeze(2) * SOURCE)(0.025)
    assert.equal(41, power:argmax():item())
  end)

  it("has gradients to its signals and to the point", function()
    onda.seed(1)
    onda.gradcheck(function(signals, point)
      return spherical.encode(signals, spherical.lattice(9), { sample_rate = 2000 }):decode(point)
    end, { onda.randn(9, 12), onda.tensor { { 0.3, 1.5, 0.2 } } }, { samples = 8 })
  end)

  it("refuses points inside the sphere, and too high an order", function()
    support.fails(function() field:decode { { 1, 0, 0 } } end, "1.00 m from the centre", "outside 1.70 m")
    support.fails(function() field:listen { 0, 0, 0.2 } end, "outside 1.70 m")
    support.fails(function() encode(dome, SOURCE, { order = 18 }) end, "needs 361 microphones")
  end)
end)
