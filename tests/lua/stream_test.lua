local onda = require "onda"
local support = require "tests.support"

describe("a convolver", function()
  for _, case in ipairs { { 1, 1 }, { 1, 200 }, { 5, 4 }, { 7, 113 }, { 16, 256 }, { 16, 257 }, { 32, 5000 } } do
    local block, taps = unpack(case)
    it(("equals direct convolution, with blocks of %d and %d taps"):format(block, taps), function()
      onda.seed(taps)
      local filters, x = onda.randn(3, 2, taps), onda.randn(2, block * math.ceil(2 * taps / block + 2))
      local expected = onda.nn.conv1d(x:pad { taps - 1, 0 }:unsqueeze(1), filters:flip(3))[1]
      support.each_isa(function()
        local convolver, blocks = onda.signal.convolver(filters, { block = block }), {}
        for i, part in ipairs { x:split(block, 2) } do
          blocks[i] = convolver:process(part)
        end
        support.close(onda.cat(blocks, 2), expected)
      end)
    end)
  end

  it("equals offline convolution through many stages, and at blocks of any size", function()
    for _, case in ipairs { { 64, 70000, 14 }, { 131, 9000, 5 }, { 3, 9000, 2 }, { 40000, 90000, 2 } } do
      local block, taps, outputs = unpack(case)
      local filters, x = onda.randn(outputs, taps), onda.randn(block * math.ceil(1.5 * taps / block))
      local function stream()
        local convolver, blocks = onda.signal.convolver(filters, { block = block }), {}
        for first = 1, #x, block do
          blocks[#blocks + 1] = convolver:process(x:narrow(1, first, block))
        end
        return onda.cat(blocks, 2)
      end
      support.close(stream(), onda.signal.fftconvolve(x:double(), filters:double(), #x))
    end
  end)

  it("gives the same bits on any number of threads", function()
    local filters, x = onda.randn(12, 12, 6000), onda.randn(12, 8192)
    support.same_at_any_thread_count(function()
      local convolver, blocks = onda.signal.convolver(filters, { block = 256 }), {}
      for i, part in ipairs { x:split(256, 2) } do
        blocks[i] = convolver:process(part)
      end
      return onda.cat(blocks, 2)
    end)
  end)

  it("frees dropped blocks as it goes, unless the collector is stopped", function()
    local convolver, x = onda.signal.convolver(onda.randn(16, 100), { block = 1024 }), onda.randn(1024)
    local function most_garbage(blocks)
      local before, most = onda.memory().live, 0
      for _ = 1, blocks do
        convolver:process(x)
        most = math.max(most, onda.memory().live - before)
      end
      return most
    end
    collectgarbage()
    collectgarbage "stop"
    most_garbage(3)
    local running = collectgarbage "isrunning"
    collectgarbage "restart"
    assert.is_false(running)
    -- The engine would order a whole collection at 12 MiB and twice the heap.
    assert.is_true(most_garbage(1000) < 6e6 + 2048 * collectgarbage "count")
  end)

  it("refuses filters and blocks of the wrong shape", function()
    support.fails(function() onda.signal.convolver(onda.zeros(2, 0)) end, "[outputs, taps]", "[2, 0]")
    support.fails(function() onda.signal.convolver(onda.zeros(9)):process(onda.zeros(500)) end, "[1, 512]", "[500]")
  end)
end)
