--- Looking at primitives: a frame's list, a pattern, and the field with each one's share.
---@package
local Primitives = require "onda.body.primitives"
local check = require "onda.check"
local onda = require "onda"
local picture = require "onda.body.picture"
local skeleton = require "onda.body.skeleton"

local RATE, SIZE, HOP = skeleton.SAMPLE_RATE, Primitives.SIZE, Primitives.HOP
local PER_METRE = RATE / skeleton.SPEED_OF_SOUND
local NEARBY = 4 -- frames on each side of a moment that count as part of it
local RANGE = 30 -- decibels

-- What each primitive radiates in each frame, summed over directions and bins: [count, frames].
local function powers(self)
  local orders = onda.spherical.orders(math.sqrt(self.coefficients:size(2)) - 1)
  local by_channel = self.coefficients:detach():t():abs():square():sum(4)
  return (by_channel / (2 * orders:unsqueeze(2) + 1)):sum(2) * (self.weights * self.levels):detach():square()
end

-- The frames around a time, by default the loudest; the middle one among them; and that time.
local function moment(self, caller, seconds)
  local frames = self.weights:size(2)
  if seconds and not (type(seconds) == "number" and seconds >= 0 and seconds <= self.length / RATE) then
    check.fail("%s: the time must be from 0 to %.3f s, got %s", caller, self.length / RATE, tostring(seconds))
  end
  seconds = seconds or math.max((powers(self):sum(1):argmax():item() - 1) * HOP + self.first, 0) / RATE
  local middle = math.min(math.max(math.floor((seconds * RATE - self.first) / HOP + 1.5), 1), frames)
  local first = math.max(middle - NEARBY, 1)
  local part = self:map(function(x, _, dim)
    return x:detach():narrow(dim, first, math.min(middle + NEARBY, frames) - first + 1)
  end)
  part.first = self.first + (first - 1) * HOP
  return part, middle - first + 1, seconds
end

local Listing = {}

function Listing:__tostring()
  local row = "%2s  %-14s  %6s  %6s  %6s  %6s  %5s"
  local lines = { ("At %.3f s:"):format(self.time), row:format("", "name", "x", "y", "z", "weight", "share") }
  for i, one in ipairs(self) do
    local x, y, z = unpack(one.position)
    lines[i + 2] = ("%2d  %-14s  %6.2f  %6.2f  %6.2f  %6.2f  %4.0f%%"):format(i, one.name, x, y, z, one.weight,
      100 * one.share)
  end
  return table.concat(lines, "\n")
end

--- Each primitive's `name`, `position`, `weight`, and `share` of the radiated power, at one moment. It prints as a
--- table.
---@param seconds? number by default the loudest moment
---@return table[]
---@usage onda.body.primitive(onda.randn(4800)):frame(0.05)
function Primitives:frame(seconds)
  local part, middle, time = moment(self, "frame", seconds)
  local power, listing = powers(part):sum(2), setmetatable({ time = time }, Listing)
  for i, share in ipairs((power / power:sum():clamp(1e-30)):tolist()) do
    listing[i] = { name = self.names[i], position = part.positions[{ i, middle }]:tolist(),
      weight = part.weights[{ i, middle }]:item(), share = share }
  end
  return listing
end

local function spectra_at(self, points, bins)
  local _, k = self:grid()
  return onda.spherical.radiate(self.coefficients:narrow(3, 1, bins), self:offsets(points:unsqueeze(2)), k:resize(bins),
    { weights = self.weights * self.levels, reference = Primitives.REFERENCE })
end

local function bins_under(self, hertz)
  return math.max(math.min(math.ceil(hertz * SIZE / RATE), self.coefficients:size(3)), 1)
end

