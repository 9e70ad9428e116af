--- From a model to the field around a body, and to what a listener in it hears.
---@package
local check = require "onda.check"
local onda = require "onda"
local skeleton = require "onda.body.skeleton"
local stage = require "onda.body.stage"

local render = {}

--- A function that gives the dome's signals, or a network with a method `primitives(take, first, frames)`.
---@alias BodyModel fun(headset: Tensor, pose: Tensor, positions: Tensor): Tensor|PrimitiveNetwork

local function has_primitives(model)
  return type(model) == "table" and model.primitives ~= nil
end

local FRAME, RATE, SECOND = skeleton.FRAME, skeleton.SAMPLE_RATE, skeleton.FRAME_RATE
local EARLY = 768 -- samples before a piece at which it may already be heard
local TAIL = 9600 -- samples for which a piece is followed after its end: 0.1 s of ringing, and 34 m of travel

--- The first frame and the number of frames that `start` and `seconds` cover.
function render.span(caller, take, options)
  local first = math.floor(options.start * SECOND + 1e-6) + 1
  if not (first >= 1 and first <= take.frames) or options.seconds and options.seconds <= 0 then
    check.fail("%s: the start must lie within the take's %.2f s, and the seconds be over 0", caller,
      take.frames / SECOND)
  end
  return first, math.min(take.frames - first + 1,
    options.seconds and math.ceil(options.seconds * SECOND - 1e-6) or math.huge)
end

--- The field during some frames of a take: a model's signals at every microphone of the dome, encoded (eq. 11).
--- Its coefficients take 62 MB a second. A model of primitives gives those.
---@param model BodyModel
---@param take Take
---@param first integer
---@param frames integer
---@param dome? Tensor [microphones, 3]; by default the simulated stage's
---@return Field|Primitives
---@usage onda.body.simulate("stage", { takes = 1, test_takes = 1, seconds = 1, microphones = 1, quiet = true })
--- return onda.body.field(onda.body.warp_only, onda.body.open("stage", "test"):take(1), 1, 2)
function render.field(model, take, first, frames, dome)
  if has_primitives(model) then
    return model:primitives(take, first, frames)
  end
  dome = dome or stage.dome()
  -- A frame more at each end gives the warps and the filters what they reach for.
  local signals = onda.no_grad(model, take:headset(first - 1, frames + 2), take:pose(first - 1, frames + 2), dome)
  return onda.spherical.encode(signals:narrow(2, FRAME + 1, frames * FRAME), dome,
    { sample_rate = RATE, speed_of_sound = skeleton.SPEED_OF_SOUND })
end

local function overlap(earlier, piece)
  local length = math.max(earlier and earlier:size(2) or 0, piece:size(2))
  return earlier and earlier:resize(length) + piece:resize(length) or piece
end

--- What a listener hears of a take: anywhere with primitives, and else outside the dome. It works a second at a time.
---@param model BodyModel
---@param take Take
---@param options table `listener`, a position; `to`, where a straight walk ends; `encoder` and `facing` as for
--- `Field:listen`; `start` (0) and `seconds`; `dome`; `quiet`; and `sink`, a function that is given each finished
--- second in place of the result, so that memory does not grow with the take
---@return Tensor? [channels, samples]
---@usage onda.body.simulate("stage", { takes = 1, test_takes = 1, seconds = 1, microphones = 1, quiet = true })
--- local take = onda.body.open("stage", "test"):take(1)
--- return onda.body.render(onda.body.warp_only, take, { listener = { 3, 0, 1.6 }, seconds = 0.05, quiet = true }).shape
function render.listen(model, take, options)
  options = check.options("render", options, { listener = {}, to = false, encoder = false, facing = false, start = 0,
    seconds = false, dome = false, quiet = false, sink = false })
  local first, frames = render.span("render", take, options)
  local from, to = options.listener, options.to or options.listener
  if #from ~= 3 or #to ~= 3 then
    check.fail "render: it needs a `listener` {x, y, z}"
  end
  local function position(seconds)
    local share = math.min(math.max(seconds * SECOND / frames, 0), 1)
    return { from[1] + share * (to[1] - from[1]), from[2] + share * (to[2] - from[2]),
      from[3] + share * (to[3] - from[3]) }
  end
  local dome = options.dome or stage.dome()
  local way = onda.lerp(onda.tensor(from), to, onda.linspace(0, 1, 101):unsqueeze(2))
  local distances, radius = (way - dome:mean(1)):norm { dim = 2 }, (dome - dome:mean(1)):norm { dim = 2 }:mean():item()
  if distances:min():item() < radius and not has_primitives(model) then
    check.fail("render: the listener comes within %.2f m of the dome's centre (%.2f, %.2f, %.2f), but the field is "
      .. "known only outside its radius", distances:min():item(), unpack(dome:mean(1):tolist()))
  end
  local tail = TAIL + math.ceil(math.max(distances:max():item() - 30, 0) * RATE / skeleton.SPEED_OF_SOUND)
  local bar, pieces, ringing = onda.progress.bar(frames, { label = "rendering", quiet = options.quiet }), {}, nil
  for done = 0, frames - 1, SECOND do
    local count = math.min(SECOND, frames - done)
    -- Primitives' frames reach before their piece, so each piece is heard from a little earlier.
    local field, early = render.field(model, take, first + done, count, dome), 0
    if has_primitives(model) then
      field.first, early = EARLY, EARLY
    end
    local piece = field:listen(function(seconds) return position(done / SECOND + seconds - early / RATE) end,
      options.encoder or nil, { facing = options.facing, length = early + count * FRAME + tail })
    ringing = overlap(ringing, piece:pad { EARLY - early, 0 })
    local last = done + count == frames
    local finished, skipped = count * FRAME + (last and EARLY or 0), done == 0 and EARLY or 0
    pieces[#pieces + 1] = ringing:narrow(2, skipped + 1, finished - skipped)
    ringing = ringing[{ {}, { finished + 1, -1 } }]
    if options.sink then
      options.sink(table.remove(pieces))
    end
    bar:update(done + count)
  end
  bar:finish()
  return pieces[1] and onda.cat(pieces, 2) or nil
end

return render
