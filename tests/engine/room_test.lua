-- The tracer against a lattice formula, a brute-force search and the DiffRIR authors' paths.
local onda = require "onda"
local support = require "tests.support"

local function box(sizes)
  return onda.room.new { box = sizes }
end

local function uniform(least, most)
  return least + (most - least) * onda.rand({}, { dtype = "float64" }):item()
end

local function somewhere(sizes)
  return { uniform(0.1, sizes[1] - 0.1), uniform(0.1, sizes[2] - 0.1), uniform(0.1, sizes[3] - 0.1) }
end

local function triangulated(room)
  local surfaces = {}
  for _, quad in ipairs(room.surfaces) do
    local a, b, c, d = unpack(quad.vertices)
    surfaces[#surfaces + 1] = { name = quad.name .. "a", vertices = { a, b, c } }
    surfaces[#surfaces + 1] = { name = quad.name .. "b", vertices = { a, c, d } }
  end
  return onda.room.new { surfaces = surfaces }
end

-- Upright walls round an outline, with a floor and a ceiling.
local function prism(outline, height)
  local floor, ceiling, surfaces = {}, {}, {}
  for i, a in ipairs(outline) do
    local b = outline[i % #outline + 1]
    floor[i], ceiling[i] = { a[1], a[2], 0 }, { a[1], a[2], height }
    surfaces[i] = { name = "w" .. i, vertices = { floor[i], { b[1], b[2], 0 }, { b[1], b[2], height }, ceiling[i] } }
  end
  surfaces[#outline + 1] = { name = "floor", vertices = floor }
  surfaces[#outline + 2] = { name = "ceiling", vertices = ceiling }
  return onda.room.new { surfaces = surfaces }
end

local L_SHAPE = { { 0, 0 }, { 6, 0 }, { 6, 2 }, { 2, 2 }, { 2, 6 }, { 0, 6 } }

-- Allen and Berkley's lattice of images in a box: the sorted distances.
local function lattice(sizes, source, listener, order)
  local function offset(axis, n)
    return n * sizes[axis] + (n % 2 == 0 and source[axis] or sizes[axis] - source[axis]) - listener[axis]
  end
  local lengths = {}
  for i = -order, order do
    for j = math.abs(i) - order, order - math.abs(i) do
      local left = order - math.abs(i) - math.abs(j)
      for k = -left, left do
        lengths[#lengths + 1] = math.sqrt(offset(1, i) ^ 2 + offset(2, j) ^ 2 + offset(3, k) ^ 2)
      end
    end
  end
  table.sort(lengths)
  return lengths
end

local function minus(a, b, t)
  return { a[1] - (t or 1) * b[1], a[2] - (t or 1) * b[2], a[3] - (t or 1) * b[3] }
end

local function dot(a, b)
  return a[1] * b[1] + a[2] * b[2] + a[3] * b[3]
end

local function cross(a, b)
  return { a[2] * b[3] - a[3] * b[2], a[3] * b[1] - a[1] * b[3], a[1] * b[2] - a[2] * b[1] }
end

local function normal_of(vertices)
  return cross(minus(vertices[2], vertices[1]), minus(vertices[3], vertices[1]))
end

-- Where a segment passes through a polygon, by the angle that the outline turns round that point.
local function pierce(vertices, from, to)
  local normal = normal_of(vertices)
  local t = dot(normal, minus(vertices[1], from)) / dot(normal, minus(to, from))
  if not (t > 1e-9 and t < 1 - 1e-9) then
    return nil
  end
  local point, angle = minus(from, minus(from, to), t), 0
  for i, vertex in ipairs(vertices) do
    local a, b = minus(vertex, point), minus(vertices[i % #vertices + 1], point)
    angle = angle + math.atan2(dot(cross(a, b), normal) / math.sqrt(dot(normal, normal)), dot(a, b))
  end
  return math.abs(angle) > math.pi and point or nil
end

-- Tries every sequence of surfaces. Gives { length, crossings } by the names joined with commas.
local function brute_force(room, source, listener, order)
  local found, images, sequence = {}, { [0] = source }, {}
  local function try(depth)
    local from, crossings, names = listener, 0, {}
    for k = depth, 0, -1 do
      local to = k == 0 and source or pierce(sequence[k].vertices, from, images[k])
      if not to then
        return
      end
      for _, surface in ipairs(room.surfaces) do
        crossings = crossings + (pierce(surface.vertices, from, to) and 1 or 0)
      end
      from, names[k] = to, k > 0 and sequence[k].name or nil
    end
    local line = minus(images[depth], listener)
    found[table.concat(names, ",")] = { math.sqrt(dot(line, line)), crossings }
  end
  local function extend(depth)
    try(depth)
    for _, surface in ipairs(depth < order and room.surfaces or {}) do
      local normal = normal_of(surface.vertices)
      local height = dot(normal, minus(images[depth], surface.vertices[1])) / dot(normal, normal)
      sequence[depth + 1], images[depth + 1] = surface, minus(images[depth], normal, 2 * height)
      extend(depth + 1)
    end
  end
  extend(0)
  return found
end

local function by_route(paths)
  local numbers = {}
  for i = 1, paths.count do
    local route = table.concat(paths:surfaces(i), ",")
    assert.is_nil(numbers[route], route .. " comes twice")
    numbers[route] = i
  end
  return numbers
end

local function agrees_with_brute_force(room, source, listener, order)
  local expected = brute_force(room, source, listener, order)
  for _, transmission in ipairs { false, true } do
    local paths = room:trace(listener, { source = source, max_order = order, transmission = transmission })
    local numbers, count = by_route(paths), 0
    for route, path in pairs(expected) do
      if transmission or path[2] == 0 then
        count = count + 1
        support.close(paths.length[assert(numbers[route], route .. " is missing")], path[1], 1e-12)
        assert.equal(path[2], transmission and paths.crossings[numbers[route]]:sum():item() or 0)
      end
    end
    assert.equal(count, paths.count)
  end
end

local function cluttered(sizes)
  local panels = {}
  for i = 1, 3 do
    panels[i] = { name = "panel" .. i, vertices = { somewhere(sizes), somewhere(sizes), somewhere(sizes) } }
  end
  return onda.room.new { box = sizes, surfaces = panels }
end

describe("tracing", function()
  before_each(function() onda.seed(7) end)

  local SYMMETRIC = {
    { { 2, 2, 2 }, { 1, 1, 1 } }, { { 1, 1, 1 }, { 3, 3, 3 } }, { { 2, 2, 1 }, { 2, 2, 3 } },
    { { 1, 2, 2 }, { 3, 2, 2 } }, { { 1, 3, 2 }, { 3, 1, 2 } },
  }

  it("gives 1, 7, 25 and 63 paths for symmetric placements among quads and triangles", function()
    for _, room in ipairs { box { 4, 4, 4 }, triangulated(box { 4, 4, 4 }) } do
      for _, ends in ipairs(SYMMETRIC) do
        for order, count in pairs { [0] = 1, 7, 25, 63 } do
          assert.equal(count, room:trace(ends[2], { source = ends[1], max_order = order }).count)
        end
        local paths = room:trace(ends[2], { source = ends[1], max_order = 10 })
        support.close(paths.length, lattice({ 4, 4, 4 }, ends[1], ends[2], 10), 1e-12)
      end
    end
  end)

  it("gives the lattice of a box up to order 30, also when the box is turned and far from the origin", function()
    local sizes = { 6.3, 4.1, 2.7 }
    local source, listener = somewhere(sizes), somewhere(sizes)
    local expected = lattice(sizes, source, listener, 30)
    support.close(box(sizes):trace(listener, { source = source, max_order = 30 }).length, expected, 1e-12)
    local function turn(p)
      local x, y = 0.6 * p[1] - 0.8 * p[2], 0.8 * p[1] + 0.6 * p[2]
      return { x + 500, 0.28 * y - 0.96 * p[3] - 300, 0.96 * y + 0.28 * p[3] }
    end
    local surfaces = triangulated(box(sizes)).surfaces
    for _, surface in ipairs(surfaces) do
      surface.vertices = { turn(surface.vertices[1]), turn(surface.vertices[2]), turn(surface.vertices[3]) }
    end
    local turned = onda.room.new { surfaces = surfaces, source = turn(source), max_order = 30 }
    support.close(turned:trace(turn(listener)).length, expected, 1e-10)
  end)

  it("gives the limit from inside on a wall, an edge or a corner", function()
    local sizes = { 5, 4, 3 }
    local places = { { 5, 2, 1 }, { 2.5, 2, 3 }, { 0, 0, 1.5 }, { 5, 1, 3 }, { 0, 0, 0 }, { 5, 4, 3 }, { 1, 1, 0 } }
    for _, room in ipairs { box(sizes), triangulated(box(sizes)) } do
      for i, listener in ipairs(places) do
        for _, source in ipairs { { 2.5, 2, 1.5 }, places[i % #places + 1] } do
          local paths = room:trace(listener, { source = source, max_order = 4 })
          support.close(paths.length, lattice(sizes, source, listener, 4), 1e-12)
          support.close(paths.exit:norm { dim = 2 }, onda.ones(paths.count))
        end
      end
    end
    local rounded = onda.room.new { box = { 9.1, 4, 3 }, source = { 1, 1, 1 } }:trace(onda.tensor { 9.1, 2, 1 })
    assert.equal(231, rounded.count)
  end)

  it("puts a listener on a table above it", function()
    local top = { name = "table", vertices = { { 1, 1, 0.7 }, { 3, 1, 0.7 }, { 3, 3, 0.7 }, { 1, 3, 0.7 } } }
    local room = onda.room.new { box = { 5, 4, 3 }, surfaces = { top }, source = { 4.1, 2.3, 1.6 }, max_order = 3 }
    support.close(room:trace { 2.1, 1.7, 0.7 }.length, room:trace { 2.1, 1.7, 0.7002 }.length, 1e-4)
  end)

  it("agrees with a brute-force search among random panels, with and without transmission", function()
    for _ = 1, 8 do
      local sizes = { uniform(3, 7), uniform(3, 7), uniform(2, 4) }
      agrees_with_brute_force(cluttered(sizes), somewhere(sizes), somewhere(sizes), 3)
    end
  end)

  it("agrees with a brute-force search in concave rooms", function()
    local crooked = { { 0, 0 }, { 6, -0.5 }, { 6.4, 2 }, { 2.3, 2.4 }, { 2, 6 }, { -0.7, 5.5 } }
    for _, outline in ipairs { L_SHAPE, crooked } do
      local source, listener = somewhere { 6, 2, 3 }, somewhere { 2, 5, 3 }
      agrees_with_brute_force(prism(outline, 3), source, listener, 4)
    end
  end)

  it("does not depend on the order or direction of faces, or on which end is the source", function()
    local sizes = { 4, 4, 4 }
    local screen = { name = "screen", vertices = { { 2, 0, 0 }, { 2, 2, 0 }, { 2, 2, 2 }, { 2, 0, 2 } } }
    for _, case in ipairs {
      { cluttered(sizes), somewhere(sizes), somewhere(sizes) },
      { triangulated(box(sizes):with { surfaces = { screen } }), { 1, 1, 1 }, { 3, 3, 3 } },
    } do
      local room, source, listener = unpack(case)
      local paths, surfaces = room:trace(listener, { source = source }), {}
      local order = onda.randperm(#room.surfaces)
      for i, k in ipairs(order:tolist()) do
        local vertices = onda.tensor(room.surfaces[k].vertices, "float64"):flip(1):tolist()
        surfaces[i] = { name = room.surfaces[k].name, vertices = vertices }
      end
      local shuffled = onda.room.new { surfaces = surfaces }:trace(listener, { source = source })
      support.close(shuffled.length, paths.length, 1e-12)
      support.close(shuffled.bounces:sum(1), paths.bounces:sum(1):index_select(1, order))
      local back = room:trace(source, { source = listener })
      support.close(back.length, paths.length, 1e-12)
      support.close(back.bounces:sum(1), paths.bounces:sum(1))
      support.close(back.exit:sum(1), paths.arrival:sum(1), 1e-9)
    end
  end)

  it("gives a reflection to the smaller of two surfaces that overlap", function()
    local rug = { name = "rug", vertices = { { 1, 1, 0 }, { 3, 1, 0 }, { 3, 3, 0 }, { 1, 3, 0 } } }
    local room = onda.room.new { box = { 5, 4, 3 }, surfaces = { rug }, source = { 1, 2, 1 }, max_order = 1 }
    assert.same({ 1, 1, 1, 1, 0, 1, 1 }, room:trace { 3, 2, 1 }.bounces:sum(1):tolist())
  end)

  it("finds no path to a hidden listener, except through the wall", function()
    local wall = { name = "wall", vertices = { { 2, 0, 0 }, { 2, 4, 0 }, { 2, 4, 3 }, { 2, 0, 3 } } }
    local room = onda.room.new { box = { 5, 4, 3 }, surfaces = { wall }, source = { 1, 2, 1 } }
    local paths = room:trace { 4, 2, 1 }
    assert.same({ 0, { 0, 3 }, { 0, 7 } }, { paths.count, paths.exit.shape, paths.bounces.shape })
    assert.equal("0 paths from (1.0, 2.0, 1.0) to (4.0, 2.0, 1.0)", tostring(paths))
    local through = room:trace({ 4, 2, 1 }, { transmission = true })
    assert.same({ 3, "through wall" }, { through.length[1]:item(), through:route(1) })
  end)

  it("gives directions and points that agree with the lengths", function()
    local sizes = { 5, 4, 3 }
    local paths = cluttered(sizes):trace(somewhere(sizes), { source = somewhere(sizes), transmission = true })
    for i = 1, paths.count, 7 do
      local legs = onda.tensor(paths:points(i), "float64"):diff(1)
      support.close(legs:norm { dim = 2 }:sum(), paths.length[i], 1e-9)
      support.close(legs[1] / legs[1]:norm(), paths.exit[i], 1e-9)
      support.close(-legs[-1] / legs[-1]:norm(), paths.arrival[i], 1e-9)
    end
  end)

  it("gives the change of length as each surface moves", function()
    local sizes = { 5, 4, 3 }
    local room = cluttered(sizes):with { source = somewhere(sizes), max_order = 3 }
    local listener, step = somewhere(sizes), 1e-7
    local paths = room:trace(listener)
    for s, normal in ipairs(room:normals():tolist()) do
      local surfaces = { unpack(room.surfaces) }
      local moved = onda.tensor(surfaces[s].vertices, "float64") + onda.tensor(normal, "float64") * step
      surfaces[s] = { name = surfaces[s].name, vertices = moved:tolist() }
      local after = room:with { surfaces = surfaces }:trace(listener)
      support.close((after.length - paths.length) / step, paths.stretch[{ {}, s }], 1e-5)
    end
  end)

  it("adds two axial paths an order for each pair, listed or found", function()
    local room = onda.room.new { box = { 5, 4, 3 }, source = { 1, 1, 1 }, max_order = 2, axial = { max_order = 50 } }
    local listener, pair = { 3, 2, 2.5 }, { "floor", "ceiling" }
    assert.equal(25 + 3 * 2 * 48, room:trace(listener).count)
    assert.equal(25, room:trace(listener, { axial = false }).count)
    local upright = room:trace(listener, { axial = { pairs = { pair, pair }, max_order = 50 } })
    assert.equal(25 + 2 * 48, upright.count)
    support.close(upright.length[-1], math.sqrt(5 + (150 + 1.5) ^ 2), 1e-12)
    local cut = triangulated(room):trace(listener, { source = room.source, max_order = 2, axial = room.axial })
    support.close(cut.length, room:trace(listener).length, 1e-12)
  end)

  it("keeps just the paths up to max_length, at any order", function()
    local sizes, source, listener, expected = { 5, 4, 3 }, { 1, 1, 1 }, { 3, 2, 2.5 }, {}
    for _, length in ipairs(lattice(sizes, source, listener, 30)) do
      expected[#expected + 1] = length <= 40 and length or nil
    end
    local paths = box(sizes):trace(listener, { source = source, max_order = 1000, max_length = 40 })
    support.close(paths.length, expected, 1e-12)
  end)

  it("refuses an order that it could not finish, before it has done much", function()
    for _, room in ipairs { box { 5, 4, 3 }, cluttered { 5, 4, 3 } } do
      local before = onda.memory().allocated
      support.fails(function() room:trace({ 3, 2, 2 }, { source = { 1, 1, 1 }, max_order = 200 }) end,
        "max_order 200 is too high for this room")
      assert.is_true(onda.memory().allocated - before < 20e6)
    end
  end)

  it("refuses an order at which transmission branches without end", function()
    local shelves = {}
    for z = 1, 6 do
      shelves[z] = { name = "shelf" .. z, vertices = { { 0, 0, z }, { 5, 0, z }, { 5, 4, z }, { 0, 4, z } } }
    end
    local room = onda.room.new { box = { 5, 4, 7 }, surfaces = shelves, source = { 1, 1, 1.4 }, max_order = 12 }
    support.fails(function() room:trace({ 3, 2, 2.7 }, { transmission = true }) end, "too high for transmission")
  end)

  it("gives several listeners what each gets alone, at any thread count", function()
    local sizes = { 5, 4, 3 }
    local room, listeners = cluttered(sizes):with { source = somewhere(sizes) }, onda.rand(9, 3) * 2.9
    support.same_at_any_thread_count(function()
      local results = {}
      for i, paths in ipairs(room:trace(listeners)) do
        results[i] = onda.cat({ paths.length:unsqueeze(2), paths.exit, paths.arrival, paths.stretch }, 2)
      end
      return unpack(results)
    end)
    assert.is_true(room:trace(listeners:tolist())[4].length:equal(room:trace(listeners[4]).length))
    assert.same({}, room:trace {})
  end)

  it("survives running out of memory at any point", function()
    local room = onda.room.new { box = { 5, 4, 3 }, source = { 1, 1, 1 }, axial = { max_order = 8 } }
    local fail_allocation, failures = require("onda.native").internal.fail_allocation, 0
    for count = 0, 120 do
      fail_allocation(count)
      local ok, result = pcall(room.trace, room, { 3, 2, 2 }, { transmission = true })
      fail_allocation(-1)
      assert.is_truthy(ok and result.count == 249 or tostring(result):find "out of memory", tostring(result))
      failures = failures + (ok and 0 or 1)
    end
    assert.is_true(failures > 20 and failures < 120)
  end)

  for _, name in ipairs { "classroom", "dampened", "hallway", "complex" } do
    it("finds the DiffRIR authors' paths in their " .. name .. " room", function()
      local folder = support.data("diffrir/" .. name .. "Base")
      local room = onda.room.load(folder .. "/room.json")
      for _, case in ipairs(onda.json.read(folder .. "/expected.json")) do
        local paths, expected, delays = room:trace(case.listener), {}, {}
        for _, path in ipairs(case.paths) do
          expected[table.concat(path.surfaces, ",")] = path.delay
        end
        for route, i in pairs(by_route(paths)) do
          delays[route] = math.floor(paths.length[i]:item() * 48000 / 343)
        end
        assert.same(expected, delays)
      end
    end)
  end
end)

describe("contains", function()
  it("tells a concave room from its recess", function()
    local room = prism(L_SHAPE, 3)
    for _ = 1, 300 do
      local x, y, z = uniform(-1, 7), uniform(-1, 7), uniform(-0.5, 3.5)
      local inside = z > 0 and z < 3 and math.min(x, y) > 0 and math.min(x, y) < 2 and math.max(x, y) < 6
      assert.equal(inside, room:contains { x, y, z })
    end
    assert.is_true(room:contains { 2, 2, 1 } and room:contains { 4, 2, 3 })
    assert.is_false(room:contains { 2.001, 2.001, 1 })
  end)

  it("is not misled by a missing ceiling or by furniture", function()
    local surfaces = box { 5, 4, 3 }.surfaces
    surfaces[6] = { name = "table", vertices = { { 0, 1, 0.7 }, { 3, 1, 0.7 }, { 3, 3, 0.7 }, { 0, 3, 0.7 } } }
    local room = onda.room.new { surfaces = surfaces }
    for _ = 1, 200 do
      assert.is_true(room:contains(somewhere { 5, 4, 2.8 }))
    end
    for _, outside in ipairs { { -0.001, 2, 0.75 }, { 2, 2, 3.1 }, { 2, 2, -0.01 }, { 50, 2, 1 } } do
      assert.is_false(room:contains(outside))
    end
  end)

  it("holds everywhere over open ground, where a listener on the ground is on the source's side", function()
    local ground = onda.room.new { surfaces = { box { 50, 50, 1 }.surfaces[5] } }
    assert.is_true(ground:contains { 5, 5, 20 })
    for _, height in ipairs { 4, -4 } do
      assert.same({ 5, 5 }, ground:trace({ 8, 5, 0 }, { source = { 5, 5, height } }).length:tolist())
    end
  end)
end)
