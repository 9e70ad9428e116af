--- The speech transmission index by the indirect method of IEC 60268-16.
local bands = require "onda.acoustics.bands"
local check = require "onda.check"
local onda = require "onda"

local sti = {}

local MODULATIONS = { 0.63, 0.8, 1, 1.25, 1.6, 2, 2.5, 3.15, 4, 5, 6.3, 8, 10, 12.5 }

-- For male speech, in the octaves from 125 Hz to 8 kHz: each band's weight, and the redundancy of neighbours.
local WEIGHTS = { 0.085, 0.127, 0.230, 0.233, 0.309, 0.224, 0.173 }
local REDUNDANCIES = { 0.085, 0.078, 0.065, 0.011, 0.047, 0.095 }

--- How much of a modulation at each of 14 rates, from 0.63 to 12.5 Hz, survives in each octave from 125 Hz to 8 kHz.
---@param response Tensor [samples]
---@param sample_rate number
---@return Tensor? [7, 14], string? reason
---@usage onda.acoustics.modulation_transfer(onda.randn(9600) * onda.linspace(0, -7, 9600):exp(), 48000)
function sti.modulation_transfer(response, sample_rate)
  local octaves = bands.bands("octave", check.positive("sti", "sample_rate", sample_rate), 125, 8000)
  if check.tensor("sti", "response", response):dim() ~= 1 then
    check.fail("sti: the response must have shape [samples], but has %s", check.shape(response))
  elseif not (response:any():item() and response:isfinite():all():item()) then
    return nil, "the response is silent, or holds NaN or infinity"
  elseif #octaves < #WEIGHTS then
    return nil, ("needs the 8 kHz octave, which a sample rate of %g Hz does not hold"):format(sample_rate)
  end
  local energy = bands.split(response:double():pad { 0, math.ceil(sample_rate / 10) }, sample_rate, octaves):square()
  local seconds = onda.arange(energy:size(2), { dtype = "float64" }) / sample_rate
  local angles = seconds:unsqueeze(2) * MODULATIONS * (2 * math.pi)
  return onda.complex(energy:matmul(angles:cos()), energy:matmul(angles:sin())):abs() / energy:sum(2, true)
end

--- The speech transmission index, from 0 to 1, for male speech, with no correction for level, masking or noise.
---@param response Tensor [samples]
---@param sample_rate number
---@return number?, string? reason
---@usage onda.acoustics.sti(onda.randn(9600) * onda.linspace(0, -7, 9600):exp(), 48000)
function sti.sti(response, sample_rate)
  local transfer, reason = sti.modulation_transfer(response, sample_rate)
  if not transfer then
    return nil, reason
  end
  local signal_to_noise = (10 * (transfer / (1 - transfer):clamp(1e-12)):log10()):clamp(-15, 15)
  local indices = ((signal_to_noise + 15) / 30):mean(2)
  local shared = (indices[{ { 1, -2 } }] * indices[{ { 2, -1 } }]):sqrt()
  return math.min((indices:dot(WEIGHTS) - shared:dot(REDUNDANCIES)):item(), 1)
end

return sti
