--- Room-acoustic parameters of impulse responses (ISO 3382-1, IEC 60268-16), and measuring them with sweeps.
local bands = require "onda.acoustics.bands"
local check = require "onda.check"
local decay = require "onda.acoustics.decay"
local sti = require "onda.acoustics.sti"
local sweep = require "onda.acoustics.sweep"

local acoustics = {
  bands = bands.bands,
  split = bands.split,
  sti = sti.sti,
  modulation_transfer = sti.modulation_transfer,
  sweep = sweep.sweep,
  deconvolve = sweep.deconvolve,
}

--- The keys of a set of parameters, in the order that tables show them.
acoustics.PARAMETERS = { "edt", "t20", "t30", "c50", "c80", "d50", "drr" }

local TIMES = { edt = { 0, 10 }, t20 = { 5, 25 }, t30 = { 5, 35 } }
local DIRECT_SECONDS = 0.0025

-- A band filter rings for about 4.4 / bandwidth seconds, so a decay must be well longer to be the room's.
local LEAST_BANDWIDTH_TIME = 8

--- The first sample whose size reaches a share of the peak.
---@param response Tensor [samples]
---@param share? number 0.1, which is the 20 dB of ISO 3382
---@return integer index
---@usage onda.acoustics.onset(onda.tensor { 0, 0.01, 0.3, 1, 0.2 })
function acoustics.onset(response, share)
  local size = check.tensor("onset", "response", response):detach():abs()
  return size:ge(size:max() * (share or 0.1)):argmax():item()
end

---@class Parameters
---@field edt number? early decay time, in seconds
---@field t20 number? seconds
---@field t30 number? seconds
---@field c50 number? decibels
---@field c80 number? decibels
---@field d50 number? from 0 to 1
---@field drr number? the direct-to-reverberant ratio, in decibels
---@field missing table<string, string>? the reason for each value that is left out

local function leave_out(values, key, reason)
  values.missing = values.missing or {}
  values.missing[key] = reason
end

-- `early` holds the energy before each limit. Cutting there before filtering keeps the filter's ringing on its side.
local function parameters(filtered, early, rate, bandwidth)
  local values, measured = {}, decay.measure(filtered:square(), rate, bandwidth)
  if not measured then
    for _, key in ipairs(acoustics.PARAMETERS) do
      leave_out(values, key, "no decay stands out from the noise")
    end
    return values
  end
  for key, span in pairs(TIMES) do
    local seconds, reason = decay.time(measured, span[1], span[2])
    if seconds and seconds * bandwidth < LEAST_BANDWIDTH_TIME then
      seconds, reason = nil, "the decay is too short for a band this narrow"
    end
    values[key] = seconds or leave_out(values, key, reason)
  end
  local total = measured.curve[1]:item()
  for key, part in pairs(early) do
    local late = total - part.energy
    if measured.range < 20 then
      leave_out(values, key,
        ("needs 20 dB of decay above the noise or the end, but there are %d"):format(measured.range))
    elseif part.samples >= #measured.curve or late <= 1e-9 * total then
      leave_out(values, key, ("nothing above the noise comes after %.3g ms"):format(1000 * part.samples / rate))
    else
      values[key] = 10 * math.log10(part.energy / late)
    end
  end
  values.d50 = values.c50 and 1 / (1 + 10 ^ (-values.c50 / 10)) or leave_out(values, "d50", values.missing.c50)
  return values
end

-- The response from its onset to its last non-zero sample, and the onset's index.
local function trim(response)
  if check.tensor("analyze", "response", response):dim() ~= 1 or #response == 0 then
    check.fail("analyze: the response must have shape [samples], but has %s", check.shape(response))
  elseif not response:isfinite():all():item() then
    check.fail "analyze: the response holds NaN or infinity"
  elseif not response:any():item() then
    check.fail "analyze: the response is silent"
  end
  local onset = acoustics.onset(response)
  return response:detach():double()[{ { onset, -response:flip(1):ne(0):argmax():item() } }], onset
end

---@class Analysis
---@field onset number seconds before the direct sound
---@field sti number?
---@field broadband Parameters
---@field bands Parameters[] each with `hz`, its nominal centre
---@field missing table<string, string>?

--- EDT, T20, T30, C50, C80, D50, direct-to-reverberant ratio and STI. A value that the signal cannot support is left
--- out, with the reason under `missing`.
---@param response Tensor [samples]
---@param options? { sample_rate: number, bands: "octave"|"third"|Band[], sti: boolean } 48000, "octave" and true
---@return Analysis
---@usage local response = onda.randn(24000) * onda.linspace(0, -9, 24000):exp()
--- return onda.acoustics.analyze(response, { sample_rate = 48000 }).broadband
function acoustics.analyze(response, options)
  options = check.options("analyze", options, { sample_rate = 48000, bands = false, sti = true })
  local rate = check.positive("analyze", "sample_rate", options.sample_rate)
  local list = type(options.bands) == "table" and options.bands or bands.bands(options.bands or "octave", rate)
  local x, onset = trim(response)
  local peak = x:resize(math.ceil(rate * DIRECT_SECONDS)):abs():argmax():item()
  local limits = { c50 = 0.05 * rate, c80 = 0.08 * rate, drr = peak + DIRECT_SECONDS * rate }

  local function analyze_band(band)
    local function filter(samples, ringing)
      return band and bands.split(samples:resize(#samples + ringing), rate, { band })[1] or samples
    end
    local bandwidth, early = band and band.high - band.low or rate / 2, {}
    for key, limit in pairs(limits) do
      local samples = math.floor(limit + 0.5)
      local part = filter(x:resize(samples), math.ceil(5 * rate / bandwidth))
      early[key] = { samples = samples, energy = part:square():sum():item() }
    end
    local values = parameters(filter(x, 0), early, rate, bandwidth)
    values.hz = band and band.hz
    return values
  end

  local analysis = { onset = (onset - 1) / rate, broadband = analyze_band(nil), bands = {} }
  for i, band in ipairs(list) do
    analysis.bands[i] = analyze_band(band)
  end
  if options.sti then
    local index, reason = nil, "needs 20 dB of decay above the noise or the end"
    if analysis.broadband.edt or #x < 0.01 * rate or analysis.broadband.drr then
      index, reason = sti.sti(x, rate)
    end
    analysis.sti = index or leave_out(analysis, "sti", reason)
  end
  return analysis
end

return acoustics
