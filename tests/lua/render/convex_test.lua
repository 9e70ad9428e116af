-- The shortcuts for convex rooms and for shoeboxes, against the general methods.
local meshes = require "tests.lua.meshes"
local onda = require "onda"
local support = require "tests.support"

local close = support.close

local RATE, SIDES, HERE, THERE = 16000, { 6.2, 4.4, 3.1 }, { 1.7, 1.3, 1.6 }, { 4.3, 2.9, 1.2 }
local FLAT = { default = { absorption = 0.2, scattering = 0.1 }, x1 = { absorption = 0.5 },
  floor = { absorption = 0.3 } }
local COLOURED = { default = "wood_panel", y0 = "curtain", ceiling = "acoustic_tile" }

local function box(materials, sides)
  return onda.room.new { box = sides or SIDES, source = HERE, sample_rate = RATE, materials = materials }
end

-- The same room, with a far triangle that keeps it from counting as a box or as convex.
local function disguised(room)
  return room:with { surfaces = { { name = "far", vertices = { { 0, 0, -2 }, { 1, 0, -2 }, { 0, 1, -2 } } } } }
end

describe("a convex room", function()
  local function prism(plan) return onda.room.new { surfaces = meshes.surfaces(plan, 3) } end

  it("is recognised, with its volume and its mean free path", function()
    local convex = prism { { 0, 0 }, { 4, 0 }, { 0, 3 } }.geometry.convex
    close({ convex.volume, convex.free_path }, { 18, 4 * 18 / (12 + 36) }, 1e-12)
    local rug = { name = "rug", vertices = { { 1, 1, 0 }, { 2, 1, 0 }, { 2, 3, 0 } } }
    close(box():with { surfaces = { rug } }.geometry.convex.volume, 6.2 * 4.4 * 3.1, 1e-12)
  end)

  it("has no recess, hole, missing face or loose panel", function()
    assert.is_nil(prism { { 0, 0 }, { 8, 0 }, { 8, 7 }, { 5, 7 }, { 5, 4 }, { 0, 4 } }.geometry.convex)
    assert.is_nil(disguised(box()).geometry.convex)
    local walls = { unpack(box().surfaces, 1, 4) }
    assert.is_nil(onda.room.new { surfaces = walls }.geometry.convex)
    walls[5], walls[6] = box().surfaces[5], { name = "half", vertices = { unpack(box().surfaces[6].vertices, 1, 3) } }
    assert.is_nil(onda.room.new { surfaces = walls }.geometry.convex)
  end)

  it("has the echogram that the general tracer gives, with a rug on its floor", function()
    local rug = { name = "rug", vertices = { { 1, 1, 0 }, { 5, 1, 0 }, { 5, 4, 0 }, { 1, 4, 0 } } }
    local room = box(FLAT):with { surfaces = { rug }, materials = { default = FLAT.default, rug = "audience" } }
    local general = room:with { surfaces = { rug, disguised(box()).surfaces[7] } }
    local function levels(one)
      return 10 * one:echogram(THERE, { rays = 20000, length = 3200, bin_width = 0.05, max_order = 1 }):log10()
    end
    support.each_isa(function() assert.is_true((levels(room) - levels(general)):abs():max():item() < 0.4) end)
  end)

  it("gets fewer rays by default, unless its materials or its shape make them unequal", function()
    local function traced(room)
      local response = room:simulate(THERE, { length = 2000 })
      for _, rays in ipairs { 512, 1024, 2048, 4096, 8192, 10000 } do
        if room:simulate(THERE, { length = 2000, rays = rays }):equal(response) then
          return rays
        end
      end
    end
    local even = { default = FLAT.default }
    assert.equal(512, traced(box(even)))
    assert.equal(10000, traced(box(even, { 30, 3, 3 })))
    assert.is_true(traced(box { default = "concrete", ceiling = "acoustic_tile" }) >= 4096)
    assert.equal(10000, traced(disguised(box(even))))
  end)

  it("has a T30 that varies little more with those rays than with many #slow", function()
    local bands = onda.acoustics.bands("octave", RATE, 1000, 1000)
    local function deviation(rays)
      local responses = {}
      for seed = 1, 48 do
        responses[seed] = box { default = FLAT.default }:simulate(THERE, { length = 9600, rays = rays, seed = seed })
      end
      return onda.acoustics.parameters(onda.stack(responses), { sample_rate = RATE, bands = bands, sti = false })
        .t30:log():std():item()
    end
    assert.is_true(deviation(nil) < 1.5 * deviation(10000))
  end)
end)

