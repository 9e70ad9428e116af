--- The simulator's physics: small sources that move with a body, and what a microphone anywhere hears of them.
--- Sound spreads as 1 / r in a free field, from where its source was when it left. The body casts no shadow.
local check = require "onda.check"
local onda = require "onda"
local skeleton = require "onda.body.skeleton"

local signal = onda.signal

---@class Performance
---@field keypoints Tensor [frames, joints, 3] in metres
---@field emissions Emission[]
local Scene = {}
Scene.__index = Scene

---@class Emission
---@field kind "speech"|"clap"|"snap"|"step"
---@field joint string a keypoint's name, or "hands" for the middle of both wrists
---@field first integer the sample at which it starts, from 1; it may lie before the take
---@field offset number[] metres from its usual place on that joint
---@field file string the recording that it was made from
---@field signal Tensor [samples], as heard 1 m in front of it

local RATE, FRAME = skeleton.SAMPLE_RATE, skeleton.FRAME
local STEP = 160 -- samples between the times at which distances are computed
local NEAREST = 0.02 -- metres: the level stops rising this near a source
local MOUTH, BEYOND = { -0.015, 0, -0.045 }, 0.04 -- from the nose, in the head's axes; and past a limb's last joint
local INNER = { left_wrist = "left_elbow", right_wrist = "right_elbow", left_ankle = "left_knee",
  right_ankle = "right_knee" }

-- Speech has the gain 1 - a + a cos(angle) in two bands that meet at 1 kHz: 3 and 14 dB less behind the head.
local CROSSOVER, LOW, HIGH = 1000, 0.15, 0.4

--- A scene from keypoints and emissions.
---@package
function Scene.new(keypoints, emissions)
  return setmetatable({ keypoints = keypoints, emissions = emissions, axes = skeleton.head_axes(keypoints) }, Scene)
end

--- The path of points that are fixed to the head.
---@package
function Scene:on_head(offsets)
  return self.keypoints:narrow(2, skeleton.JOINTS.nose, 1) + onda.matmul(offsets, self.axes)
end

local function place(self, joint)
  local function at(name) return self.keypoints:select(2, check.choose("scene", "joint", name, skeleton.JOINTS)) end
  if joint == "hands" then
    return (place(self, "left_wrist") + place(self, "right_wrist")) / 2
  elseif joint == "nose" then
    return self:on_head { MOUTH }:squeeze(2)
  end
  return INNER[joint] and at(joint) + BEYOND * skeleton.unit(at(joint) - at(INNER[joint])) or at(joint)
end

--- Where an emission's source is in each frame.
---@param emission Emission
---@return Tensor [frames, 3]
---@usage local scene = onda.body.perform(onda.body.generate_motion("snapping_L", 1))
--- return scene:source(scene.emissions[1])[1]
function Scene:source(emission)
  return place(self, emission.joint) + emission.offset
end

