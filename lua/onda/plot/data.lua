--- Turning what users pass into numbers that can be drawn, on paper or in the terminal.
---@private
local check = require "onda.check"
local onda = require "onda"

local data = {}

function data.is_finite(value)
  return type(value) == "number" and value - value == 0
end

-- A real float64 tensor with no history, from a tensor or nested lists. With a `layout` such as "rows, columns", it
-- must have that many dimensions.
function data.tensor(caller, name, value, layout)
  if not onda.is_tensor(value) and type(value) ~= "table" then
    check.fail("%s: %s: expected a tensor or a list of numbers, got %s", caller, name, type(value))
  elseif onda.is_tensor(value) and value:is_complex() then
    check.fail("%s: %s is complex: take its abs(), real() or angle()", caller, name)
  end
  local ok, x = pcall(onda.tensor, value, "float64")
  if not ok then
    local problem = x:match "data: (.*)"
    return problem and check.fail("%s: %s: %s", caller, name, problem) or error(x, 0)
  elseif layout and x:dim() ~= select(2, layout:gsub(",", "")) + 1 then
    check.fail("%s: %s must be [%s], but it is %s", caller, name, layout, check.shape(x))
  end
  return x
end

-- A grid [rows, columns] with at least one cell.
function data.grid(caller, values, layout)
  local grid = data.tensor(caller, "values", values, layout)
  return grid:numel() > 0 and grid or check.fail("%s: values is empty: %s", caller, check.shape(grid))
end

-- A list of tensors [samples], from audio [samples] or [..., samples], or from a list of such tensors.
function data.channels(caller, audio)
  local channels = {}
  for _, part in ipairs(type(audio) == "table" and onda.is_tensor(audio[1]) and audio or { audio or false }) do
    local x = data.tensor(caller, "x", part or nil)
    if x:dim() == 0 or x:numel() == 0 then
      check.fail("%s: x must be [samples] or [channels, samples], but it is %s", caller, check.shape(x))
    end
    x = x:reshape(-1, x:size(-1))
    for i = 1, #x do
      channels[#channels + 1] = x[i]
    end
  end
  return channels
end

-- Checks an optional { least, most }.
function data.range(caller, name, range, log)
  local ok = type(range) == "table" and data.is_finite(range[1]) and data.is_finite(range[2]) and range[1] < range[2]
  if range and not (ok and (not log or range[1] > 0)) then
    check.fail("%s: %s must be two %snumbers, the smaller first", caller, name, log and "positive " or "")
  end
  return range and { range[1], range[2] }
end

function data.sample_rate(caller, rate)
  return data.is_finite(rate) and rate > 0 and rate or check.fail("%s: sample_rate must be positive", caller)
end

-- { least, most } of the finite values in some tensors, or of the positive ones for a log scale. Both ends differ.
function data.extent(tensors, log)
  local least, most = math.huge, -math.huge
  for _, x in ipairs(tensors) do
    local usable = x[log and x:isfinite():logical_and(x:gt(0)) or x:isfinite()]
    if usable:numel() > 0 then
      least, most = math.min(least, usable:min():item()), math.max(most, usable:max():item())
    end
  end
  if least > most then
    return log and { 1, 10 } or { 0, 1 }
  elseif most - least <= 1e-12 * math.abs(most) + 1e-300 then
    local margin = math.abs(most) > 1e-280 and math.abs(most) / 10 or log and most / 10 or 1
    return { least - margin, most + margin }
  end
  return { math.max(least, -1e300), math.min(most, 1e300) }
end

-- Decibels [bins, frames] of the mean power over channels, where a sine of amplitude 1 reads 0; and the hop.
function data.spectrogram(channels, n_fft, frames)
  local longest, power = 0, 0
  for _, x in ipairs(channels) do
    longest = math.max(longest, #x)
  end
  n_fft = n_fft or 2 ^ math.max(4, math.min(11, math.ceil(math.log(longest, 2) / 2 + 1)))
  local hop = math.max(1, math.min(math.floor(n_fft / 2), math.floor(longest / frames)))
  for _, x in ipairs(channels) do
    local spectrum = onda.signal.stft(x:resize(longest), { n_fft = n_fft, hop = hop, pad_mode = "constant" })
    power = power + spectrum:abs():square() * (16 / n_fft ^ 2 / #channels)
  end
  -- A long signal has more frames than there is room for. Averaging them loses no click.
  local group = math.max(1, math.floor(power:size(2) / frames))
  power = power:unfold(2, group, group):mean(-1)
  return 10 * (power + 1e-30):log10(), hop * group
end

return data
