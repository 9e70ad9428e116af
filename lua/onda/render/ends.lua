--- Reading the sources and the receivers of a rendering.
---@package
local Trajectory = require "onda.render.trajectory"
local check = require "onda.check"
local description = require "onda.room.description"
local onda = require "onda"
local values = require "onda.internal.values"

local ends = {}

--- A source or a receiver. One that moves has the position and the frame of its start.
---@class End
---@field position Tensor [3]
---@field frame Tensor [3, 3]: the front, left and up axes, as rows
---@field trajectory Trajectory?
---@field start Tensor? where it began, once it has been moved along its trajectory
---@package

---@class Source: End
---@field pattern Directivity?
---@field aimed boolean whether it was given a direction
---@field filter Tensor?
---@field sound Tensor|(fun(): Tensor?)|nil
---@package

--- One point of a receiver.
---@class Capsule: End
---@field encoder Encoder? for all but one omnidirectional channel
---@field receiver Receiver
---@package

---@class Receiver: End
---@field mounts { position: Tensor, frame: Tensor, encoder: Encoder? }[] its capsules, in its own frame
---@field single boolean whether its one channel has no dimension in results
---@package

local UNTURNED = onda.eye(3, 3, "float64")

---@param value any
---@param place string
---@return Tensor
local function read_point(value, place)
  description.point(value, place)
  return values.tensor(value)
end

---@param given table
---@param place string
---@param default any the position, where there is none
---@return End
local function read_pose(given, place, default)
  local ok, frame = true, UNTURNED
  if given.aim then
    ok, frame = pcall(onda.spherical.frame, given.aim)
  end
  if not ok then
    check.fail("%s: the aim or the facing must be a direction {x, y, z} that is not zero", place)
  end
  frame = frame:double()
  if not given.route then
    return { position = read_point(given.position or default, place), frame = frame }
  elseif given.position then
    check.fail("%s: give a position or a route, not both", place)
  end
  local trajectory = Trajectory.new(given.route, place .. ": route", given.aim and frame[1] or nil)
  local positions, frames = trajectory:at(onda.zeros({ 1 }, "float64"))
  return { position = positions[1], frame = frames[1], trajectory = trajectory }
end

---@param given table
---@param place string
---@param rate number
---@return Encoder?
local function read_encoder(given, place, rate)
  if given.encoder and given.pattern then
    check.fail("%s: give a pattern or an encoder, not both", place)
  elseif given.encoder and not (type(given.encoder) == "table" and given.encoder.diffuse) then
    check.fail("%s: encoder: expected one from onda.spatial", place)
  end
  return given.encoder or given.pattern and onda.spatial.microphone(given.pattern, { sample_rate = rate }) or nil
end

-- Whether a value is a position, as against a table of keys or a list of several.
---@param value any
---@return boolean
local function is_point(value)
  local first = type(value) == "table" and value[1] --[[@as any]]
  return onda.is_tensor(value) and value:dim() < 2 or type(first) == "number"
    or onda.is_tensor(first) and first:dim() == 0 or type(value) ~= "table" and not onda.is_tensor(value)
end

-- Reads one end or a list of them.
---@generic T
---@param given any
---@param place string
---@param read fun(fields: table, place: string): T
---@return T[], boolean several
local function read_each(given, place, read)
  local several, list = not is_point(given) and (onda.is_tensor(given) or given[1] ~= nil), {}
  if several and #given == 0 then
    check.fail("%s: the list is empty", place)
  end
  for key, one in pairs(several and not onda.is_tensor(given) and given or {}) do
    if type(key) ~= "number" then
      check.fail("%s: a list cannot have the key %q: write { position = ..., %s = ... } for each", place, key, key)
    elseif not one or key > #given then
      check.fail("%s: the list has a gap at or before item %d", place, key)
    end
  end
  for i = 1, several and #given or 1 do
    local one = several and given[i] or not several and given or nil
    list[i] = read(is_point(one) and { position = one } or one, several and ("%s %d"):format(place, i) or place)
  end
  return list, several
