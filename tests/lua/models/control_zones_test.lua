-- Sound field control that serves a whole zone, and the scores that show whether it does.
local fixtures = require "tests.fixtures.init"
local measured = require "tests.lua.models.paths"
local onda = require "onda"
local support = require "tests.support"

local close, control, fails, signal = support.close, onda.models.control, support.fails, onda.signal

local function design(setup, options)
  options.quiet = true
  return control.design(setup, options)
end

local function hall(target)
  return {
    room = { box = { 12, 7, 4 }, source = { 1, 2, 1.5 }, sample_rate = 24000, max_order = 1,
      materials = { default = { absorption = 0.3, scattering = 0.4 } } },
    simulation = { rays = 200, length = 6000, diffraction = false },
    loudspeakers = { pattern = "cardioid", positions = { { 7.5, 3, 2.8 }, { 9, 6.5, 3.5 }, { 11.5, 1, 3 } } },
    zones = { { center = { 9, 3.5, 1.2 }, size = { 0.5, 0.4, 0 }, monitors = 6, between = 3, target = target } },
  }
end

describe("aligned delays", function()
  local function two_loudspeakers()
    return { measured = measured { { { [300] = 1 } }, { { [100] = 1 } }, { { [250] = 3 } } }, sample_rate = 24000,
      sources = { 1 }, loudspeakers = { 2, 3 }, zones = { {} } }
  end

  it("arrive with the source, at the level that the limit allows", function()
    local found = design(two_loudspeakers(), { method = "speech", steps = 0, max_added = 6, limit = "mean" })
    assert.same({ 201, 51 }, found.filters:select(2, 1):abs():argmax(2):tolist())
    assert.equal(0, found.latency)
    -- All three add in phase at the lowest octave, whatever the day.
    close(found.filters:sum(3):flatten(), onda.full({ 2 }, (10 ^ (6 / 20) - 1) / 4), 0.02)
  end)

  it("warn where they pass the limit between the monitors", function()
    local setup = { measured = measured { { { [99] = 1 }, { [99] = 1 } }, { { [9] = 1 }, { [9] = 4 } } },
      sample_rate = 24000, sources = { 1 }, loudspeakers = { 2 }, zones = { { monitors = { 1 } } } }
    assert.matches("an octave gains 1%d.%d dB, over the limit of 6 dB",
      (fixtures.warnings(design, setup, { method = "speech", steps = 0, max_added = 6 })))
  end)

  it("are the baseline of any design, at its level", function()
    local function tripled(response) return 3 * response end
    local found = design(two_loudspeakers(), { target = tripled, regularizer = 1e-6, latency = 0 })
    local scores = found:evaluate { perturbed = false }
    close({ scores.monitors.delay.level, scores.monitors.delay.most_added }, onda.full({ 2 }, 20 * math.log10(3)), 1e-3)
    close(found:baseline().filters:amax(3):flatten(), { 0.5, 0.5 }, 1e-3)
    assert.is_nil(scores.perturbed)
  end)
end)

