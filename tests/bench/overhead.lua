-- What Onda costs before any real work: starting, and one op on tiny tensors.
local onda = require "onda"
local support = require "tests.support"

local STARTS, OPS = 20, 100000

return function(bench)
  local loop = ("for i in $(seq %d); do %s -e ''; done"):format(STARTS, support.quote(support.program))
  bench.report { name = "start: onda -e ''", seconds = bench.time(function() os.execute(loop) end) / STARTS }

  local function add(a, b)
    return bench.time(function()
      for _ = 1, OPS do
        local _ = a + b
      end
    end, 5) / OPS
  end
  local ours, theirs = bench.race(function()
    return { plain = add(onda.ones(4), onda.ones(4)), tracked = add(onda.ones(4):requires_grad(), onda.ones(4)) }
  end, function() return bench.peer "tests/peers/tiny_op.py" end)
  bench.report { name = "add 4 numbers", seconds = ours.plain, peer = theirs.plain }
  bench.report { name = "add 4 numbers, recorded for backward", seconds = ours.tracked, peer = theirs.tracked }
end
