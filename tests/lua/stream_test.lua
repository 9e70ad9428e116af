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

  it("refuses filters and blocks of the wrong shape", function()
    support.fails(function() onda.signal.convolver(onda.zeros(2, 0)) end, "[outputs, taps]", "[2, 0]")
    support.fails(function() onda.signal.convolver(onda.zeros(9)):process(onda.zeros(500)) end, "[1, 512]", "[500]")
  end)
end)
