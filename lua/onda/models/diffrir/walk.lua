--- Sound for a moving listener, in three parts that change at different speeds.
---
--- The direct sound and the strongest first reflections each get a delay that changes with every sample, so they have
--- their true Doppler shift, and ears that follow the head. The other paths are rendered at stops a short way apart,
--- and the late field at fewer still; both fade smoothly from stop to stop.
---@package
local Route = require "onda.models.diffrir.route"
local check = require "onda.check"
local onda = require "onda"
local specular = require "onda.models.diffrir.specular"

local signal, spatial = onda.signal, onda.spatial

local FOLLOWED = 7 -- paths with a delay of their own
local STOP_METRES, STOP_RADIANS, LEAST_STOP_SECONDS = 0.4, 0.6, 0.3
local STOPS_PER_LATE = 8
local FRAME_SECONDS = 0.02 -- between updates of the ears

-- Filters x [samples] with filters [F, channels, taps] that hold at every `hop` samples, fading between them.
local function filter_varying(x, filters, hop, fade, length)
  local frames = x:pad { hop, #filters * hop - #x }:unfold(1, 2 * hop, hop) * signal.window(fade, 2 * hop)
  local starts = onda.arange(-1, #filters - 2) * hop
  return signal.overlap_add(signal.fftconvolve(frames:unsqueeze(2), filters):transpose(1, 2), starts, length)
end

-- Times `hop` samples apart that cover the samples.
local function grid(samples, hop, rate)
  return onda.arange(0, math.ceil(samples / hop), 1, "float64") * (hop / rate)
end

-- A weighted mean over neighbouring rows, which rounds off corners and the steps between measured directions.
local function smooth(x, passes)
  for _ = 1, passes do
    x = onda.cat { x[{ { 1, 1 } }], x, x[{ { -1, -1 } }] }
    x = x[{ { 1, -2 } }] + x[{ { 2, -1 } }]
    x = (x[{ { 1, -2 } }] + x[{ { 2, -1 } }]) / 4
  end
  return x
end

-- Samples between stops: few enough that the listener neither goes nor turns far.
local function choose_hop(walk, samples)
  local function fastest(x) return x:diff(1):norm { dim = 2 }:max():item() / walk.frame_hop end
  local hop = math.min(STOP_METRES / fastest(walk.positions), STOP_RADIANS / fastest(walk.axes:select(3, 1)), samples)
  return math.ceil(math.max(hop, LEAST_STOP_SECONDS * walk.rate))
end

local function visit_stops(walk, seconds, source)
  local stops, axes = {}, walk.route:axes(seconds)
  for i, paths in ipairs(walk.scene:trace(walk.route:position(seconds), source)) do
    local view = walk.scene:view(paths)
    stops[i] = { paths = paths, view = view, arrivals = walk.model:arrivals(view), axes = axes[i] }
  end
  return stops
end

-- The strongest paths of order 0 and 1, each with its image source and its number among the paths at each stop.
local function choose_followed(stops)
  local by_route, list = {}, {}
  for i, stop in ipairs(stops) do
    local paths = stop.paths
    for _, index in ipairs(paths.bounces:sum(2):le(1):nonzero():flatten():tolist()) do
      local name = table.concat(paths:surfaces(index), "\0")
      if not by_route[name] then
        by_route[name] = { image = paths.arrival[index] * paths.length[index] + paths.listener, at = {}, energy = 0 }
        list[#list + 1] = by_route[name]
      end
      local path = by_route[name]
      path.at[i], path.energy = index, path.energy + (2 * stop.arrivals.log_spectra[index]:real()):exp():sum():item()
    end
  end
  table.sort(list, function(a, b) return a.energy > b.energy end)
  return { unpack(list, 1, math.min(#list, FOLLOWED)) }
end

-- A followed path's filter at each stop, for 1 m and with no fraction of a sample, and what its delay adds to distance.
local function path_filters(walk, stops, path)
  local filters, extra, seen = {}, 0, 0
  for i, stop in ipairs(stops) do
    local index, arrivals = path.at[i], stop.arrivals
    filters[i] = onda.zeros(1, #arrivals.window)
    if index then
      local logs, metres = arrivals.log_spectra[{ { index, index } }], stop.paths.length[index]:item()
      local delay = arrivals.delays[index]:item()
      local fraction = arrivals.fractions and arrivals.fractions[index]:item() or 0
      local advance = onda.complex(math.log(metres), onda.linspace(0, math.pi * fraction, logs:size(2)))
      local gain = walk.gain and walk.gain[math.min(delay + 1, #walk.gain)] or 1
      filters[i] = spatial.filters(logs + advance, arrivals.window) * gain
      extra, seen = extra + delay + fraction - metres * walk.model.samples_per_metre, seen + 1
    end
  end
  return onda.stack(filters), extra / seen
end

local function follow(walk, stops, path)
  local filters, extra = path_filters(walk, stops, path)
  local offsets = path.image - walk.positions
  local metres = offsets:norm { dim = 2 }:clamp(1e-3)
  local farthest = math.ceil(metres:max():item() * walk.model.samples_per_metre + extra)
  local line = filter_varying(walk.sound, filters, walk.hop, "hann", #walk.sound + filters:size(3))[1]

  local hop = walk.frame_hop
  local frames = math.min(math.ceil((#line + farthest) / hop) + 1, #metres)
  local ramp = onda.arange(0, hop - 1, 1, "float64") / hop
  local delays = (metres * walk.model.samples_per_metre + extra):resize(frames):unsqueeze(2)
  line = signal.warp(line, (delays[{ { 1, -2 } }] + delays:diff(1) * ramp):flatten())

  local directions = offsets:unsqueeze(2):matmul(walk.axes):squeeze(2) / metres:unsqueeze(2)
  local spreading = metres:float():resize(frames):reshape(-1, 1, 1)
  local ears = walk.encoder.filters(directions:float():narrow(1, 1, frames)) / spreading
  return filter_varying(line, smooth(ears, 2), hop, "bartlett", walk.length)
end

local function other_paths(walk, stops, followed)
  local responses, span = {}, 1
  for _, stop in ipairs(stops) do
    span = math.max(span, specular.span(stop.arrivals, walk.model.length) + walk.ear_taps)
  end
  for i, stop in ipairs(stops) do
    local kept, arrivals = onda.ones({ stop.paths.count }, "bool"), stop.arrivals
    for _, path in ipairs(followed) do
      if path.at[i] then
        kept[path.at[i]] = false
      end
    end
    local rest = { log_spectra = arrivals.log_spectra[kept], delays = arrivals.delays[kept], window = arrivals.window }
    responses[i] = spatial.encode(walk.encoder, rest, stop.paths.arrival[kept]:matmul(stop.axes), span)
  end
  responses = onda.stack(responses) * (walk.gain and walk.gain:resize(span) or 1)
  return filter_varying(walk.sound, responses, walk.hop, "hann", walk.length)
end

local function late_field(walk, stops, dry)
  local responses, every = {}, math.min(STOPS_PER_LATE, #stops - 1)
  for i = 1, #stops + every - 1, every do
    responses[#responses + 1] = walk.encoder.diffuse(walk.model:late(stops[math.min(i, #stops)].view), walk.rate)
  end
  return filter_varying(dry, onda.stack(responses), walk.hop * every, "hann", #dry + walk.model.length - 1)
end

return function(scene, dry, stops_given, encoder, source)
  if check.tensor("walk", "dry", dry):dim() ~= 1 or #dry == 0 then
    check.fail("walk: the dry sound must be [samples], but has shape %s", check.shape(dry))
  end
  local model, colour = scene.model, scene.model:colour()
  local route = getmetatable(stops_given) == Route and stops_given or Route.new(stops_given, "walk: route")
  for i, position in ipairs(route.positions) do
    scene.room:check_inside(position, "stop " .. i .. " of the route")
  end
  local walk = { scene = scene, model = model, route = route, encoder = encoder, rate = model.rate, gain = colour.gain }
  dry = dry:float()
  walk.sound = colour.response and signal.fftconvolve(dry, colour.response) or dry
  walk.length = colour.lead + #dry + model.length - 1
  walk.ear_taps = encoder.filters(onda.eye(1, 3)):size(3)
  walk.frame_hop = math.ceil(FRAME_SECONDS * walk.rate)
  local frame_seconds = grid(walk.length, walk.frame_hop, walk.rate)
  walk.positions, walk.axes = smooth(route:position(frame_seconds), 8), route:axes(frame_seconds)
  walk.hop = choose_hop(walk, #walk.sound)

  local stops = visit_stops(walk, grid(#walk.sound, walk.hop, walk.rate), source)
  local followed = choose_followed(stops)
  local early = other_paths(walk, stops, followed)
  for _, path in ipairs(followed) do
    early = early + follow(walk, stops, path)
  end
  return early[{ {}, { colour.lead + 1, -1 } }] + late_field(walk, stops, dry)
end
