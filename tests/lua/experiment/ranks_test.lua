local Workspace = require "tests.lua.experiment.workspace"
local onda = require "onda"
local support = require "tests.support"

local function same_weights(space, a, b)
  local first, second = onda.experiment.open(space.folder .. "/" .. a), onda.experiment.open(space.folder .. "/" .. b)
  for name, x in pairs(first:weights()) do
    support.close(second:weights()[name], x, 1e-5)
  end
  support.close(second.history[6].loss, first.history[6].loss, 1e-5)
  assert.same(first:scores(), second:scores())
  return second
end

describe("under mpirun #slow", function()
  local space
  setup(function()
    space = Workspace.new()
    space:run "ONDA train.lua --out one && MPIRUN -n 2 ONDA train.lua --out two"
  end)

  it("an unchanged script trains as it does alone, also with more ranks than a batch has items", function()
    assert.equal(2, same_weights(space, "one", "two").record.training.ranks)
    space:run "MPIRUN -n 4 ONDA train.lua --out four --prefetch 1"
    same_weights(space, "one", "four")
    assert.matches("the bits match", space:run "ONDA rerun two && ONDA rerun four")
  end)

  it("a dead rank ends the job with the checkpoint whole, and any number of ranks can resume it", function()
    local result = space:shell "STOP=KILL STOP_AT=14 MPIRUN -n 2 ONDA train.lua --out dead"
    assert.equal(137, result.status)
    assert.equal(3, #onda.experiment.open(space.folder .. "/dead").history)
    space:run "cp -r dead alone && ONDA train.lua --out alone --resume"
    space:run "MPIRUN -n 2 ONDA train.lua --out dead --resume"
    assert.equal(space:bits "two", space:bits "dead")
    assert.equal(space:bits "two", space:bits "alone")
  end)

  it("an error on one rank ends the job", function()
    for _, case in ipairs {
      { "train.lua --out two", "already holds a run" },
      { "-e 'assert(onda.parallel.rank() == 1, \"lost\"); onda.parallel.gather(1)'", "lost" },
    } do
      local result = space:shell("MPIRUN -n 2 ONDA " .. case[1])
      assert.equal(1, result.status)
      assert.matches(case[2], result.err)
    end
  end)

  it("map, once, sum and gather give what one process does", function()
    space:write("map.lua", [[
      local parallel, rank = onda.parallel, onda.parallel.rank()
      local room = onda.room.new { box = { 4, 3, 2.5 }, source = { 1, 1, 1 }, max_order = 1 }
      local results = parallel.map({ 1, 2, 3, 4, 5 }, function(x)
        onda.fs.append("calls" .. parallel.size() .. os.getenv "NAME", rank .. "\n")
        return { noise = onda.randn(2), paths = room:trace { x / 2, 2, 1.2 }, flag = false }
      end)
      local first = parallel.once(function() return onda.rand():item() + rank end)
      local failed = select(2, pcall(parallel.map, { 1, 2 }, function(x) assert(x == 1, "two") end))
      local count = parallel.size()
      assert(parallel.sum(onda.tensor { rank }):item() == count * (count + 1) / 2)
      assert(parallel.gather({ rank })[count][1] == count)
      onda.json.write(os.getenv "NAME" .. rank, {
        results[4].noise, tostring(results[5].paths), results[2].flag, first, failed, onda.rand(),
      })]])
    space:run "NAME=a ONDA map.lua && NAME=b MPIRUN -n 2 ONDA map.lua && cmp a1 b1 && cmp a1 b2"
    assert.equal("1\n1\n1\n2\n2\n", space:run "sort calls1b")
  end)
end)

describe("without mpirun", function()
  it("training never loads MPI", function()
    local space = Workspace.new()
    space:write("maps.lua", 'dofile "train.lua"; io.write(onda.fs.read "/proc/self/maps")')
    local maps = space:run "ONDA maps.lua"
    assert.matches("libluajit", maps)
    assert.not_matches("libmpi", maps)
  end)
end)
