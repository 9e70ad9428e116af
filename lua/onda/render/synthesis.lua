--- From paths to samples: each path is a minimum-phase filter at its delay, encoded for the direction that it comes
--- from.
---@package
local farrow = require "onda.render.farrow"
local memo = require "onda.internal.memo"
local onda = require "onda"

local signal = onda.signal

local synthesis = {}

local SIZE, TAPS = 1024, 512
local LEAD = 32 -- samples before an arrival, where a fractional delay rings
local BATCH = 2048 -- arrivals made at once

synthesis.LEAD = LEAD

--- Paths as `onda.signal.delayed_sum` takes them.
---@class Arrivals
---@field log_spectra Tensor [P, bins]
---@field delays Tensor [P], whole samples
---@field window Tensor [taps]
---@field fractions Tensor? [P], the parts of a sample that the filters hold
---@field weights Tensor? [P, B]. With them, the log spectra are `weights` times `basis`, and are made when first read.
---@field basis Tensor? [B, bins]
---@package

--- What all of a source's paths pass through.
---@class Colour
---@field response Tensor? a filter
---@field lead integer its samples before time zero
---@field gain Tensor? by time since the emission
---@package

---@type Colour
synthesis.PLAIN = { lead = 0 }

--- Weights that interpolate values at some frequencies, straight on a log axis, to the bins of a transform.
---@param hertz number[]|Tensor [B]
---@param size integer
---@param rate number
---@return Tensor [B, size / 2 + 1]
function synthesis.to_bins(hertz, size, rate)
  return signal.hat_basis(onda.log(hertz), signal.rfftfreq(size, rate):clamp(1):log())
end

-- Minimum phase is linear in the log magnitude, so only a basis goes through the cepstrum. Two more rows of it invert a
-- filter and delay it.
---@type fun(hertz: number[], size: integer, rate: number): Tensor
local basis_of = memo(function(hertz, size, rate)
  return onda.cat {
    signal.minimum_phase_log(synthesis.to_bins(hertz, size, rate)),
    onda.complex(0, onda.stack { onda.full({ size / 2 + 1 }, math.pi), signal.rfftfreq(size, -2 * math.pi):float() }),
  }
end)