describe("the design for speech", function()
  it("beats aligned delays at points and on a day of its own, within its limits", function()
    local setup = hall()
    setup.simulation.rays = 1000 -- with fewer, the margin over the delays is mostly their noise
    local found = design(setup, { method = "speech", steps = 16, max_added = 8, max_gain = 3 })
    assert.is_true(found.latency == 0 and found.gain <= 3)
    local room = onda.room.new(setup.room):with { speed_of_sound = 345 }
    local function responses(source)
      return onda.render.response(room, source, { { 8.85, 3.4, 1.2 }, { 9.2, 3.65, 1.2 }, { 9.1, 3.33, 1.2 } },
        { rays = 2000, length = 6000, seed = 99 })
    end
    local before = responses(room.source):resize(6000 + found.filters:size(3) - 1)
    local after = before
    for i, position in ipairs(setup.loudspeakers.positions) do
      after = after + signal.fftconvolve(found.filters[{ i, 1 }], responses { position = position, pattern = "cardioid",
        aim = onda.tensor(setup.zones[1].center) - position })
    end
    local both = onda.stack { before, after }
    local sti = onda.acoustics.parameters(both, { sample_rate = 24000 }).sti
    local energy = onda.acoustics.split(both, 24000, onda.acoustics.bands("octave", 24000, 125)):square():sum(-1)
    local added = 10 * (energy[2] / energy[1]):log10()
    assert.is_true((sti[2] - sti[1]):min():item() > 0.03 and added:max():item() < 8, tostring(sti) .. tostring(added))
    local between = found:evaluate().perturbed.between
    assert.is_true(between.after.sti > between.delay.sti + 0.01, onda.json.encode(between))
    close(between.delay.added, between.after.added, 0.25)
  end)

  it("moves and turns the loudspeakers to the zone, within their bounds", function()
    local setup, away = hall(), onda.tensor({ 0, 1, 0 }, "float64")
    setup.loudspeakers = { { position = { 7, 3.5, 3.8 }, pattern = "cardioid", aim = away:tolist() } }
    setup.zones[1].monitors, setup.zones[1].between = 1, 0
    local placed = design(setup, { method = "speech", steps = 0, move = { 0.5, 0, 1 }, turn = 0.5 }):setup()
    close(placed.loudspeakers[1].position, { 7.5, 3.5, 2.8 }, 0.01)
    local aim = onda.tensor(placed.loudspeakers[1].aim, "float64")
    close(aim:dot(away), math.cos(0.5), 1e-3)
    assert.is_true(aim[1]:item() > 0 and aim[3]:item() < 0)
  end)

  for message, change in pairs {
    ['span is an option of the method "contrast", and not of "speech"'] = function(_, o) o.span = 2 end,
    ['unknown method "speach"'] = function(_, o) o.method = "speach" end,
    ["move must be metres"] = function(_, o) o.move = { 1, 2 } end,
    ["serves one zone, and the setup has 2"] = function(s) s.zones[2] = { monitors = { { 3, 3, 1 } } } end,
    ["no speech to make clear"] = function(s) s.zones[1].target = "silence" end,
    ["STI needs the 8 kHz octave"] = function(s) s.room.sample_rate = 16000 end,
    ['turn needs loudspeakers that have a "pattern"'] = function(s, o) s.loudspeakers.pattern, o.turn = nil, 1 end,
    ['unknown pattern "cardiod"'] = function(s) s.loudspeakers.pattern = "cardiod" end,
    ["its aim is no direction"] = function(s) s.loudspeakers.aim = { 0, 0, 0 } end,
    ['needs a zone whose target is "silence"'] = function(_, o) o.method = "contrast" end,
  } do
    it("refuses with: " .. message, function()
      local setup, options = hall(), { method = "speech" }
      change(setup, options)
      fails(function() design(setup, options) end, message)
    end)
  end
end)

describe("weighted pressure matching", function()
  local kernel, LINE = require "onda.models.control.kernel", {}
  for i = 1, 6 do
    LINE[i] = { 0.15 * (i - 1), 0, 0 }
  end

  it("integrates a standing wave's square from the monitors, up to about half a wavelength between them", function()
    local k = 2 * math.pi * 700 / 343
    local weights = kernel.weights(LINE, { center = { 0.375, 0, 0 }, size = { 0.75, 0, 0 } },
      onda.tensor({ k }, "float64"))
    local wave = (k * onda.tensor(LINE, "float64"):select(2, 1)):cos()
    close(wave:dot(weights[1]:matmul(wave)), 0.5 + math.sin(1.5 * k) / (3 * k), 0.03)
    close(kernel.crossover { sample_rate = 48000, zones = { { monitors = LINE } } }, 343 / 0.3, 0.1)
  end)

  it("quietens a whole zone below the crossover with no latency, and leaves it alone above", function()
    local setup = hall "silence"
    setup.room.sample_rate, setup.simulation.length = 4000, 1000
    for i = 4, 8 do
      setup.loudspeakers.positions[i] = { 9 + 1.5 * math.cos(1.3 * i), 3.5 + 1.5 * math.sin(1.3 * i), 0.8 + i % 2 }
    end
    local found = design(setup, { method = "kernel", crossover = 250 })
    local added = found:evaluate().perturbed.between.after.added
    assert.is_true(found.latency == 0 and added[1] < -6 and added[2] < -6, onda.json.encode(added))
    assert.near(0, added[5], 0.1)
  end)

  it("needs the places of measured microphones", function()
    local setup = { measured = measured { { { 1 }, { 1 } }, { { 1 }, { 1 } } }, sample_rate = 24000, sources = { 1 },
      loudspeakers = { 2 }, zones = { {} } }
    fails(function() design(setup, { method = "kernel" }) end, 'needs the microphones\' "positions"')
    setup.zones[1].positions = LINE
    fails(function() design(setup, { method = "kernel" }) end, "6 positions, but 2 microphones")
  end)
end)