--- A polar plot of each primitive's level 2 m away in the horizontal plane, where +x is at the top, in decibels under
--- the loudest. Use `solo` for one.
---@param options? table `time`, by default the loudest moment; `highest`, in hertz
---@return Figure
---@usage onda.body.primitive(onda.randn(4800), { pattern = "cardioid" }):plot_directivity()
function Primitives:plot_directivity(options)
  options = check.options("plot_directivity", options, { time = false, highest = RATE / 2 })
  local part, middle, time = moment(self, "plot_directivity", options.time)
  local angle, curves, peak = onda.linspace(0, 2 * math.pi, 181), {}, -math.huge
  for i, name in ipairs(self.names) do
    local points = 2 * onda.spherical.direction(angle, 0) + part.positions[{ i, middle }]
    local power = spectra_at(part:solo(i), points, bins_under(self, options.highest)):abs():square():sum { 2, 3 }
    curves[i] = { angle = angle, value = 10 * (power + 1e-30):log10(), label = name }
    peak = math.max(peak, curves[i].value:max():item())
  end
  for _, curve in ipairs(curves) do
    curve.value = (curve.value - peak):clamp(-RANGE)
  end
  return onda.plot.polar(curves, { range = { -RANGE, 0 }, label = "Level (dB)",
    title = ("Directivity at %.3f s"):format(time) })
end

--- For pictures: a function from a time in seconds to the pressure at many points, and to the power around that time.
---@param points Tensor [count, 3]
---@param highest? number the highest frequency, 1500 Hz by default
---@return fun(seconds: number): Tensor, Tensor
---@usage onda.body.primitive(onda.randn(4800)):sampler(onda.randn(2, 3))(0.05)
function Primitives:sampler(points, highest)
  local bins = bins_under(self, highest or 1500)
  local edge = onda.linspace(4, 0, bins):clamp(0, 1):unsqueeze(2) -- a soft end of the band, which rings less
  local function sample(some, part, seconds)
    local middles, k = part:grid()
    local spectra, since = spectra_at(part, some, bins) * edge, seconds * RATE - middles
    local travel = (some:unsqueeze(2) - part.positions:mean(1)):norm { dim = 3 } * PER_METRE
    local turns = onda.polar(1 / SIZE, k:resize(bins):unsqueeze(2) * ((since + SIZE / 2) / PER_METRE
      - Primitives.REFERENCE))
    -- A frame repeats after its length, so it counts only where it has just arrived.
    return ((spectra * turns):real():sum(2) * (since - travel):abs():lt(SIZE / 2)):sum(2),
      spectra:abs():square():sum(2):mean(2) * (2 / (SIZE * 192))
  end
  return function(seconds)
    -- What is heard now within 3.5 m left its source up to 10 ms ago.
    local part = moment(self, "sampler", math.min(math.max(seconds - 2 * HOP / RATE, 0), self.length / RATE))
    local pressures, levels = {}, {}
    for i, some in ipairs { points:split(math.max(512, math.ceil(#points / 1000))) } do
      pressures[i], levels[i] = sample(some, part, seconds)
    end
    return onda.cat(pressures), onda.cat(levels)
  end
end

--- Marks for a picture: each primitive, named where it has a share of the power.
---@package
function Primitives:marks(seconds, axes)
  local marks = {}
  for i, one in ipairs(self:frame(math.min(seconds, self.length / RATE))) do
    marks[i] = { x = one.position[axes[1]], y = one.position[axes[2]],
      label = one.share >= 0.02 and ("%s %.0f%%"):format(one.name, 100 * one.share) or nil }
  end
  return marks
end

--- The field on a plane through the loudest primitive, with each one's share of the power. Use `solo` for one's field.
---@param options? table `time`, `plane`, `show`, `extent`, `cells` and `highest`, as for `onda.body.draw`
---@return Figure
---@usage onda.body.primitive(onda.randn(4800), { pattern = "dipole" }):draw { plane = "xy", cells = 8 }
function Primitives:draw(options)
  local view = picture.read_view("draw", options, { time = false })
  local part, middle, time = moment(self, "draw", view.time)
  local places = part.positions:select(2, middle)
  view.centre = places:mean(1):tolist()
  return picture.still(view, self, time, places[powers(part):sum(2):argmax():item()], time)
end

function Primitives:__tostring()
  return ("%d primitive%s of order %d over %.2f s: %s"):format(#self.names, #self.names == 1 and "" or "s",
    math.sqrt(self.coefficients:size(-3)) - 1, self.length / RATE, table.concat(self.names, ", "))
end

return Primitives
