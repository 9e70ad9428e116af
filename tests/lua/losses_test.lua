local onda = require "onda"
local support = require "tests.support"

local losses, close, fails = onda.losses, support.close, support.fails

-- The signals of tests/peers/losses_expected.py.
local t = onda.arange(0, 5999, { dtype = "float64" })
local target = ((t * t * 2e-4):sin() * (-t / 900):exp() + 0.05):float()
local prediction = (t * t * 2.1e-4 + 0.3):sin() * (-t / 700):exp() + 0.2 * (t * t * 1e-3):cos()
prediction = (0.3 * prediction + 0.8 * target):float()

local SMALL = { n_fft = 32 }
local AUDIO_LOSSES = {
  l1 = {}, l2 = {}, log_cosh = {}, snr = {}, sdr = {}, si_sdr = {}, envelope = { width = 5 }, decay_curve = {},
  spectral_convergence = SMALL, log_magnitude = SMALL, stft = SMALL, real_imaginary = SMALL, phase = SMALL,
  multi_resolution_stft = { resolutions = { 16, { 32, 5, 20 } } }, mel_stft = { n_fft = 64, n_mels = 4 },
}

describe("a loss", function()
  for name, case in pairs {
    l1 = { 0.05159051 },
    l2 = { 0.004650326 },
    log_cosh = { 0.0067351684, { a = 3 } },
    snr = { -8.8213358 },
    sdr = { -9.133256 },
    si_sdr = { -8.2207069 },
    spectral_convergence = { 0.27945608, { floor = "clamp" } },
    log_magnitude = { 4.1280217, { floor = "clamp" } },
    stft = { 2.673876, { floor = "clamp", n_fft = 512, hop = 100, win_length = 400, linear = 0.5 } },
    multi_resolution_stft = { 3.345248, { floor = "clamp" } },
    mel_stft = { 3.8521273, { floor = "clamp", sample_rate = 16000, n_mels = 40 } },
  } do
    it(name .. " has the value that auraloss or PyTorch gives", function()
      close(losses[name](prediction, target, case[2]), case[1], 1e-4)
    end)
  end

  for name, options in pairs(AUDIO_LOSSES) do
    local function loss(a, b) return losses[name](a, b, options) end

    it(name .. " has the right gradient, and is the mean over a batch", function()
      local a, b = onda.randn(3, 70) * onda.tensor { { 1 }, { 0.1 }, { 4 } }, onda.randn(3, 70)
      onda.gradcheck(loss, { a, b }, { samples = 12 })
      close(loss(a, b), (loss(a[1], b[1]) + loss(a[2], b[2]) + loss(a[3], b[3])) / 3)
    end)

    it(name .. " is finite on silence, denormals and a perfect prediction", function()
      local noise = onda.randn(70)
      local signals = { noise, noise * 0, noise * 1e-12, noise * 1e-23, noise * 1e-41 }
      for _, a in ipairs(signals) do
        for _, b in ipairs(signals) do
          local x = a:clone():requires_grad()
          local value = loss(x, b)
          value:backward()
          assert.is_true(value:isfinite():item() and x.grad:isfinite():all():item())
        end
      end
    end)
  end

  it("wraps phase differences", function()
    close(losses.distances.angle(onda.polar(1, { math.pi - 0.01 }), onda.polar(2, { 0.01 - math.pi })), 0.02, 1e-4)
    local x = onda.randn(3000)
    close(losses.phase(-x, x), math.pi)
  end)

  it("follows its formula where no peer has it", function()
    local x = onda.randn(3000)
    close(losses.decay_curve(10 * x, x, { eps = 0 }), 20)
    close(losses.envelope(2 * x, x, { eps = 0 }), math.log(4))
    close(losses.transforms.energy { width = 3 }(onda.tensor { 1, 2, 3 }), { 5, 14, 13, 9 })
    close(losses.transforms.decay()(onda.tensor { 1, 2, 3 }), { 14, 13, 9 })
    close(losses.real_imaginary(onda.ones(64), onda.zeros(64), { n_fft = 8 }), (4 + 2) / 10)
    close(losses.log_cosh(onda.tensor { 1000 }, onda.zeros(1)), 1000 - math.log(2))
  end)

  it("takes class numbers or probabilities for cross-entropy", function()
    local logits = onda.tensor { { 1, -2, 0.5 }, { 0, 3, 1 } }
    close(losses.cross_entropy(logits, { 3, 1 }), 2.0872216)
    close(losses.cross_entropy(logits, { { 0, 0, 1 }, { 1, 0, 0 } }), 2.0872216)
    fails(function() losses.cross_entropy(logits, { 0, 1 }) end, "class numbers from 1")
  end)

  it("is composed from a transform, a distance and a reduction", function()
    local loss = losses.compose { transform = function(x) return x:diff() end, distance = "l2" }
    local a, b = onda.tensor { { 0, 1, 3 }, { 0, 0, 4 } }, onda.zeros(2, 3)
    close(loss(a, b, { reduction = "none" }), { 2.5, 8 })
    close(loss(a, b, { reduction = "sum" }), 10.5)
  end)

  it("names a wrong shape or option at the caller's line", function()
    fails(function() losses.l1(onda.ones(2, 5), onda.ones(5)) end, "losses_test.lua:", "l1:", "[2, 5] and [5]")
    fails(function() losses.stft(target, target, { nfft = 9 }) end,
      'stft: unknown option "nfft" (did you mean "n_fft"?)')
    fails(function() losses.log_cosh(target, target, { a = 0 }) end, "a must be a positive number")
    fails(function() losses.l2(target, target, { reduction = "avg" }) end, 'unknown reduction "avg"')
  end)
end)

describe("a Butterworth filter", function()
  it("has the textbook gain, and does not ring before its input", function()
    local impulse = onda.zeros(48000, { dtype = "float64" })
    impulse[1001] = 1
    local function warp(hertz) return math.tan(math.pi * hertz / 48000) end
    for _, case in ipairs {
      { { low = 700, high = 1400 },
        function(w) return (w - warp(700) * warp(1400) / w) / (warp(1400) - warp(700)) end },
      { { high = 900, order = 4 }, function(w) return w / warp(900) end },
      { { low = 100, order = 2 }, function(w) return warp(100) / w end },
    } do
      local response = onda.signal.butterworth(impulse, case[1])
      assert.is_true(response:resize(1000):abs():max():item() < 1e-8)
      for _, hertz in ipairs { 100, 700, 900, 1400, 3000 } do
        local gain = (1 + case[2](warp(hertz)) ^ (2 * (case[1].order or 3))) ^ -0.5
        close(onda.signal.rfft(response)[hertz + 1]:abs(), gain, 1e-4)
      end
    end
  end)
end)
