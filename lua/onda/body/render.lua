--- From a model of the dome's signals to the field around a body, and to what a listener in it hears.
---@package
local check = require "onda.check"
local onda = require "onda"
local skeleton = require "onda.body.skeleton"
local stage = require "onda.body.stage"

local render = {}

local FRAME, RATE, SECOND = skeleton.FRAME, skeleton.SAMPLE_RATE, skeleton.FRAME_RATE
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
--- Its coefficients take 62 MB a second.
---@param predict fun(headset: Tensor, pose: Tensor, positions: Tensor): Tensor
---@param take Take
---@param first integer
---@param frames integer
---@param dome? Tensor [microphones, 3]; by default the simulated stage's
---@return Field
---@usage onda.body.simulate("stage", { takes = 1, test_takes = 1, seconds = 1, microphones = 1, quiet = true })
--- return onda.body.field(onda.body.warp_only, onda.body.open("stage", "test"):take(1), 1, 2)
function render.field(predict, take, first, frames, dome)
  dome = dome or stage.dome()
  -- A frame more at each end gives the warps and the filters what they reach for.
  local signals = onda.no_grad(predict, take:headset(first - 1, frames + 2), take:pose(first - 1, frames + 2), dome)
  return onda.spherical.encode(signals:narrow(2, FRAME + 1, frames * FRAME), dome,
    { sample_rate = RATE, speed_of_sound = skeleton.SPEED_OF_SOUND })
end

--- What a listener outside the dome hears of a take. It works a second at a time, so a take may have any length.
---@param predict fun(headset: Tensor, pose: Tensor, positions: Tensor): Tensor
---@param take Take
---@param options table `listener`, a position; `to`, where a straight walk ends; `encoder` and `facing` as for
--- `Field:listen`; `start` (0) and `seconds`; `dome`; `quiet`
---@return Tensor [channels, samples]
---@usage onda.body.simulate("stage", { takes = 1, test_takes = 1, seconds = 1, microphones = 1, quiet = true })
--- local take = onda.body.open("stage", "test"):take(1)
--- return onda.body.render(onda.body.warp_only, take, { listener = { 3, 0, 1.6 }, seconds = 0.05, quiet = true }).shape
function render.listen(predict, take, options)
  options = check.options("render", options, { listener = {}, to = false, encoder = false, facing = false, start = 0,
    seconds = false, dome = false, quiet = false })
  local first, frames = render.span("render", take, options)
  local from, to = options.listener, options.to or options.listener
  if #from ~= 3 or #to ~= 3 then
    check.fail "render: it needs a `listener` {x, y, z}"
  end
  local function position(seconds)
    local share = math.min(seconds * SECOND / frames, 1)
    return { from[1] + share * (to[1] - from[1]), from[2] + share * (to[2] - from[2]),
      from[3] + share * (to[3] - from[3]) }
  end
  local dome = options.dome or stage.dome()
  local way = onda.lerp(onda.tensor(from), to, onda.linspace(0, 1, 101):unsqueeze(2))
  local distances, radius = (way - dome:mean(1)):norm { dim = 2 }, (dome - dome:mean(1)):norm { dim = 2 }:mean():item()
  if distances:min():item() < radius then
    check.fail("render: the listener comes within %.2f m of the dome's centre (%.2f, %.2f, %.2f), but the field is "
      .. "known only outside its radius", distances:min():item(), unpack(dome:mean(1):tolist()))
  end
  local tail = TAIL + math.ceil(math.max(distances:max():item() - 30, 0) * RATE / skeleton.SPEED_OF_SOUND)
  local heard = onda.zeros(options.encoder and options.encoder.channels or 1, frames * FRAME)
  local bar = onda.progress.bar(frames, { label = "rendering", quiet = options.quiet })
  for done = 0, frames - 1, SECOND do
    local count = math.min(SECOND, frames - done)
    local length = math.min(count * FRAME + tail, (frames - done) * FRAME)
    local piece = render.field(predict, take, first + done, count, dome):listen(
      function(seconds) return position(done / SECOND + seconds) end, options.encoder or nil,
      { facing = options.facing, length = length })
    heard:narrow(2, done * FRAME + 1, length):add_(piece)
    bar:update(done + count)
  end
  bar:finish()
  return heard
end

return render