describe("the variable-span trade-off", function()
  -- Two loudspeakers, of which the first is the source too. The Gram matrices are [5 4; 4 5] and [2 0; 0 1].
  local function zones(weight)
    return { sample_rate = 1000, sources = { 1 }, loudspeakers = { 1, 2 }, zones = {
      { measured = measured({ { { 2 }, { 1 } }, { { 1 }, { 2 } } }, 8), target = "unchanged" },
      { measured = measured({ { { 1 }, { 1 } }, { { 0.5 ^ 0.5 }, { -0.5 ^ 0.5 } } }, 8), target = "silence",
        weight = weight },
    } }
  end

  it("has the greatest contrast there is at a span of 1", function()
    local found = design(zones(), { method = "contrast", regularizer = 0, latency = 0 })
    local eigenvalue = (15 + math.sqrt(15 ^ 2 - 4 * 2 * 9)) / 4 -- the greater root of (5 - 2x)(5 - x) = 16
    close(found:evaluate().contrast.after, 10 * math.log10(eigenvalue), 1e-4)
  end)

  it("is pressure matching at the full span", function()
    close(design(zones(), { method = "contrast", span = 2, mu = 3, regularizer = 0.1, latency = 0 }).filters,
      design(zones(3), { regularizer = 0.1, latency = 0 }).filters, 1e-5)
    fails(function() design(zones(), { method = "contrast", span = 3 }) end, "more than the 2 loudspeakers")
  end)
end)

describe("another day", function()
  local conditions = require "onda.models.control.conditions"
  local FASTER = math.sqrt(295.15 / 293.15)

  it("brings a measured echo sooner, as 2 degrees do", function()
    local known = onda.zeros(1, 2, 6000)
    known:narrow(3, 5001, 1):copy_(onda.ones(1, 2, 1))
    local warped = conditions.warped({ sources = { 1 }, loudspeakers = { 2 }, sample_rate = 48000 }, known,
      conditions.SCORED)[1]
    assert.near(5000 / FASTER, warped[1]:argmax():item() - 1, 0.5)
    assert.near(5000 / FASTER, warped[2]:argmax():item() - 1, 0.5 + 0.01 / 343 * 48000)
    close(warped:square():sum(2), { 1, 1 }, 0.01)
  end)

  it("warms a simulated room and moves its loudspeakers, and leaves the setup as it was", function()
    local setup = require("onda.models.control.setup").read(hall())
    local changed = conditions.changed(setup, conditions.SCORED)
    close({ changed.room.speed_of_sound, changed.simulation.air.temperature }, { 343 * FASTER, 22 })
    assert.is_false(changed.simulation.diffraction)
    for i, position in ipairs(hall().loudspeakers.positions) do
      assert.same(position, setup.loudspeakers[i].position)
      close((onda.tensor(changed.loudspeakers[i].position, "float64") - position):norm(), 0.01, 1e-4)
    end
  end)
end)