-- A path [frames, ..., 3] at sample times [times], as [..., times, 3].
local function at_times(path, times)
  local frames = onda.arange(1, #path, 1, "float64")
  local values = path:reshape(#path, -1):t():double()
  values = #path == 1 and values:expand { -1, #times } or onda.interp(times / FRAME + 0.5, frames, values)
  return values:reshape(-1, 3, #times):transpose(2, 3)
end

local function low_band(x)
  local size = signal.fast_size(#x + 512)
  local response = 1 / (1 + (signal.rfftfreq(size, RATE) / CROSSOVER):square())
  return signal.irfft(signal.rfft(x, size) * response:float(), size):resize(#x)
end

-- Adds what the listeners [frames, count, 3] hear of one emission to `heard`.
local function radiate(self, emission, listeners, heard)
  local path = self:source(emission)
  local farthest = (listeners:norm { dim = -1 }:max() + path:norm { dim = -1 }:max()):item()
  local first = math.max(emission.first, 1)
  local last = emission.first + #emission.signal + math.ceil(farthest * RATE / skeleton.SPEED_OF_SOUND) + 8
  local length = math.min(last, heard:size(2)) - first + 1
  if length < 1 then
    return
  end
  local steps = math.ceil(length / STEP)
  local times = first - 1 + STEP * onda.arange(0, steps, 1, "float64")
  local function each_sample(x) return x:interpolate(steps * STEP + 1, "linear", true):resize(length) end
  -- The sound left r / c ago, when its source was that much earlier along its path.
  local apart = at_times(listeners, times) - at_times(path, times)
  local velocity = (at_times(path, times) - at_times(path, times - STEP * 2)) * (RATE / (STEP * 2))
  apart = apart + velocity * apart:norm { dim = -1, keepdim = true } / skeleton.SPEED_OF_SOUND
  local distance = apart:norm { dim = -1 }
  local delays = each_sample(distance * (RATE / skeleton.SPEED_OF_SOUND) + (emission.first - first))
  local spreading, arriving = (1 / distance:clamp(NEAREST)):float(), signal.warp(emission.signal, delays)
  if emission.kind == "speech" then
    local away = 1 - skeleton.unit(apart):dot(at_times(self.axes:select(2, 1), times)):float()
    arriving = arriving * each_sample(spreading * (1 - HIGH * away))
      + signal.warp(low_band(emission.signal), delays) * each_sample(spreading * (HIGH - LOW) * away)
  else
    arriving = arriving * each_sample(spreading)
  end
  heard:narrow(2, first, length):add_(arriving)
end

--- The true pressure at points, without sensor noise.
---@param points Tensor|number[][] [count, 3] in metres, or [frames, count, 3] for points that move
---@return Tensor [count, samples]
---@usage onda.body.perform(onda.body.generate_motion("clapping", 1)):listen { { 1, 0, 1.5 } }:abs():max()
function Scene:listen(points)
  points = onda.tensor(points)
  local listeners = points:dim() == 2 and points:unsqueeze(1) or points
  if listeners:dim() ~= 3 or listeners:size(3) ~= 3 or #listeners ~= 1 and #listeners ~= #self.keypoints
    or listeners:numel() == 0 or not listeners:isfinite():all():item() then
    check.fail("listen: points must be finite, and [count, 3] or [%d, count, 3], but are %s", #self.keypoints,
      check.shape(points))
  end
  local heard = onda.zeros(listeners:size(2), #self.keypoints * FRAME)
  for _, emission in ipairs(self.emissions) do
    radiate(self, emission, listeners, heard)
  end
  return heard
end

--- Writes the scene as one safetensors file beside a JSON list of its emissions.
---@package
function Scene:save(folder)
  local tensors, listed = { keypoints = self.keypoints }, {}
  for i, emission in ipairs(self.emissions) do
    tensors[tostring(i)] = emission.signal
    listed[i] = { kind = emission.kind, joint = emission.joint, first = emission.first, offset = emission.offset,
      file = onda.fs.basename(emission.file) }
  end
  onda.fs.make_folder(folder)
  onda.save(onda.fs.join(folder, "signals.safetensors"), tensors)
  onda.json.write(onda.fs.join(folder, "emissions.json"), { format = 1, emissions = listed })
end

--- Reads what `save` wrote.
---@package
function Scene.load(folder)
  local path = onda.fs.join(folder, "emissions.json")
  if not onda.fs.exists(path) then
    check.fail("%s is missing: only simulated takes know the truth", path)
  end
  local stored, tensors = onda.json.read(path), onda.load(onda.fs.join(folder, "signals.safetensors"))
  if type(stored) ~= "table" or stored.format ~= 1 then
    check.fail("%s: expected format 1", path)
  end
  for i, emission in ipairs(stored.emissions) do
    emission.signal = check.tensor(path, "signal " .. i, tensors[tostring(i)])
  end
  return Scene.new(tensors.keypoints, stored.emissions)
end

return Scene
