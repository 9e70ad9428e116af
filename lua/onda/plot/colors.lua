--- Colours, chosen in Ottosson's Oklab space, where equal steps look equal.
---@private
local colors = {}

local function linear_rgb(lightness, chroma, hue)
  local a, b = chroma * math.cos(math.rad(hue)), chroma * math.sin(math.rad(hue))
  local long = (lightness + 0.3963378 * a + 0.2158038 * b) ^ 3
  local medium = (lightness - 0.1055613 * a - 0.0638542 * b) ^ 3
  local short = (lightness - 0.0894842 * a - 1.2914855 * b) ^ 3
  return 4.0767417 * long - 3.3077116 * medium + 0.2309699 * short,
    -1.2684380 * long + 2.6097574 * medium - 0.3413194 * short,
    -0.0041961 * long - 0.7034186 * medium + 1.7076147 * short
end

-- sRGB, with as much of the chroma as a screen can show.
local function color(lightness, chroma, hue)
  local parts = { linear_rgb(lightness, chroma, hue) }
  if chroma > 0 and (math.min(unpack(parts)) < 0 or math.max(unpack(parts)) > 1) then
    return color(lightness, chroma - 0.001, hue)
  end
  for i, part in ipairs(parts) do
    parts[i] = part <= 0.0031308 and 12.92 * part or 1.055 * part ^ (1 / 2.4) - 0.055
  end
  return parts
end

-- The colour map, for a level from 0 to 1: lightness rises evenly while the hue turns from violet to yellow.
function colors.shade(level)
  return color(0.24 + 0.7 * level, 0.085 + 0.085 * level ^ 2, 305 - 200 * level)
end

-- The colour of the nth curve. Neighbours differ in lightness as well as hue, for readers who confuse hues.
function colors.series(n)
  local choices = { { 0.52, 255 }, { 0.7, 55 }, { 0.62, 155 }, { 0.52, 20 }, { 0.64, 310 }, { 0.74, 210 },
    { 0.42, 80 }, { 0.76, 355 } }
  local lightness, hue = unpack(choices[(n - 1) % #choices + 1])
  return color(lightness, 0.16, hue)
end

local palette

-- A function from a value to 0xAARRGGBB, on the colour map from range[1] to range[2]. NaN is 0, which is blank.
function colors.scale(range)
  if not palette then
    palette = {}
    for i = 0, 255 do
      palette[i] = 255
      for _, part in ipairs(colors.shade(i / 255)) do
        palette[i] = palette[i] * 256 + math.floor(part * 255 + 0.5)
      end
    end
  end
  local least, gain = range[1], 256 / (range[2] - range[1])
  return function(value)
    return value == value and palette[math.floor(math.max(math.min((value - least) * gain, 255), 0))] or 0
  end
end

return colors