end

---@param caller string
---@param environment Environment
---@param given any
---@return Source[], boolean several
function ends.sources(caller, environment, given)
  return read_each(given, caller .. ": source", function(fields, place)
    fields = check.options(place, fields,
      { position = false, route = false, aim = false, pattern = false, filter = false, sound = false })
    local aimed = (fields.aim or fields.route) ~= false
    fields.aim = fields.aim or not fields.route and environment.room.aim
    local source = read_pose(fields, place, not (fields.position or fields.route) and environment:source())
    local filter = fields.filter and values.tensor(fields.filter):float()
    if filter and (filter:dim() ~= 1 or #filter == 0) then
      check.fail("%s: the filter must be [taps], but has shape %s", place, check.shape(filter))
    elseif filter and not filter:isfinite():all():item() then
      check.fail("%s: the filter holds NaN or infinity", place)
    end
    source.pattern, source.filter = fields.pattern and onda.directivity.of(fields.pattern) or nil, filter or nil
    source.aimed, source.sound = aimed, fields.sound or nil
    return source
  end)
end

---@param caller string
---@param rate number
---@param given any
---@return Receiver[], boolean several
function ends.receivers(caller, rate, given)
  if type(given) == "table" and next(given) == nil or onda.is_tensor(given) and given:dim() > 1 and #given == 0 then
    check.fail("%s: the list of listeners is empty", caller)
  end
  return read_each(given, caller .. ": listener", function(fields, place)
    fields = check.options(place, fields,
      { position = false, route = false, aim = false, pattern = false, encoder = false, array = false })
    local receiver, encoder = read_pose(fields, place), read_encoder(fields, place, rate)
    if type(fields.array) == "table" and next(fields.array) == nil then
      check.fail("%s: the array has no microphones", place)
    end
    receiver.mounts = read_each(fields.array or { 0, 0, 0 }, place .. ": microphone", function(own, name)
      own = check.options(name, own, { position = false, aim = false, pattern = false, encoder = false })
      local mount = read_pose(own, name, { 0, 0, 0 })
      mount.encoder = read_encoder(own, name, rate) or encoder
      return mount
    end)
    receiver.single = not (fields.array or fields.encoder)
    return receiver
  end)
end

--- Where an end is at some times, or one of a receiver's capsules.
---@param one End
---@param seconds Tensor [N]
---@param mount { position: Tensor, frame: Tensor }?
---@return Tensor positions [N, 3]
---@return Tensor frames [N, 3, 3]
function ends.poses(one, seconds, mount)
  local positions, frames = one.position:expand(#seconds, 3), one.frame:expand(#seconds, 3, 3)
  if one.trajectory then
    positions, frames = one.trajectory:at(seconds)
  end
  if mount then
    return positions + mount.position:matmul(frames), mount.frame:matmul(frames)
  end
  return positions, frames
end

--- The capsules of some receivers where they start, one receiver after another.
---@param receivers Receiver[]
---@return Capsule[] capsules, Tensor positions [N, 3]
function ends.capsules(receivers)
  local capsules, positions = {}, {}
  for _, receiver in ipairs(receivers) do
    for _, mount in ipairs(receiver.mounts) do
      positions[#positions + 1] = receiver.position + mount.position:matmul(receiver.frame)
      capsules[#positions] = { position = positions[#positions], frame = mount.frame:matmul(receiver.frame),
        encoder = mount.encoder, receiver = receiver }
    end
  end
  return capsules, onda.stack(positions)
end

--- A copy of an end in another pose.
---@generic T: End
---@param one T
---@param position Tensor
---@param frame Tensor
---@return T
function ends.moved(one, position, frame)
  ---@cast one End
  return setmetatable({ position = position, frame = frame, start = one.position }, { __index = one })
end

return ends
