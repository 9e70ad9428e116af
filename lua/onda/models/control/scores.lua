--- What the finite filters do to the responses in time, and the paper's two measures of it (eq. 14 and 15).
---@private
local onda = require "onda"

local signal = onda.signal

local scores = {}

local WHEN = { "before", "after" }

-- A function from filters [loudspeakers, sources, taps] to what a set's points then hear, [points, sources, samples].
-- The transforms are longer than the full convolution, so nothing wraps. The sources wait for the latency.
function scores.listener(set, taps, latency)
  local sources, length = set.wanted:size(2), set.responses:size(3) + taps - 1
  local size = signal.fast_size(length)
  local function delayed(x) return x:pad { latency, 0 }:resize(length) end
  local paths = signal.rfft(set.responses[{ {}, { sources + 1, -1 } }], size):unsqueeze(3)
  local before = delayed(set.responses:narrow(2, 1, sources))
  return function(filters)
    return before + signal.irfft((paths * signal.rfft(filters, size)):sum(2), size):resize(length)
  end, before, delayed(set.wanted)
end

-- What one point of a set hears `before` and `after`, and what it `wanted`: each [sources, samples].
function scores.hear(design, set, index)
  local one = { responses = set.responses:narrow(1, index, 1), wanted = set.wanted:narrow(1, index, 1) }
  local listen, before, wanted = scores.listener(one, design.filters:size(3), design.latency_samples)
  return { before = before[1], after = listen(design.filters)[1], wanted = wanted[1] }
end

local function score_point(design, set, index)
  local heard, found = scores.hear(design, set, index), {}
  local wanted = heard.wanted:double()
  for _, when in ipairs(WHEN) do
    local x, sti = heard[when]:double(), 0
    for source = 1, #x do
      -- Before, the response as it came has the same STI without all the zeros.
      local response = when == "before" and set.responses[{ index, source }] or x[source]
      local value = sti and response:any():item() and onda.acoustics.sti(response, design.sample_rate)
      sti = value and sti + value / #x or nil
    end
    local correlation = ((x * wanted):sum(2) / (x:norm { dim = 2 } * wanted:norm { dim = 2 })):mean():item()
    found[when] = { sti = sti, correlation = correlation == correlation and correlation or nil,
      energy = x:square():sum():item() / #x }
  end
  return found
end

-- For each point of a set, { before =, after = }, each with `energy` and, where they are defined, `sti` and
-- `correlation`.
function scores.of_points(design, set)
  local indices = onda.arange(#set.responses):tolist()
  return onda.parallel.map(indices, function(index) return score_point(design, set, index) end)
end

function scores.decibels(energy)
  return 10 * math.log10(math.max(energy, 1e-30))
end

-- The mean of some points' scores, with the energy as a `level`.
function scores.mean(points)
  local means = {}
  for _, when in ipairs(WHEN) do
    local sums = { sti = 0, correlation = 0, energy = 0 }
    for _, point in ipairs(points) do
      for key, sum in pairs(sums) do
        sums[key] = point[when][key] and sum + point[when][key] / #points
      end
    end
    means[when] = { sti = sums.sti, correlation = sums.correlation, level = scores.decibels(sums.energy) }
  end
  return means
end

-- The mean power at the monitors of some zones, at each frequency of a transform: [before and after, bins].
local function mean_power(design, zones, size)
  local total, count = 0, 0
  for _, sets in ipairs(zones) do
    for index = 1, #sets.monitors.responses do
      local heard = scores.hear(design, sets.monitors, index)
      local spectra = signal.rfft(onda.stack { heard.before, heard.after }:double(), size)
      total, count = total + spectra:abs():square():sum(2), count + 1
    end
  end
  return total / count
end

-- How much louder the monitors of other zones are than those of silent ones, in decibels: from `low` to `high` hertz,
-- and in each third-octave there. It is nil without both kinds of zone.
function scores.contrast(design, setup, zones, low, high)
  local kinds, longest = { [true] = {}, [false] = {} }, 0
  for i, sets in ipairs(zones) do
    table.insert(kinds[setup.zones[i].target == "silence"], sets)
    longest = math.max(longest, sets.monitors.responses:size(3))
  end
  if not (kinds[true][1] and kinds[false][1]) then
    return nil
  end
  local size = signal.fast_size(longest + design.filters:size(3))
  local bright, dark = mean_power(design, kinds[false], size), mean_power(design, kinds[true], size)
  local hertz = signal.rfftfreq(size, design.sample_rate)
  local function within(from, to)
    local kept = hertz:ge(math.max(from, low)):logical_and(hertz:le(math.min(to, high)))
    local before, after = unpack(((bright * kept):sum(2) / (dark * kept):sum(2):clamp(1e-300)):tolist())
    return kept:any():item() and { before = scores.decibels(before), after = scores.decibels(after) } or nil
  end
  local contrast = within(low, high)
    or onda.fail("evaluate: band: the responses hold nothing from %g to %g Hz", low, high)
  contrast.low, contrast.high, contrast.bands = low, high, {}
  for _, band in ipairs(onda.acoustics.bands("third", 2 * design.sample_rate)) do
    local found = within(band.low, band.high)
    if found then
      found.hz, contrast.bands[#contrast.bands + 1] = band.hz, found
    end
  end
  return contrast
end

return scores
