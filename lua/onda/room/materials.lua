--- What surfaces and air do to sound, in octaves from 125 Hz to 16 kHz.
---@private
local check = require "onda.check"
local onda = require "onda"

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

local function by_octave(shares)
  local row = {}
  for band = 1, #materials.OCTAVES do
    row[band] = type(shares) == "table" and shares[math.min(band, #shares)] or shares
  end
  return row
end

-- [surfaces, 2, octaves]: the share of energy that each surface reflects, and the share of that which it scatters.
function materials.of(room)
  local absorption, scattering, lacking, given = {}, {}, {}, room.materials
  for i, surface in ipairs(room.surfaces) do
    local function find(key)
      return (given[surface.name] or {})[key] or (given[surface.group] or {})[key] or (given.default or {})[key]
    end
    lacking[("%q"):format(surface.group or surface.name)] = not find "absorption" or nil
    absorption[i], scattering[i] = by_octave(find "absorption"), by_octave(find "scattering" or SCATTERING)
  end
  if next(lacking) then
    local names = check.keys(lacking)
    names = names[13] and table.concat(names, ", ", 1, 12) .. " ..." or table.concat(names, ", ")
    check.fail("%s: no material gives the absorption of %s: name each under \"materials\", or give a \"default\" "
      .. "such as \"plaster\"", room.name, names)
  end
  return onda.stack({ 1 - onda.tensor(absorption, "float64"), onda.tensor(scattering, "float64") }, 2)
end

-- The natural log of the energy that air takes in a metre, at each frequency and at sea level (ISO 9613-1).
function materials.air(hertz, celsius, humidity)
  local kelvin = celsius + 273.15
  local warmth, square = kelvin / 293.15, onda.tensor(hertz, "float64"):square()
  local vapour = humidity * 10 ^ (4.6151 - 6.8346 * (273.16 / kelvin) ^ 1.261) -- per cent of the molecules
  local oxygen = 24 + 4.04e4 * vapour * (0.02 + vapour) / (0.391 + vapour)
  local nitrogen = warmth ^ -0.5 * (9 + 280 * vapour * math.exp(-4.17 * (warmth ^ (-1 / 3) - 1)))
  local relaxation = 0.01275 * math.exp(-2239.1 / kelvin) / (oxygen + square / oxygen)
    + 0.1068 * math.exp(-3352 / kelvin) / (nitrogen + square / nitrogen)
  return 2 * square * (1.84e-11 * warmth ^ 0.5 + warmth ^ -2.5 * relaxation)
end

return materials