describe("a setup", function()
  it("gives talkers and loudspeakers their patterns and aims, and a run keeps them", function()
    local out = support.folder() .. "/run"
    design({ room = { box = { 9, 9, 9 }, sample_rate = 24000, materials = { default = { absorption = 1 } } },
      simulation = { rays = 0, length = 900, air = false },
      sources = { { position = { 4, 2, 4 }, pattern = "cardioid", aim = { 1, 0, 0 } } },
      loudspeakers = { { position = { 4, 4, 5 }, pattern = "figure8" }, { 4, 4, 3 } },
      zones = { { monitors = { { 4, 4, 4 } } } } }, { out = out, cache = false })
    local again = design(out .. "/setup.json", {})
    close(again:zones()[1].monitors.responses[1]:norm { dim = 2 }, { 0.5 / 2, 1, 1 }, 0.03)
  end)

  it("may share the late energy of one point, and each listener keeps its own direct sound", function()
    local room, here, there = onda.room.new(hall().room), { 9, 3.5, 1.2 }, { 4, 2, 1.5 }
    local own = room:echogram({ here, there }, { rays = 200, length = 6000 })
    local shared = room:echogram({ here, there }, { rays = 200, length = 6000, rays_to = here })
    close(shared[1], own[1], 0)
    close(shared[2]:narrow(2, 40, 80), own[1]:narrow(2, 40, 80), 0)
    close(shared[2]:narrow(2, 1, 5), own[2]:narrow(2, 1, 5), 1e-3)
    fails(function() room:simulate(here, { rays_to = { 20, 1, 1 } }) end, "rays_to", "outside")
  end)

  it("warns of a design that harms the points between its monitors, and of no other", function()
    -- The tap that cancels the echo at the monitor adds one at the other microphone, unless that has the echo too.
    for echo, expected in pairs { [0] = "worse than no control: STI falls from [01]%.%d+ to 0%.", [0.9] = "^$" } do
      local setup = { sample_rate = 24000, sources = { 1 }, loudspeakers = { 2 }, zones = { { monitors = { 1 } } },
        measured = measured({ { { [9] = 1, [2400] = 0.9 }, { [9] = 1, [2400] = echo } }, { { 1 }, { 1 } } }, 2500) }
      assert.matches(expected, (fixtures.warnings(design, setup, { latency = 0 })))
    end
  end)
end)

describe("the response cache", function()
  it("drops what has gone unused for longest, and nothing that is not its own", function()
    local store, made = { folder = support.folder(), bytes = 9000 }, {}
    support.write(store.folder .. "/notes.safetensors", ("x"):rep(20000))
    for _, key in ipairs { "a", "b", "a", "c", "a", "b" } do
      require("onda.models.control.cache").fetch(store, key, function()
        made[#made + 1] = key
        return onda.zeros(1000), {}
      end)
    end
    assert.same({ "a", "b", "c", "b" }, made)
    assert.equal(3, #onda.fs.list(store.folder))
  end)
end)

describe("on measurements #slow", function()
  it("raises STI midway between the office's monitors, by more than aligned delays", function()
    local files = {}
    for i = 1, 9 do
      files[i] = ("%s/rir_source_%d.wav"):format(support.data "control/office", i)
    end
    local between = design({ measured = files, sources = { 8 }, loudspeakers = { 1, 2, 3, 4, 5, 6, 7, 9 },
      zones = { { monitors = { 3, 8, 14, 19, 25, 30 }, between = { 5, 11, 16, 22, 27 } } } },
      { method = "speech", steps = 8 }):evaluate { perturbed = false }.between
    assert.is_true(between.after.least_sti_change > 0.05 and between.after.sti > between.delay.sti)
  end)

  it("draws the woofers' trade-off, above 27.3 dB at a correlation of 0.8", function()
    local out = support.folder() .. "/curve.svg"
    local printed = support.succeeds { "examples/sound_zones.lua", "--data", support.data "control/woofers" .. "/../..",
      "--spans", 1, "--mus", 1000, "--out", out }
    local contrast, correlation = printed.out:match "contrast control +1000 +(%S+) +%S+ +%S+ +(%S+)"
    assert.is_true(tonumber(contrast) > 27.3 and tonumber(correlation) > 0.8 and onda.fs.exists(out))
  end)
end)
