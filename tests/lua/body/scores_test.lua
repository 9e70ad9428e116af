local onda = require "onda"
local support = require "tests.support"

local body, losses, close = onda.body, onda.losses, support.close

describe("the body losses and scores", function()
  it("match the released code", function()
    local function load(name) return onda.load(support.data("losses/" .. name .. ".npy")) end
    local function trim(x) return x[{ {}, { 513, -513 } }] end
    local expected, target = onda.json.read(support.data "losses/expected.json"), load "target"
    for name, loss in pairs { shift_l2 = losses.shift_l2, multiscale_stft = body.multiscale_stft } do
      local prediction = load("prediction"):requires_grad()
      local value = loss(trim(prediction), trim(target))
      value:backward()
      close(value, expected["body_" .. name], 1e-4)
      close(prediction.grad, load("grad_body_" .. name), 1e-3)
    end
    local scores = body.score(load "prediction", target)
    for _, name in ipairs { "sdr", "amplitude", "phase" } do
      close(scores[name], expected["body_" .. name], 1e-4)
    end
  end)

  it("charge a late click only the penalty for its shift", function()
    local click = onda.zeros(1280, { dtype = "float64" })
    click[700] = 1
    local turn = math.pi * 2 / 128
    local penalty = 100 * (1 - 0.42 - 0.5 * math.cos(turn) - 0.08 * math.cos(2 * turn))
    for _, loss in ipairs { losses.shift_l2, losses.shift_l1 } do
      close(loss(click:roll(2), click), penalty / 10, 1e-9)
      close(loss(click, click), 0, 1e-12)
    end
  end)

  it("have finite gradients at silence, and say when a signal is too short", function()
    for _, loss in ipairs { losses.shift_l2, losses.shift_l1, body.multiscale_stft } do
      for _, target in ipairs { onda.zeros(600), onda.randn(600), onda.full({ 600 }, 1e-40) } do
        local silence = onda.zeros(600):requires_grad()
        loss(silence, target):backward()
        assert.is_true(silence.grad:isfinite():all():item())
      end
    end
    support.fails(function() losses.shift_l2(onda.ones(300), onda.ones(300)) end, "3 segments of 128", "[300]")
    assert.is_nil(body.score(onda.zeros(4800), onda.zeros(4800)).phase)
  end)

  it("delay and attenuate the baseline by the way from the nose", function()
    local headset = onda.zeros(7, 3200)
    headset[{ 1, 1500 }] = 1
    local heard = body.warp_only(headset, onda.zeros(10, 19, 3), onda.tensor { { 0, 3.43, 0 } })[1]
    assert.equal(1980, heard:argmax():item())
    close(heard:sum(), 0.1 / 3.43)
  end)
end)
