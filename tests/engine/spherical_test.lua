local onda = require "onda"
local support = require "tests.support"

local spherical, close, fails = onda.spherical, support.close, support.fails
local scipy = onda.json.read "tests/fixtures/spherical.json"

local function double(values) return onda.tensor(values, "float64") end

-- Each element against its own size, since the orders span hundreds of decades.
local function each_close(actual, expected, tolerance)
  close(actual / expected, onda.ones(expected.shape), tolerance)
end

describe("spherical harmonics", function()
  local expected, columns = double(scipy.harmonics):view_as_complex(), {}
  for i, channel in ipairs(scipy.channels) do
    columns[i] = channel[1] ^ 2 + channel[1] + channel[2] + 1
  end

  it("match SciPy's to order 30 when complex", function()
    close(spherical.complex_harmonics(30, double(scipy.directions)):index_select(2, columns), expected, 1e-9)
  end)

  it("are SciPy's parts, without its sign, when real", function()
    local real = spherical.harmonics(30, double(scipy.directions), "orthonormal")
    for i, channel in ipairs(scipy.channels) do
      local m = channel[2]
      local positive = expected:select(2, m < 0 and i - 2 * m or i) * ((-1) ^ m * (m == 0 and 1 or 2 ^ 0.5))
      close(real:select(2, columns[i]) + 1, (m < 0 and positive:imag() or positive:real()) + 1, 1e-9)
    end
  end)

  it("encode the axes as AmbiX does", function()
    close(spherical.harmonics(1, onda.eye(3)), { { 1, 0, 0, 1 }, { 1, 1, 0, 0 }, { 1, 0, 1, 0 } })
  end)

  it("have squares that sum to 1 in each order in SN3D, and to 2n + 1 in N3D", function()
    local direction, orders = double { 0.2, -0.7, 0.4 }, spherical.orders(30) + 1
    local function sums(kind)
      return onda.zeros(31, { dtype = "float64" }):index_add(1, orders,
        spherical.harmonics(30, direction, kind):square())
    end
    close(sums "sn3d", onda.ones(31), 1e-12)
    close(sums "n3d", onda.arange(1, 61, 2), 1e-12)
  end)

  it("have gradients at both poles", function()
    local poles = double { { 0, 0, 1 }, { 0, 0, -2 } }
    onda.gradcheck(function(d) return spherical.harmonics(5, d) end, { poles })
    onda.gradcheck(function(d) return spherical.complex_harmonics(3, d) end, { poles })
  end)

  it("are orthonormal on the quadrature", function()
    local directions, weights = spherical.quadrature(12)
    local basis = spherical.harmonics(12, directions, "orthonormal")
    close((basis:t() * weights):matmul(basis), onda.eye(169), 1e-12)
  end)

  it("tile the sphere from the bottom and from the back", function()
    local root = 0.5 ^ 0.5
    close(spherical.grid(2, 2),
      { { { 0, -root, -root }, { 0, root, -root } }, { { 0, -root, root }, { 0, root, root } } })
  end)

  it("turn with their source, to order 30", function()
    onda.seed(1)
    local rotation, direction = onda.linalg.svd(onda.randn(3, 3):double()), double { 0.3, 0.5, -0.2 }
    close(spherical.rotate(spherical.harmonics(30, direction), rotation),
      spherical.harmonics(30, rotation:matmul(direction)), 1e-10)
    close(spherical.rotate(onda.tensor { 1, 0, 0, 1 }, spherical.frame { 0, 1, 0 }), { 1, -1, 0, 0 })
    onda.gradcheck(spherical.rotate, { onda.randn(9, 2), rotation })
    fails(function() spherical.rotate(onda.ones(5), rotation) end, "(order + 1)^2")
    fails(function() spherical.rotate(onda.ones(4), 2 * rotation) end, "orthogonal")
  end)

  it("convert to FuMa, in which every channel but W peaks at 1", function()
    close(spherical.to_fuma(spherical.harmonics(1, onda.eye(3)):t()):t(),
      { { 0.5 ^ 0.5, 1, 0, 0 }, { 0.5 ^ 0.5, 0, 1, 0 }, { 0.5 ^ 0.5, 0, 0, 1 } })
    local ambix = spherical.harmonics(3, spherical.lattice(20000)):t()
    local fuma = spherical.to_fuma(ambix)
    close(fuma:abs():amax(2):narrow(1, 2, 15), onda.ones(15), 2e-3)
    -- To the front, only the channels with cosines sound: W X, R U, and L P.
    close(spherical.to_fuma(spherical.harmonics(3, { { 1, 0, 0 } }):t()):flatten():sign(),
      { 1, 1, 0, 0, -1, 0, 0, 1, 0, 0, -1, 0, 0, 0, 1, 0 })
    close(spherical.from_fuma(fuma), ambix)
    fails(function() spherical.to_fuma(onda.ones(25, 1)) end, "stops at order 3")
  end)
end)

describe("radial functions", function()
  local x, hankel = double(scipy.arguments), onda.complex(double(scipy.j), -double(scipy.y))

  it("match SciPy's to order 30", function()
    each_close(spherical.bessel(30, x), double(scipy.j), 1e-9)
    each_close(spherical.hankel(30, x), hankel, 1e-9)
    each_close(spherical.hankel_ratio(30, 2, x / 2, x[4] / 2), hankel / hankel[4], 1e-9)
    assert.equal("complex64", spherical.hankel(2, onda.ones(2)).dtype)
  end)

  it("have limits at 0", function()
    close(spherical.bessel(2, 0), { 1, 0, 0 })
    assert.same({ 1, math.huge }, spherical.hankel(1, 0):tolist()[1])
    each_close(spherical.hankel_ratio(17, double(0), 3, 1.7), (1.7 / 3) ^ onda.arange(1, 18, 1, "float64"), 1e-12)
  end)

  it("have finite ratios and gradients from DC to Nyquist", function()
    local k, r = (onda.signal.rfftfreq(4096, 48000):float() * (2 * math.pi / 343)):requires_grad(), onda.tensor(3)
    local ratios = spherical.hankel_ratio(17, k, r:requires_grad(), 1.7)
    ratios:abs():sum():backward()
    assert.is_true(ratios:abs():le(1.7 / 3 + 1e-6):all():item() and k.grad:isfinite():all():item())
    assert.is_true(r.grad:item() < 0)
  end)

  it("leave out only the time of travel when asked", function()
    local k = double { 0.2, 4, 50 }
    close(spherical.hankel_ratio(6, k, 3, 1, false),
      spherical.hankel_ratio(6, k, 3, 1) * onda.polar(1, 2 * k):unsqueeze(2), 1e-12)
    onda.gradcheck(function(...) return spherical.hankel_ratio(6, ...) end, { k, double(3), double(1), false })
  end)

  it("put a monopole 3.43 m away at +10 ms", function()
    local k = onda.signal.rfftfreq(2048, 48000) * (2 * math.pi / 343)
    local response = onda.signal.irfft(spherical.hankel_ratio(0, k, 4.43, 1):flatten())
    assert.equal(481, response:argmax():item())
    k = k:clamp(1e-6)
    assert.equal(481, onda.signal.irfft(spherical.hankel(0, 3.43 * k):flatten() * onda.complex(0, -k)):argmax():item())
  end)

  it("refuse what they cannot compute", function()
    fails(function() spherical.hankel(2, -1) end, "kr must be finite and at least 0")
    fails(function() spherical.hankel_ratio(2, 1, 0, 1) end, "r must be finite and over 0")
    fails(function() spherical.bessel(128, 1) end, "order must be from 0 to 127")
  end)
end)