---@param weights Tensor [P, B]
---@param basis Tensor complex [B, bins]
---@return Tensor [P, bins]
local function weighted(weights, basis)
  return weights:matmul(basis:view_as_real():flatten(2)):reshape(#weights, basis:size(2), 2):view_as_complex()
end

-- Weights [P, rows] and a basis [rows, bins] whose product is the log spectra of some filters.
---@param log_gains Tensor [P, B] or [P, 1]; or with `shapes`, [P, K]
---@param basis Tensor from `basis_of`
---@param extras { shapes: Tensor?, inverted: Tensor?, delays: Tensor? }
---@return Tensor weights, Tensor basis
local function factors(log_gains, basis, extras)
  local bands, shapes = #basis - 2, extras.shapes
  local weights = { shapes and log_gains or log_gains:expand(-1, bands) }
  local rows = { shapes and weighted(shapes, basis:narrow(1, 1, bands)) or basis:narrow(1, 1, bands) }
  for row, key in ipairs { "inverted", "delays" } do
    weights[#weights + 1] = extras[key] and extras[key]:to(log_gains.dtype):unsqueeze(2)
    rows[#rows + 1] = extras[key] and basis:narrow(1, bands + row, 1)
  end
  return onda.cat(weights, 2), onda.cat(rows)
end

--- The log spectra of minimum-phase filters.
---@param log_gains Tensor [P, B], natural logs at the frequencies
---@param hertz number[] [B]
---@param rate number
---@param extras { size: integer?, inverted: Tensor? } the transform's size, and whether each filter is inverted
---@return Tensor [P, size / 2 + 1]
function synthesis.log_spectra(log_gains, hertz, rate, extras)
  return weighted(factors(log_gains, basis_of(hertz, extras.size or SIZE, rate), { inverted = extras.inverted or nil }))
end

local Mixed = {}

---@param arrivals Arrivals
---@param key string
---@return Tensor?
function Mixed.__index(arrivals, key)
  if key == "log_spectra" then
    arrivals.log_spectra = weighted(arrivals.weights, arrivals.basis)
    return arrivals.log_spectra
  end
end

--- Completes arrivals that have `weights` and a `basis` in place of their log spectra.
---@param arrivals table
---@return Arrivals
function synthesis.mixed(arrivals)
  return setmetatable(arrivals, Mixed)
end

local time = onda.arange(0, TAPS - 1)
local WINDOW = (onda.minimum(time / (LEAD - 4), (TAPS - time) / (TAPS / 2)):clamp(0, 1) * (math.pi / 2)):sin():square()

--- Filters with given gains at given delays, which need not be whole. Both have gradients.
---@param log_gains Tensor [P, B]
---@param delays Tensor [P] in samples
---@param hertz number[]
---@param rate number
---@param inverted Tensor? bool [P]
---@param shapes Tensor? [K, B]. With these, `log_gains` is [P, K], and weighs them.
---@return Arrivals
function synthesis.arrivals(log_gains, delays, hertz, rate, inverted, shapes)
  local whole = delays:detach():round() - LEAD
  local rest = delays - whole
  local weights, basis = factors(log_gains, basis_of(hertz, SIZE, rate),
    { shapes = shapes, inverted = inverted, delays = rest })
  return synthesis.mixed { weights = weights, basis = basis, delays = whole, window = WINDOW, fractions = rest - LEAD }
end

local sum_of_delays = farrow.new(function(fractions)
  local phases = (fractions:unsqueeze(2) + LEAD) * signal.rfftfreq(SIZE, -2 * math.pi)
  return signal.irfft(onda.polar(1, phases)):resize(TAPS) * WINDOW
end)

---@param x Tensor
---@param rows Tensor? the numbers of some rows, or nil for all
---@return Tensor
function synthesis.rows(x, rows)
  return rows and x[rows] or x
end

--- Some of the arrivals.
---@param arrivals Arrivals
---@param rows Tensor? their numbers, or nil for all
---@return Arrivals
function synthesis.pick(arrivals, rows)
  return not rows and arrivals or { log_spectra = arrivals.log_spectra[rows], delays = arrivals.delays[rows],
    window = arrivals.window, fractions = arrivals.fractions and arrivals.fractions[rows] }
end

--- The sum of some arrivals, which ends with the last of them or at `length`.
---@param arrivals Arrivals
---@param length integer
---@param encoder Encoder?
---@param directions Tensor? [P, 3] in the receiver's frame, for an encoder
---@return Tensor [samples], or with an encoder [channels, samples]
function synthesis.sum(arrivals, length, encoder, directions)
  local last = #arrivals.delays > 0 and arrivals.delays:max():item() or 0
  local taps = #arrivals.window + (encoder and encoder.filters(onda.eye(1, 3)):size(3) or 0)
  local span = math.max(math.min(last + taps, length), 1)
  if encoder then
    return onda.spatial.encode(encoder, arrivals, directions --[[@as Tensor]], span)
  end
  local made = rawget(arrivals, "log_spectra") -- which a caller may have changed since
  return signal.delayed_sum(made or arrivals.basis, arrivals.delays, span, arrivals.window,
    not made and arrivals.weights or nil)
end

--- The sum of arrivals that have one gain for all frequencies, if they are so many that a Farrow structure is faster
--- than a filter for each.
---@param log_gains Tensor [P, 1]
---@param delays Tensor [P], in samples
---@param length integer the most samples
---@param inverted Tensor? bool [P]
---@return Tensor? [samples]
function synthesis.sum_flat(log_gains, delays, length, inverted)
  local rounded = delays:detach():round()
  local last = rounded:max():item() - LEAD
  local span = math.min(last + TAPS, length)
  if last > length or #delays * SIZE < farrow.TERMS * (span + TAPS) then
    return nil
  end
  local gains = log_gains:flatten():exp()
  return sum_of_delays(inverted and gains * (1 - 2 * inverted) or gains, rounded:long() - LEAD,
    (delays - rounded):float(), span)
end

--- The sum of two signals, as long as the longer.
---@param a Tensor?
---@param b Tensor
---@return Tensor
function synthesis.add(a, b)
  local length = math.max(a and a:size(-1) or 0, b:size(-1))
  return a and a:resize(length) + b:resize(length) or b
end

--- The sum of a propagation's paths at one capsule, made a batch at a time.
---@param propagation Propagation
---@param capsule Capsule
---@param length integer the most samples
---@param rows Tensor? the numbers of the paths, or else all
---@return Tensor [channels, samples]
function synthesis.early(propagation, capsule, length, rows)
  local encoder, count = capsule.encoder, #(rows or propagation.length)
  local total = count > 0 and not (encoder or rows) and propagation.sum and propagation.sum(length) or nil
  for first = 1, total and 0 or math.max(count, 1), BATCH do
    local size = math.min(BATCH, count - first + 1)
    local batch = rows and rows:narrow(1, first, size)
      or size < count and onda.arange(first, first + size - 1, 1, "int64") or nil
    total = synthesis.add(total, synthesis.sum(propagation.arrivals(batch), length, encoder,
      encoder and synthesis.rows(propagation.arrival, batch):matmul(capsule.frame:t())))
  end
  ---@cast total Tensor
  return total:reshape(-1, total:size(-1))
end

--- Passes summed paths through a colour.
---@param colour Colour
---@param summed Tensor [..., samples]
---@param length integer
---@return Tensor [..., length]
function synthesis.coloured(colour, summed, length)
  if colour.response then
    summed = signal.fftconvolve(summed, colour.response, length + colour.lead):narrow(-1, colour.lead + 1, length)
  end
  return colour.gain and summed:resize(length) * colour.gain or summed:resize(length)
end

--- Filters several signals into several channels. They are cut into blocks, so that only short spectra are mixed.
---@param signals Tensor [inputs, samples]
---@param filters Tensor [outputs, inputs, taps]
---@return Tensor [outputs, samples + taps - 1]
function synthesis.mix(signals, filters)
  local taps, samples = filters:size(3), signals:size(2)
  local size = signal.fast_size(math.min(4 * taps, samples + taps - 1))
  local step = size - taps + 1
  local blocks = math.ceil(samples / step)
  local spectra = signal.rfft(signals:resize(blocks * step):reshape(#signals, blocks, step), size)
  local mixed = signal.rfft(filters, size):permute(3, 1, 2):matmul(spectra:permute(3, 1, 2))
  return signal.overlap_add(signal.irfft(mixed:permute(2, 3, 1), size), onda.arange(0, blocks - 1, 1, "int64") * step,
    samples + taps - 1)
end

-- Its squares, half a frame apart, add up to 1.
---@type fun(size: integer): Tensor
local root_hann = memo(function(size) return signal.window("hann", size):sqrt() end)

--- Changes the level of signals slowly, by frequency and time.
---@param signals Tensor [..., samples]
---@param rate number
---@param log_gains fun(hertz: Tensor, seconds: Tensor): Tensor from [bins] and [frames] to [frames, bins]
---@return Tensor
function synthesis.reshaped(signals, rate, log_gains)
  local size, length = signal.fast_size(math.ceil(rate / 94)), signals:size(-1)
  local hop, window = size / 2, root_hann(size)
  local count = math.ceil(length / hop) + 1
  local frames = signals:pad { hop, count * hop - length }:unfold(-1, size, hop) * window
  local gains = log_gains(signal.rfftfreq(size, rate), onda.arange(0, count - 1) * (hop / rate))
  frames = signal.irfft(signal.rfft(frames) * gains:float():exp(), size) * window
  return signal.overlap_add(frames, onda.arange(-hop, (count - 2) * hop, hop, "int64"), length)
end

return synthesis