describe("a shoebox's lattice", function()
  it("gives the paths that the search finds, on a wall too and up to a length", function()
    for _, case in ipairs { { THERE, 7, math.huge }, { { 6.2, 2.9, 1.2 }, 3, math.huge }, { THERE, 30, 24.987 } } do
      local room, listener, order, reach = box(), unpack(case)
      local found = room:specular_paths(onda.tensor(HERE, "float64"), onda.tensor({ listener }, "float64"), order,
        reach)[1]
      local expected = room:trace(listener, { max_order = order, max_length = reach })
      assert.equal(expected.count, found.count)
      -- Paths of one length come in any order, so each is known by one number.
      local function marks(paths)
        local fields = { paths.length:unsqueeze(2), paths.arrival, paths.exit, paths.bounces, paths.orders:unsqueeze(2),
          paths:mirror_sums():unsqueeze(2) }
        return (onda.cat(fields, 2):matmul(onda.arange(1, 15, 1, "float64"):sin()):sort())
      end
      close(marks(found), marks(expected), 1e-9)
    end
  end)

  it("gives the search's response and gradients", function()
    local function results(change, materials, options)
      local sides, source = onda.tensor(SIDES, "float64"):requires_grad(), onda.tensor(HERE, "float64"):requires_grad()
      options.source, options.rays, options.length = source, 0, 1500
      local response = change(box(materials, sides)):simulate(THERE, options)
      response:square():sum():backward()
      return { response, sides.grad, source.grad }
    end
    for _, case in ipairs { { FLAT, { air = false } }, { FLAT, {} },
      { COLOURED, { pattern = "cardioid", encoder = onda.spatial.ambisonic(1) } } } do
      local expected = results(disguised, unpack(case))
      for i, found in ipairs(results(function(room) return room end, unpack(case))) do
        close(found, expected[i], 1e-4)
      end
    end
  end)

  it("refuses an order that is too high", function()
    support.fails(function() box(FLAT):simulate(THERE, { max_order = 1000, rays = 0 }) end,
      "max_order 1000 is too high")
  end)
end)

describe("materials that do not change with frequency", function()
  it("give the response and the gradients that equal octaves give", function()
    local function results(octaves, options)
      local absorption, listener = onda.tensor(0.3):requires_grad(), onda.tensor(THERE, "float64"):requires_grad()
      local response = box { default = { absorption = octaves and absorption:expand(8) or absorption } }
        :simulate(listener, options)
      response:square():sum():backward()
      return { response, absorption.grad, listener.grad }
    end
    for _, options in ipairs { { rays = 0, air = false, length = 1200, max_order = 8 }, { rays = 200, length = 3000 },
      { rays = 0, air = false, pattern = "figure8", max_order = 8 } } do
      local expected = results(true, options)
      for i, found in ipairs(results(false, options)) do
        close(found, expected[i], i == 1 and 5e-5 or 2e-3)
      end
    end
  end)

  it("keep the ringing before an arrival out of the response's end", function()
    local near, options = { 1.8, 1.3, 1.6 }, { rays = 0, air = false, length = 512, max_order = 8 }
    close(box(FLAT):simulate(near, options),
      box(FLAT):with { materials = { default = FLAT.default, x1 = { absorption = { 0.5, 0.5 } }, floor = FLAT.floor } }
        :simulate(near, options), 5e-5)
  end)
end)
