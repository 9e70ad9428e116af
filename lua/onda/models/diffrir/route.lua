--- A listener's way through a room: positions and facings at given times.
---@package
local check = require "onda.check"
local onda = require "onda"
local text = require "onda.text"

local Route = {}
Route.__index = Route

local WIDE = { dtype = "float64" }
local KEYS = { time = true, position = true, facing = true }
local TURN_SECONDS = 0.25 -- half the time that a walker takes to turn a corner

local function is_point(value)
  local ok, point = pcall(onda.tensor, value, WIDE)
  return ok and check.shape(point) == "[3]" and point:isfinite():all():item()
end

local function read_stop(stop, earlier, what)
  if type(stop) ~= "table" then
    check.fail("%s: expected an object with a time and a position", what)
  end
  stop = text.lower_keys(stop, what)
  for key in pairs(stop) do
    check.choose(what, "key", key, KEYS)
  end
  if type(stop.time) ~= "number" or stop.time - stop.time ~= 0 or earlier and stop.time <= earlier.time then
    check.fail("%s: time must be a number of seconds, later than the stop before", what)
  elseif not is_point(stop.position) or stop.facing ~= nil and not is_point(stop.facing) then
    check.fail("%s: position, and facing if given, must be [x, y, z]", what)
  elseif stop.facing and onda.norm(stop.facing):item() == 0 then
    check.fail("%s: facing cannot be zero", what)
  end
  return stop
end

-- The horizontal way from one stop to another, unless they coincide.
local function heading(from, to)
  local x, y = to and from and to.position[1] - from.position[1], to and from and to.position[2] - from.position[2]
  return x and (x ~= 0 or y ~= 0) and { x, y, 0 }
end

function Route.new(given, name)
  if type(given) ~= "table" or #given == 0 then
    check.fail("%s: expected a list of stops, each with a time and a position", name)
  end
  local route, facing_times, angles = { times = {}, positions = {} }, {}, {}
  local function face(time, facing)
    local azimuth, earlier = math.atan2(facing[2], facing[1]), angles[#angles]
    azimuth = earlier and earlier[1] + (azimuth - earlier[1] + math.pi) % (2 * math.pi) - math.pi or azimuth
    facing_times[#facing_times + 1] = time
    angles[#angles + 1] = { azimuth, math.atan2(facing[3], math.sqrt(facing[1] ^ 2 + facing[2] ^ 2)) }
  end
  local stops = {}
  for i, stop in ipairs(given) do
    stops[i] = read_stop(stop, stops[i - 1], ("%s: stop %d"):format(name, i))
    stops[i].position = onda.tensor(stops[i].position, WIDE):tolist()
    route.times[i], route.positions[i] = stops[i].time, stops[i].position
  end
  for i, stop in ipairs(stops) do
    local arriving, leaving = heading(stops[i - 1], stop), heading(stop, stops[i + 1])
    if stop.facing then
      face(stop.time, onda.tensor(stop.facing, WIDE):tolist())
    end
    if arriving and not stop.facing then
      face(stop.time - math.min(TURN_SECONDS, (stop.time - stops[i - 1].time) / 3), arriving)
    end
    if leaving and not stop.facing then
      face(stop.time + math.min(TURN_SECONDS, (stops[i + 1].time - stop.time) / 3), leaving)
    end
  end
  if #angles == 0 then
    face(0, { 1, 0, 0 })
  end
  route.facing_times, route.angles = facing_times, onda.tensor(angles, WIDE):t()
  return setmetatable(route, Route)
end

-- [N, 3] at the times [N].
function Route:position(seconds)
  return onda.interp(seconds, self.times, onda.tensor(self.positions, WIDE):t()):t()
end

-- The head's front, left and up axes at the times [N], as the columns of [N, 3, 3].
function Route:axes(seconds)
  local azimuth, elevation = onda.interp(seconds, self.facing_times, self.angles):chunk(2)
  local front = onda.spherical.direction(azimuth[1], elevation[1])
  local left = onda.spherical.direction(azimuth[1] + math.pi / 2, 0)
  return onda.stack({ front, left, front:cross(left) }, 3)
end

return Route
