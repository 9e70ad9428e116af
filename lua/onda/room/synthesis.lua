--- Impulse responses from specular paths.
---@package
local check = require "onda.check"
local materials = require "onda.room.materials"
local onda = require "onda"

local signal = onda.signal

local synthesis = {}

local SIZE, TAPS = 1024, 512
local LEAD = 32 -- samples before an arrival, where a fractional delay rings
local BATCH = 2048 -- arrivals made at once

synthesis.LEAD, synthesis.BATCH = LEAD, BATCH

--- A function that turns paths' gains and delays into arrivals for `onda.signal.delayed_sum`: minimum-phase filters
--- whose log gains run straight between the given frequencies on a log axis, delayed to a fraction of a sample. It has
--- gradients for both gains and delays.
---@param frequencies number[] [B], hertz
---@param sample_rate number
---@return fun(log_gains: Tensor, delays: Tensor): table from natural logs [P, B] and samples [P] to `log_spectra`,
--- `delays` and `window`, and the `fractions` of a sample that the filters hold
function synthesis.arrivals(frequencies, sample_rate)
  local hats = signal.hat_basis(onda.log(frequencies), signal.rfftfreq(SIZE, sample_rate):clamp(1):log())
  local delay = onda.complex(0, signal.rfftfreq(SIZE, -2 * math.pi)):to "complex64"
  local basis = onda.cat { signal.minimum_phase_log(hats), delay:unsqueeze(1) }:view_as_real():flatten(2)
  local time = onda.arange(0, TAPS - 1)
  local ramps = onda.minimum(time / (LEAD - 4), (TAPS - time) / (TAPS / 2)):clamp(0, 1)
  local window = (ramps * (math.pi / 2)):sin():square()
  return function(log_gains, delays)
    local whole = delays:detach():round() - LEAD
    local weights = onda.cat({ log_gains, (delays - whole):to(log_gains.dtype):unsqueeze(2) }, 2)
    local log_spectra = weights:matmul(basis):reshape(#delays, SIZE / 2 + 1, 2):view_as_complex()
    return { log_spectra = log_spectra, delays = whole, window = window, fractions = delays - whole - LEAD }
  end
end

--- Removes, by a 10 Hz high-pass, the offset that dense echoes of one sign build up.
---@param responses Tensor [..., samples]
---@param sample_rate number
---@return Tensor
function synthesis.without_offset(responses, sample_rate)
  return signal.butterworth(responses, { sample_rate = sample_rate, low = 10, order = 2 })
end

--- Simulates the response at a listener from image sources alone, for an omnidirectional source with a gain of 1 at
--- 1 m and the room's `materials`. Nothing is scattered.
---@param room Room
---@param listener number[]
---@param options? { length: integer, max_order: integer, source: number[] } half a second, and the room's own
---@return Tensor [length]
function synthesis.response(room, listener, options)
  local rate = room.sample_rate
  options = check.options("response", options,
    { length = math.ceil(rate / 2), max_order = room.max_order, source = false })
  local length, per_metre = check.count("response", "length", options.length), rate / room.speed_of_sound
  local paths = room:trace(listener,
    { max_order = options.max_order, source = options.source, max_length = (length + LEAD) / per_metre })
  local arrive = synthesis.arrivals(materials.OCTAVES, rate)
  -- Materials hold shares of energy, and paths carry pressure.
  local reflections = (materials.of(room):select(2, 1):clamp(1e-8):log() / 2):float()
  local total = onda.zeros(length)
  for first = 1, paths.count, BATCH do
    local range = { { first, math.min(first + BATCH - 1, paths.count) } }
    local metres = paths.length[range]
    local batch = arrive(paths.bounces[range]:matmul(reflections) - metres:log():float():unsqueeze(2),
      metres * per_metre)
    total = total + signal.delayed_sum(batch.log_spectra, batch.delays, length, batch.window)
  end
  return synthesis.without_offset(total, rate)
end

return synthesis
