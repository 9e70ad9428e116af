-- A small fit in which one allocation fails: round N fails the Nth. The error must be clean, and nothing may leak.
local onda = require "onda"

local fail_allocation = require("onda.native").internal.fail_allocation

local allocations = { name = "allocations", ends = true }

local function live()
  jit.flush() -- a compiled trace keeps the closures that it met, and so their tensors
  for _ = 1, 3 do -- what a finaliser lets go is collected a cycle later
    collectgarbage()
  end
  return onda.memory().live
end

-- A function that tries a round, and says whether the fit failed.
function allocations.prepare()
  local diffrir, description = onda.models.diffrir, { box = { 5, 4, 3 }, source = { 1, 1, 1.5 }, max_order = 1,
    materials = { default = "plaster" }, measurements = { { position = { 3, 2, 1 } } } }
  local responses = diffrir.simulate(onda.room.new(description), { length = 4096, max_order = 2 })
  local function fit()
    onda.seed(1)
    return diffrir.fit(onda.room.new(description), { responses = responses, model = "paper", epochs = 1, quiet = true })
      :response { 2, 3, 1 }
  end
  local expected = fit()
  local before = live()
  return function(round)
    fail_allocation(round - 1)
    local ok, result = pcall(fit)
    fail_allocation(-1)
    assert(ok and result:equal(expected) or not ok and result:find "out of memory", tostring(result))
    result = nil -- luacheck: ignore 311
    assert(live() <= before, ("%d bytes leaked"):format(live() - before))
    return not ok
  end
end

return allocations
