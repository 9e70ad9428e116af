local onda = require "onda"
local support = require "tests.support"

local linalg, close, fails = onda.linalg, support.close, support.fails
local numpy = onda.json.read "tests/fixtures/spherical.json"

local function complex(pairs) return onda.tensor(pairs, "float64"):view_as_complex() end

describe("onda.linalg", function()
  local a, b = complex(numpy.a), complex(numpy.b)
  before_each(function() onda.seed(1) end)

  it("matches NumPy on a complex matrix", function()
    close(select(2, linalg.svd(a)), numpy.singular, 1e-12)
    close(linalg.pinv(a), complex(numpy.pinv), 1e-12)
    close(linalg.lstsq(a, b), complex(numpy.lstsq), 1e-12)
    close(linalg.ridge(a, b, 0.25), complex(numpy.ridge), 1e-12)
  end)

  it("decomposes batches of every type and shape", function()
    for _, dtype in ipairs { "float32", "float64", "complex64", "complex128" } do
      for _, shape in ipairs { { 2, 5, 3 }, { 2, 3, 70 }, { 1, 1 }, { 90, 2 }, { 40, 40 } } do
        local x = onda.randn(shape, dtype)
        local u, s, vh = linalg.svd(x)
        assert.equal(dtype, u.dtype)
        close((u * s:unsqueeze(-2)):matmul(vh), x)
        close(u:conj():t():matmul(u), onda.eye(s:size(-1)):expand(u:t():matmul(u).shape))
      end
    end
  end)

  it("gives the shortest solution where there are many", function()
    close(linalg.lstsq(onda.tensor { { 1, 1 }, { 2, 2 } }, onda.tensor { 2, 4 }), { 1, 1 })
    close(linalg.ridge(onda.tensor { { 1, 1 } }, onda.tensor { 3 }, 1), { 1, 1 })
    close(linalg.pinv(onda.zeros(2, 3)), onda.zeros(3, 2))
    close(linalg.ridge(onda.ones(2, 1, 1), onda.ones(2, 1, 1), onda.tensor { 1, 3 }):flatten(), { 0.5, 0.25 })
  end)

  it("has gradients", function()
    for _, matrix in ipairs { a, a:t(), a:real() } do
      local right = onda.randn(#matrix, 2)
      onda.gradcheck(function(x) return (select(2, linalg.svd(x))) end, { matrix })
      onda.gradcheck(linalg.lstsq, { matrix, right })
      onda.gradcheck(linalg.ridge, { matrix, right, onda.tensor(0.3) })
    end
  end)

  it("names what is wrong", function()
    fails(function() linalg.svd(onda.tensor { { 0 / 0 } }) end, "not finite")
    fails(function() linalg.svd(onda.ones(3)) end, "[..., m, n]", "[3]")
    fails(function() linalg.lstsq(a, onda.ones(4)) end, "lstsq", "[5, 3]", "[4]")
    fails(function() linalg.ridge(a, b, 0) end, "over 0")
  end)
end)
