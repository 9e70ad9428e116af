--- What surfaces and air do to sound, in octaves from 125 Hz to 16 kHz.
---@private
local check = require "onda.check"
local onda = require "onda"
local values = require "onda.internal.values"

local materials = {}

materials.OCTAVES = { 125, 250, 500, 1000, 2000, 4000, 8000, 16000 }

local SCATTERING = 0.1 -- where a material gives none
local SMOOTH, UNEVEN = 0.05, { 0.1, 0.15, 0.2, 0.25, 0.3 }

-- Absorption as the handbooks of room acoustics list it. Scattering is our estimate from each one's roughness.
materials.COMMON = {
  concrete = { absorption = { 0.01, 0.01, 0.02, 0.02, 0.02, 0.03 }, scattering = SMOOTH },
  brick = { absorption = { 0.03, 0.03, 0.03, 0.04, 0.05, 0.07 }, scattering = UNEVEN },
  plaster = { absorption = { 0.14, 0.1, 0.06, 0.05, 0.04, 0.03 }, scattering = SCATTERING },
  plasterboard = { absorption = { 0.29, 0.1, 0.05, 0.04, 0.07, 0.09 }, scattering = SCATTERING },
  glass = { absorption = { 0.35, 0.25, 0.18, 0.12, 0.07, 0.04 }, scattering = SMOOTH },
  wood_floor = { absorption = { 0.15, 0.11, 0.1, 0.07, 0.06, 0.07 }, scattering = SCATTERING },
  wood_panel = { absorption = { 0.28, 0.22, 0.17, 0.09, 0.1, 0.11 }, scattering = UNEVEN },
  carpet = { absorption = { 0.02, 0.06, 0.14, 0.37, 0.6, 0.65 }, scattering = SCATTERING },
  curtain = { absorption = { 0.14, 0.35, 0.55, 0.72, 0.7, 0.65 }, scattering = UNEVEN },
  acoustic_tile = { absorption = { 0.5, 0.7, 0.6, 0.7, 0.7, 0.5 }, scattering = SCATTERING },
  seats = { absorption = { 0.49, 0.66, 0.8, 0.88, 0.82, 0.7 }, scattering = { 0.3, 0.4, 0.5, 0.6, 0.7 } },
  audience = { absorption = { 0.6, 0.74, 0.88, 0.96, 0.93, 0.85 }, scattering = { 0.3, 0.5, 0.6, 0.6, 0.7 } },
}

-- [octaves] from a number, or from a list whose last value goes on upwards.
function materials.by_octave(shares)
  shares = values.tensor(shares):flatten()
  return shares[onda.arange(#materials.OCTAVES):clamp(1, #shares)]
end

local function refuse_lacking(room, lacking)
  local names = check.keys(lacking)
  names = names[13] and table.concat(names, ", ", 1, 12) .. " ..." or table.concat(names, ", ")
  check.fail("%s: no material gives the absorption of %s: name each under \"materials\", or give a \"default\" "
    .. "such as \"plaster\"", room.name, names)
end

-- Each surface's kind of material [surfaces], from 1; and for each kind [kinds, octaves] the share of energy that it
-- reflects, and the share of that which it scatters. Gradients reach the tensors that the room was given. Where every
-- coefficient is one number, both have one column in place of the octaves.
function materials.of(room)
  local given, kinds, known = room.live.materials or room.materials, {}, {}
  local absorption, scattering, lacking, none, flat = {}, {}, {}, {}, true
  for i, surface in ipairs(room.surfaces) do
    local own, group = given[surface.name] or none, given[surface.group] or none
    local function find(key) return own[key] or group[key] or (given.default or none)[key] end
    known[group] = known[group] or {}
    if not find "absorption" then
      lacking[("%q"):format(surface.group or surface.name)] = true
    elseif not known[group][own] then
      known[group][own] = #absorption + 1
      absorption[#absorption + 1] = values.tensor(find "absorption"):flatten()
      scattering[#absorption] = values.tensor(find "scattering" or SCATTERING):flatten()
      flat = flat and #absorption[#absorption] == 1 and #scattering[#absorption] == 1
    end
    kinds[i] = known[group][own]
  end
  if next(lacking) then
    refuse_lacking(room, lacking)
  end
  for i = 1, flat and 0 or #absorption do
    absorption[i], scattering[i] = materials.by_octave(absorption[i]), materials.by_octave(scattering[i])
  end
  return onda.tensor(kinds, "int64"), 1 - onda.stack(absorption), onda.stack(scattering)
end

-- The natural log of the energy that air takes in a metre, at each frequency and at sea level (ISO 9613-1).
function materials.air(hertz, celsius, humidity)
  local kelvin, e = (onda.is_tensor(celsius) and celsius:double() or celsius) + 273.15, math.exp(1)
  local warmth, square = kelvin / 293.15, values.tensor(hertz):square()
  humidity = onda.is_tensor(humidity) and humidity:double() or humidity
  local vapour = humidity * 10 ^ (4.6151 - 6.8346 * (273.16 / kelvin) ^ 1.261) -- per cent of the molecules
  local oxygen = 24 + 4.04e4 * vapour * (0.02 + vapour) / (0.391 + vapour)
  local nitrogen = warmth ^ -0.5 * (9 + 280 * vapour * e ^ (-4.17 * (warmth ^ (-1 / 3) - 1)))
  local function relaxation(strength, frequency)
    return 2 * warmth ^ -2.5 * strength * frequency / (frequency ^ 2 + square)
  end
  return square * (3.68e-11 * warmth ^ 0.5 + relaxation(0.01275 * e ^ (-2239.1 / kelvin), oxygen)
    + relaxation(0.1068 * e ^ (-3352 / kelvin), nitrogen))
end

-- `materials.air` as a function of frequency alone, for an option `air`: nil, true, false, or a table.
function materials.air_of(caller, given)
  if given == false then
    return function(hertz) return onda.zeros_like(values.tensor(hertz)) end
  end
  local air = given ~= true and given or {}
  local plain = check.options(caller .. ": air", values.plain(air), { temperature = 20, humidity = 50 })
  if not (math.abs(plain.temperature - 15) <= 35 and math.abs(plain.humidity - 50) <= 50) then
    check.fail("%s: air: the temperature must be from -20 to 50 degrees Celsius, and the humidity from 0 to 100",
      caller)
  end
  return function(hertz)
    return materials.air(hertz, air.temperature or plain.temperature, air.humidity or plain.humidity)
  end
end

return materials
