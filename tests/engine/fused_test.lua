-- Each fused primitive against the same thing composed from plain ops.
local onda = require "onda"
local support = require "tests.support"

local signal, close = onda.signal, support.close

-- The value of f, and the gradients of its weighted sum.
local function differentiate(f, inputs, dtype)
  local leaves, results = {}, {}
  for i, x in ipairs(inputs) do
    leaves[i] = onda.tensor(x, dtype):requires_grad()
  end
  results[1] = f(unpack(leaves))
  results[1]:flatten():dot(onda.arange(results[1]:numel()):cos()):backward()
  for i, leaf in ipairs(leaves) do
    results[i + 1] = leaf.grad
  end
  return results
end

local function agree(fused, composed, inputs, wide, gradient_tolerance)
  local expected = differentiate(composed, inputs, wide)
  for i, result in ipairs(differentiate(fused, inputs, wide)) do
    close(result, expected[i], 1e-9)
  end
  support.each_isa(function()
    for i, result in ipairs(differentiate(fused, inputs)) do
      close(result, expected[i], i == 1 and 1e-5 or gradient_tolerance)
    end
  end)
end

describe("spectral_distance", function()
  local function magnitude(x, case)
    local frames = { n_fft = case.n_fft, hop = case.hop, win_length = case.win_length, center = case.center }
    local power = signal.stft(x, frames):abs():square()
    return (case.floor == "clamp" and power:clamp(case.eps) or power + case.eps):sqrt()
  end

  for _, case in ipairs {
    { n_fft = 64, hop = 16, eps = 1e-2 },
    { n_fft = 32, hop = 1, eps = 1e-2, linear = 0 },
    { n_fft = 1022, hop = 100, win_length = 512, eps = 1, log = 0.5, center = false },
    { n_fft = 120, hop = 170, eps = 20, floor = "clamp" },
    { n_fft = 45, hop = 9, win_length = 30, eps = 1e-2 },
    { n_fft = 262, hop = 60, eps = 30, floor = "clamp" },
  } do
    it(("equals its definition at size %d and hop %d"):format(case.n_fft, case.hop), function()
      agree(function(a, b) return signal.spectral_distance(a, b, case) end, function(a, b)
        a, b = magnitude(a, case), magnitude(b, case)
        return ((case.linear or 1) * (a - b):abs() + (case.log or 1) * (a:log() - b:log()):abs()):mean { -1, -2 }
      end, { onda.randn(2, 4999), onda.randn(4999) }, "float64", 1e-3)
    end)
  end

  it("adds the spectral convergence, whether or not the second signal needs a gradient", function()
    local case, fixed = { n_fft = 64, hop = 9, eps = 0.1, floor = "clamp", convergence = 3, linear = 0 },
      onda.randn(2, 999)
    local function definition(a, b)
      a, b = magnitude(a, case), magnitude(b or fixed:to(a.dtype), case)
      return (a:log() - b:log()):abs():mean { -1, -2 } + 3 * (a - b):norm { dim = { -1, -2 } }
        / b:norm { dim = { -1, -2 } }
    end
    local function fused(a, b) return signal.spectral_distance(a, b or fixed:to(a.dtype), case) end
    agree(fused, definition, { onda.randn(2, 999) }, "float64", 1e-3)
    agree(fused, definition, { onda.randn(2, 999), fixed }, "float64", 1e-3)
  end)

  it("sums several scales, whether or not the kernel takes them all", function()
    for _, sizes in ipairs { { 64, 512, 30, 2 }, { 64, 45, 30, 3 } } do
      local hops, lengths, fixed = { 1, 50, 41, 3 }, { 50, 31, 7, 2 }, onda.randn(2, 9001)
      local function definition(a)
        local total = 0
        for i, size in ipairs(sizes) do
          local case = { n_fft = size, hop = hops[i], win_length = lengths[i], eps = 0.1 }
          local own, other = magnitude(a, case), magnitude(fixed:to(a.dtype), case)
          total = total + ((own - other):abs() + (own:log() - other:log()):abs()):mean { -1, -2 }
            + 2 * (own - other):norm { dim = { -1, -2 } } / other:norm { dim = { -1, -2 } }
        end
        return total
      end
      local function fused(a)
        return signal.multi_scale_distance(a, fixed:to(a.dtype), sizes, hops, lengths, { eps = 0.1, convergence = 2 })
      end
      agree(fused, definition, { onda.randn(2, 9001) }, "float64", 1e-3)
      local x = onda.randn(2, 9001)
      support.same_at_any_thread_count(function() return unpack(differentiate(fused, { x })) end)
    end
    support.fails(function() signal.multi_scale_distance(onda.randn(99), onda.randn(99), { 8, 16 }, { 2 }) end,
      "an entry for every n_fft in [8, 16]")
  end)

  it("keeps its logarithms at extreme levels", function()
    local a, b = onda.randn(3000), onda.randn(3000)
    for _, level in ipairs { 1e-13, 1e16 } do
      local case = { n_fft = 256, eps = 1e-30, linear = 0 }
      local expected = (magnitude(a:double() * level, case) / magnitude(b:double(), case)):log():abs():mean()
      support.each_isa(function() close(signal.spectral_distance(a * level, b, case), expected) end)
    end
  end)

  it("is zero with zero gradient for equal signals, and finite for silence", function()
    support.each_isa(function()
      local noise = onda.randn(999)
      for _, x in ipairs { noise, noise * 0, noise * 1e-23, noise * 1e-40 } do
        local same = differentiate(function(a) return signal.spectral_distance(a, x, { n_fft = 64 }) end, { x })
        assert.equal(0, same[1]:item())
        assert.equal(0, same[2]:abs():max():item())
        local other = differentiate(function(a) return signal.spectral_distance(a, noise, { n_fft = 64 }) end, { x })
        assert.is_true(other[2]:isfinite():all():item())
      end
    end)
  end)

  it("passes a NaN or an infinity on", function()
    support.each_isa(function()
      for _, bad in ipairs { 0 / 0, 1 / 0 } do
        local x = onda.randn(500)
        x[77] = bad
        assert.is_false(signal.spectral_distance(x, onda.randn(500), { n_fft = 64, linear = 0 }):isfinite():item())
      end
    end)
  end)
end)

