-- Chains of elementwise ops are fused. A profile runs each op by itself, and so gives the bits to expect.
local onda = require "onda"
local support = require "tests.support"

local ROWS, COLUMNS = 205, 171 -- enough elements to be deferred, and no whole number of vectors either way

local function one_by_one(f, ...) return select(2, onda.profile(f, ...)) end

local STEPS = {
  function(a) return a:tanh() end,
  function(a) return (a:abs() + 0.5):log() end,
  function(a) return a:cumsum(-1) / 9 end,
  function(a) return a:cumsum(1) / 9 end,
  function(a) return a:clamp(-0.5, 0.7) end,
  function(a) return a - a:mean(2, true) end,
  function(a) return a / (a:std() + 1) end,
  function(a) return a:double():sin() end,
  function(a) return a:t():softmax():t() end,
  function(a) return a * a[3] end,
  function(a, b) return a * b end,
  function(a, b) return a - b:flip(2) end,
  function(a, b) return onda.where(a:gt(b), a, 2 * b) end,
  function(a, b) return (onda.polar(a, b) + 1):abs() end,
  function(a, b) return onda.complex(a, b):abs2() / 2 end,
  function(a, b) return a + b:ge(0):long() * 2 end,
}

-- The results and the gradients of a seeded program, whose steps read any earlier results.
local function random_program(seed)
  onda.seed(seed)
  local leaves = { onda.randn(ROWS, COLUMNS):requires_grad(), onda.randn(ROWS, COLUMNS):requires_grad() }
  local made, choices = { unpack(leaves) }, onda.rand(14, 3):tolist()
  for _, choice in ipairs(choices) do
    made[#made + 1] = STEPS[math.floor(choice[1] * #STEPS) + 1](made[#made - math.floor(choice[2] * 2)],
      made[math.floor(choice[3] * #made) + 1])
  end
  local loss = made[#made]:square():mean() + (made[9] * leaves[1] * leaves[2]):sum(2):norm()
  loss:backward()
  return loss, leaves[1].grad, leaves[2].grad, unpack(made)
end

describe("a fused chain", function()
  it("has the bits of its ops one by one, forward and backward, at any thread count", function()
    for seed = 1, 12 do
      local expected = { one_by_one(random_program, seed) }
      for i, found in ipairs { random_program(seed) } do
        assert(found:equal(expected[i]), ("seed %d, result %d"):format(seed, i))
      end
    end
    support.same_at_any_thread_count(function() return random_program(1) end)
  end)

  it("gives the values of a formula with every instruction set", function()
    local n = onda.arange(1, COLUMNS, 1, "float64")
    support.each_isa(function()
      local ones = onda.ones(ROWS, COLUMNS):requires_grad()
      local sums = (2 * ones):cumsum(-1):square():sum(2)
      sums:sum():backward()
      support.close(sums, (4 * n:square():sum()):expand(ROWS))
      support.close(ones.grad, (4 * (COLUMNS * (COLUMNS + 1) - n * (n - 1))):expand(ROWS, -1))
    end)
  end)

  it("has second derivatives", function()
    local x = onda.rand(ROWS, COLUMNS):requires_grad()
    local slope = onda.grad((x:sin() * x):sum(), { x }, { create_graph = true })[1]
    support.close(onda.grad(slope:sum(), { x })[1], 2 * x:cos() - x * x:sin())
  end)

  it("stores nothing between its operands and its sum, however long it is", function()
    local x, plane = onda.ones(1e6), 4e6
    local function allocated(steps)
      local before, y = onda.memory().allocated, x
      for _ = 1, steps do
        y = y + 1
      end
      assert.equal(1e6 * (steps + 1), y:sum():item())
      return onda.memory().allocated - before
    end
    local usual = onda.threads()
    onda.set_threads(1)
    local short, long = allocated(10), allocated(100)
    onda.set_threads(usual)
    assert.is_true(short < plane / 4 and long < 5 * plane)
  end)

  it("reads what its operands held when it was written", function()
    local function parameter() return onda.ones(ROWS, COLUMNS):requires_grad() end
    for name, write in pairs {
      assignment = function(x) x[2] = 7 end,
      ["an op in place"] = function(x) x:mul_(3) end,
      ["a write to a view"] = function(x) x:t():narrow(1, 3, 4):zero_() end,
      ["a step of Adam"] = function(x)
        x.grad = onda.ones_like(x)
        onda.optim.Adam({ x }, { lr = 0.5 }):step()
      end,
    } do
      local x = parameter()
      local later = (x + 1):square()
      onda.no_grad(write, x)
      assert(later:eq(4):all():item() and not x:eq(1):all():item(), name)
    end
    local x = parameter()
    x:sum():backward()
    local doubled = 2 * x.grad
    x:sum():backward()
    assert.is_true(doubled:eq(2):all():item() and x.grad:eq(2):all():item())
  end)

  it("may be written to, without changing what was made from it", function()
    local first = onda.ones(ROWS, COLUMNS) * 2
    local second = first + 1
    first:add_(10)
    assert.is_true(first:eq(12):all():item() and second:eq(3):all():item())
  end)

  it("does not hold its operands for long", function()
    collectgarbage()
    local before, kept = onda.memory().live, {}
    for i = 1, 100 do
      kept[i] = onda.ones({ 2 ^ 18 }, "complex128"):abs():gt(0) -- 4 MB become a sixteenth of that
    end
    collectgarbage()
    assert.is_true(onda.memory().live - before < 200e6 and kept[1]:all():item())
  end)

  it("fails at the line of the op that is wrong", function()
    local program = assert(load([[
      local y = (...):exp() + 1
      y = y * y[{ {}, { 1, 5 } }]
      return y:sum()]], "@loss.lua"))
    support.fails(function() program(onda.ones(ROWS, COLUMNS)) end, "loss.lua:2: mul", "do not broadcast")
    support.fails(function() return (onda.ones({ ROWS, COLUMNS }, "complex64") + 1):floor() end,
      "floor: not defined for complex64")
  end)
end)
