-- Rendering, walking and editing.
local onda = require "onda"
local rooms = require "tests.lua.models.rooms"
local support = require "tests.support"

local diffrir, signal, close, decibels = onda.models.diffrir, onda.signal, support.close, rooms.decibels
local RATE, SOURCE, LISTENER = 48000, { 1, 1.3, 1.4 }, { 3, 1.3, 1.4 }

local function direct(response)
  return response[{ "...", { 200, 420 } }]
end

describe("a response", function()
  it("is louder and earlier in the ear that faces the source", function()
    for facing, near in pairs { [{ 0, 1, 0 }] = 1, [{ 0, -2, 0 }] = 2 } do
      local ears = diffrir.example():response(LISTENER, { binaural = true, facing = facing })
      assert.is_true(decibels(direct(ears[near]), direct(ears[3 - near])) > 6)
      assert.near(0.0007 * RATE, onda.acoustics.onset(ears[3 - near]) - onda.acoustics.onset(ears[near]), 10)
    end
  end)

  it("has a diffuse tail: alike in both ears at low frequencies, and unrelated at high ones", function()
    local noise = onda.randn(RATE)
    local ears = onda.spatial.binaural(onda.hrtf.load(nil, { sample_rate = RATE })).diffuse(noise, RATE)
    local function coherence(options)
      local band = signal.butterworth(ears, options)
      return (band[1]:dot(band[2]) / band[1]:norm() / band[2]:norm()):item()
    end
    assert.is_true(coherence { high = 120 } > 0.8 and math.abs(coherence { low = 2000 }) < 0.15)
    assert.near(0, decibels(ears[1], ears[2]), 0.3)
    local field = onda.spatial.ambisonic(2).diffuse(noise, RATE) / noise:norm()
    close(field:matmul(field:t()), onda.eye(9) / { 1, 3, 3, 3, 5, 5, 5, 5, 5 }, 0.03)
  end)

  it("in AmbiX has the mono response as W, and points at the source", function()
    local scene = diffrir.example()
    local field = scene:response(LISTENER, { ambisonic = 3, facing = { 0, 1, 0 } })
    assert.equal(16, #field)
    close(field[1], scene:response(LISTENER))
    close(direct(field):matmul(direct(field)[1]):resize(4) / direct(field)[1]:square():sum(), { 1, 1, 0, 0 }, 0.05)
  end)
end)

describe("a walk", function()
  local function sine(hertz, seconds)
    return (onda.arange(1, seconds * RATE, 1, "float64") * (2 * math.pi * hertz / RATE)):sin():float()
  end

  -- The power in each half hertz, from 0.5 s to 2.5 s.
  local function spectrum(heard)
    local middle = heard:narrow(2, RATE / 2, 2 * RATE):double()
    return signal.rfft(middle * signal.window("blackman", 2 * RATE, true, "float64")):abs():square():sum(1)
  end

  for _, model in ipairs { "hybrid", "paper" } do
    it("that stands still sounds as the " .. model .. " model's response does", function()
      local scene = diffrir.fit(rooms.write(support.folder()), { model = model, epochs = 1, quiet = true })
      local dry, facing = signal.butterworth(onda.randn(20000), { high = 8000 }), { 1, 1, 0.3 }
      local heard = scene:walk(dry, { { time = 0, position = LISTENER, facing = facing } })
      close(heard, scene:render(dry, LISTENER, { binaural = true, facing = facing }), 0.02)
    end)
  end

  it("keeps the sidebands of a moving, turning sine 50 dB down", function()
    local route = {
      { time = 0, position = { 1.2, 2.4, 1.5 }, facing = { 1, 0, 0 } },
      { time = 3, position = { 4.6, 1, 1.5 }, facing = { -1, 1, 0 } },
    }
    for _, hertz in ipairs { 440, 1000, 4000 } do
      -- Doppler spreads the sine by 1.25 / 343 of its frequency, and what lies within 20 Hz is heard as its fading.
      local power = spectrum(diffrir.example():walk(sine(hertz, 3), route))
      local near = (onda.arange(0, #power - 1) / 2 - hertz):abs():le(20 + hertz * 1.25 / 343)
      local sidebands = 10 * math.log10(power[near:logical_not()]:sum():item() / power:sum():item())
      assert.is_true(sidebands < -50, ("%.1f dB at %d Hz"):format(sidebands, hertz))
    end
  end)

  it("shifts the direct sound by the Doppler effect", function()
    local scene = diffrir.fit(rooms.write(support.folder(), { max_order = 0 }),
      { residual = false, epochs = 0, quiet = true })
    local route = { { time = 0, position = { 4.9, 1.3, 1.4 } }, { time = 3, position = { 1.3, 1.3, 1.4 } } }
    local peak = spectrum(scene:walk(sine(4000, 3), route, { binaural = false })):argmax():item()
    assert.near(4000 * (1 + 1.2 / 343), (peak - 1) / 2, 0.5)
  end)

  it("names a stop that is wrong", function()
    local function walk(route) return function() diffrir.example():walk(onda.ones(99), route) end end
    support.fails(walk { { time = 0, position = { 5.3, 1, 1 } } }, "stop 1 of the route", 'outside wall "x1"')
    support.fails(walk { { time = 1, position = LISTENER }, { time = 1, position = LISTENER } }, "stop 2: time")
    support.fails(walk { { time = 1, position = LISTENER, facng = { 1, 0, 0 } } }, 'did you mean "facing"')
  end)
end)

describe("an edit", function()
  local panel = { name = "panel", vertices = { { 2, 0.8, 0.9 }, { 2, 1.8, 0.9 }, { 2, 1.8, 1.9 }, { 2, 0.8, 1.9 } } }

  it("turns the source's pattern with it", function()
    local scene = diffrir.example()
    onda.no_grad(function() scene.model.directivity:zero_()[4] = 1 end) -- a beam along +x
    local turned = scene:edit { rotate = math.pi / 4 }:edit { rotate = math.pi / 4 }
    close(turned:directivity { { 0, 1, 0 }, { -1, 0, 0 } }, scene:directivity { { 1, 0, 0 }, { 0, 1, 0 } })
    assert.near(-20 / math.log(10), decibels(direct(turned:response(LISTENER)), direct(scene:response(LISTENER))), 0.5)
    close(scene:edit { rotate = { math.pi / 2, { 0, 1, 0 } } }:directivity { { 0, 0, -1 } },
      scene:directivity { { 1, 0, 0 } })
  end)

  it("moves the source", function()
    local response = diffrir.example():edit { source = { 2, 1.3, 1.4 } }:response(LISTENER)
    assert.near(RATE / 343 + 1, onda.acoustics.onset(response, 0.5), 1.5)
  end)

  it("inserts, moves and removes a panel, with a material from another scene", function()
    local scene, lender = diffrir.example(), diffrir.example():edit { materials = { floor = 0.9 } }
    local plain = scene:response(LISTENER)
    local screened = scene:edit { add = { panel }, materials = { panel = { lender, "floor" } } }
    close(screened:reflection().panel, onda.full({ 10 }, 0.9))
    assert.is_true(decibels(direct(screened:response(LISTENER)), direct(plain)) < -10)
    local behind = screened:edit { move = { panel = { 1.3, 0, 0 } } }:response(LISTENER)
    assert.near(decibels(onda.tensor(0.9 * 2 / 2.6)), decibels(behind[{ { 345, 400 } }], plain[{ { 261, 316 } }]), 1.5)
    close(screened:edit { remove = { "panel" } }:response(LISTENER), plain)
    support.fails(function() scene:edit { add = { panel } } end, '"panel" needs a material')
    support.fails(function() scene:edit { remove = { "flor" } } end, 'did you mean "floor"')
  end)
end)

describe("a heat map", function()
  it("is loudest by the source, and holds each place's energy", function()
    local scene = diffrir.example()
    local levels = scene:heatmap { spacing = 1, height = SOURCE[3] }
    assert.same({ 4, 5 }, levels.shape)
    assert.equal(levels:max():item(), levels[{ 2, { 1, 2 } }]:max():item())
    close(levels[{ 3, 4 }], decibels(scene:response { 3.5, 2.5, SOURCE[3] }), 1e-4)
    assert.is_true((scene:heatmap { spacing = 1, height = SOURCE[3], band = 500 } - levels):max():item() < -6)
  end)
end)
