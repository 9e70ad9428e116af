-- One source streamed into 14 loudspeakers, through filters as long as those of the Elmia example.
local onda = require "onda"
local support = require "tests.support"

local RATE, TAPS, SECONDS = 44100, 208576, 20

return function(bench)
  local filters = onda.randn(14, TAPS) / math.sqrt(TAPS)
  for _, block in ipairs { 512, 64 } do
    local x = onda.randn(block * math.ceil(SECONDS * RATE / block))
    local function stream(kept)
      local convolver = onda.signal.convolver(filters, { block = block })
      for first = 1, #x, block do
        local heard = convolver:process(x:narrow(1, first, block))
        if kept then
          kept[#kept + 1] = heard
        end
      end
      return kept
    end
    support.close(onda.cat(stream {}, 2), onda.signal.fftconvolve(x, filters, #x))
    bench.report { name = ("stream 14 filters of %d taps, blocks of %d"):format(TAPS, block), audio = #x / RATE,
      seconds = bench.time(stream, 5) }
  end
end