describe("a copy in tiles", function()
  it("equals one that converts each element, for any order of the dimensions", function()
    onda.seed(1)
    for _ = 1, 40 do
      local x = onda.randn(onda.randint(1, 3):item(), 70, onda.randint(9, 90):item(), 30, onda.randint(1, 9):item())
      local turned = x:permute(onda.randperm(5):tolist())
      assert.is_true(turned:clone():double():equal(turned:double()))
    end
  end)
end)

describe("delayed_sum", function()
  it("equals its definition, with filters that start early, end late or miss", function()
    for _, bins in ipairs { 2, 33, 132, 1025 } do
      local taps, count, length = bins > 2 and bins - 2 or 2, 37, 3000
      local window = onda.rand(taps)
      local delays = onda.cat { { -1, 2999, 3000, -5000, 1e9 }, onda.randint(0, length, count - 5) }
      agree(function(logs) return signal.delayed_sum(logs, delays, length, window) end, function(logs)
        local filters = signal.irfft(logs:exp()):resize(taps) * window
        local places = (delays:unsqueeze(2) + onda.arange(taps):long()):flatten()
        local inside = places:ge(1):logical_and(places:le(length))
        return onda.zeros(length):index_add(1, places[inside], filters:flatten()[inside])
      end, { onda.randn(count, bins, { dtype = "complex64" }) }, "complex128", 1e-5)
    end
  end)

  it("gives silence for no filters, and refuses fractional delays", function()
    local none = onda.zeros(0, 9, { dtype = "complex64" })
    close(signal.delayed_sum(none, onda.zeros(0), 3, { 1, 1 }), { 0, 0, 0 })
    support.fails(function() signal.delayed_sum(onda.zeros(1, 9), { 1.5 }, 3, { 1 }) end, "delay 1 is 1.5")
  end)
end)

describe("the fused primitives", function()
  it("give the same bits at any thread count", function()
    support.same_at_any_thread_count(function()
      local logs = onda.randn(100, 257, { dtype = "complex64" }):requires_grad()
      local sum = signal.delayed_sum(logs, onda.randint(0, 40000, 100), 40000, onda.rand(255))
      local loss = signal.spectral_distance(sum, onda.randn(40000), { n_fft = 512 })
      loss:backward()
      return sum, loss, logs.grad
    end)
  end)
end)

describe("delayed_sum with weights", function()
  for _, bins in ipairs { 3, 16, 65 } do
    it(("equals that of the weighted spectra, with %d bins"):format(bins), function()
      local delays, window = onda.randint(-5, 60, 19), onda.rand(bins)
      local function spectra(pairs) return pairs:view_as_complex() end
      agree(function(weights, basis) return signal.delayed_sum(spectra(basis), delays, 70, window, weights) end,
        function(weights, basis)
          local filters = signal.irfft(weights:matmul(spectra(basis)):exp()):resize(bins) * window
          return signal.overlap_add(filters, delays, 70)
        end, { onda.randn(19, 5), onda.randn(5, bins, 2) * { 0.5, 3 } }, "float64", 1e-4)
    end)
  end

  it("gives silence for a faint filter, NaN for NaN, and refuses weights that do not fit", function()
    local function sum(weights) return signal.delayed_sum(onda.ones(1, 9), { 0 }, 4, onda.ones(4), weights) end
    assert.equal(0, sum { { -200 } }:abs():max():item())
    assert.is_true(sum { { 0 / 0 } }:isnan():all():item() and not sum { { 200 } }[1]:isfinite():item())
    support.fails(function() sum { { 1, 2 } } end, "a column for each row of log_spectra [1, 9]")
  end)
end)

describe("the STFT and its inverse", function()
  for _, case in ipairs { { 64, 16 }, { 30, 7 }, { 2, 1 }, { 4096, 1000 } } do
    local size, hop = unpack(case)
    local window, count = onda.rand(size) + 0.5, 37
    local framing, length = { n_fft = size, hop = hop, window = window, center = false }, (count - 1) * hop + size

    it(("equal transforms of windowed frames, at size %d and hop %d"):format(size, hop), function()
      agree(function(x) return signal.stft(x, framing):view_as_real() end,
        function(x) return signal.rfft(x:unfold(-1, size, hop) * window):t():view_as_real() end,
        { onda.randn(2, length + hop - 1) }, "float64", 1e-5)
      local function added(frames) return signal.overlap_add(frames, onda.arange(0, count - 1) * hop, length) end
      agree(function(x) return signal.istft(x:view_as_complex(), framing) end, function(x)
        local wide = window:to(x.dtype)
        return added(signal.irfft(x:view_as_complex():t(), size) * wide) / added(wide:square():expand(count, -1))
      end, { onda.randn(2, size / 2 + 1, count, 2) }, "float64", 1e-5)
    end)
  end
end)
