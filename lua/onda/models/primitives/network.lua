--- The network of Acoustic Primitives (Huang et al. 2024, sections 3.3 and 3.4).
local Equalizer = require "onda.body.equalizer"
local Focus = require "onda.body.focus"
local UNet = require "onda.models.primitives.unet"
local check = require "onda.check"
local onda = require "onda"
local skeleton = require "onda.body.skeleton"

local body, nn, Primitives = onda.body, onda.nn, onda.body.Primitives

local FRAME, HISTORY, HOP, STEP = body.FRAME, body.HISTORY, Primitives.HOP, Focus.STEP
local MICROPHONES, JOINTS, BINS = 7, 19, Primitives.SIZE / 2 + 1
local MARGIN = 3 * HOP -- samples of the headset around the pose's frames
local PER_METRE = body.SAMPLE_RATE / body.SPEED_OF_SOUND
local REACH = 0.2 -- metres: sigma in eq. 7
local CORRECTION = 32 -- samples: the most by which the learned warp leaves the joints' own delays

-- The first 5, 9 or 12 are used.
local PLACES = { "nose", "left_wrist", "right_wrist", "left_ankle", "right_ankle", "left_shoulder", "right_shoulder",
  "left_hip", "right_hip", "nose", "left_wrist", "right_wrist" }

local function perceptron(inputs, hidden, outputs)
  return nn.Sequential(nn.Conv1d(inputs, hidden, 1, { activation = "relu" }),
    nn.Conv1d(hidden, hidden, 1, { activation = "relu" }), nn.Conv1d(hidden, outputs, 1))
end

local PoseEncoder = nn.module "PrimitivePoseEncoder"

function PoseEncoder:init(channels)
  local width = channels / 8
  self.each = nn.Sequential(nn.Conv1d(7, width, 1, { activation = "relu" }),
    nn.Conv1d(width, width, 5, { activation = "relu" }), nn.Conv1d(width, width, 5, { activation = "relu" }))
  self.all = perceptron(JOINTS * width, channels, channels)
end

-- [batch, 8 + frames, joints, 3] -> [batch, channels, frames]. A joint's 7 features are its position, the way to it
-- from the head, and the length of that way.
function PoseEncoder:forward(pose)
  local from_head = pose - pose:narrow(3, body.JOINTS.nose, 1)
  local features = onda.cat({ pose - body.CENTRE, from_head, from_head:norm { dim = 4, keepdim = true } }, 4)
  return self.all(self.each(features:permute(1, 3, 4, 2):flatten(1, 2)):reshape(#pose, -1, pose:size(2) - HISTORY))
end

---@class PrimitiveNetwork : Module
---@field settings table
---@field places string[] the joint that each primitive belongs to
local Network = nn.module "PrimitiveNetwork"

Network.MARGIN = MARGIN

---@package
function Network:init(settings)
  local count, width = settings.primitives, settings.channels
  if count ~= 5 and count ~= 9 and count ~= 12 then
    check.fail("network: primitives must be 5, 9 or 12, got %s", count)
  end
  for name, unit in pairs { channels = 32, bins = UNet.SHRINK, frames = 2 } do
    if settings[name] % unit ~= 0 then
      check.fail("network: %s must be a multiple of %d, got %d", name, unit, settings[name])
    end
  end
  self.settings, self.places, self.harmonics = settings, { unpack(PLACES, 1, count) }, (settings.order + 1) ^ 2
  self.encode_pose = PoseEncoder(width)
  self.focus = settings.focus and Focus(self.places, MICROPHONES, not settings.offsets, settings.matched) or nil
  local clues = self.focus and self.focus.clues or 0
  self.warp = not settings.focus and perceptron(width, width, count) or nil
  self.unet = UNet(settings.focus and count + 2 or 2 * count * MICROPHONES, width + clues, 2 * count * self.harmonics,
    width)
  if self.focus then
    onda.no_grad(function()
      self.unet.head.weight:mul_(0.1)
      self.unet.head.bias:zero_():reshape(2, count, -1)[{ 1, {}, 1 }] = 1 / Primitives.REFERENCE
    end)
  end
  self.offset = settings.offsets and perceptron(width + clues, width, 3 * count) or nil
  self.norm, self.weigh = nn.GroupNorm(1, width), perceptron(width + clues, width, count)
  self.shortcut = settings.focus and nn.Conv1d(clues, count, 1) or nil
  self.equalizer = settings.focus and settings.equalize and Equalizer(self.places, clues, self.harmonics) or nil
end

-- Values [..., count] that hold at evenly spaced samples, at other samples.
local function resample(values, first, spacing, samples)
  local knots = onda.arange(0, values:size(-1) - 1) * spacing + first
  return #knots == 1 and values * onda.ones(#samples) or values:matmul(onda.signal.hat_basis(knots, samples):float())
end

-- [batch, signals, samples] -> [batch, signals, frames, bins]
local function spectra(signals, frames)
  return Primitives.spectra(signals:resize((frames - 1) * HOP)):t()
end

-- The real and imaginary parts of the lowest bins of [batch, signals, samples], each [batch, signals, frames, bins].
-- For a few bins, a matrix is faster than a transform of 1,022 points.
local function low_planes(signals, frames, bins)
  if bins > BINS / 4 then
    local heard = spectra(signals, frames):narrow(4, 1, bins)
    return heard:real(), heard:imag()
  end
  local size, window = Primitives.SIZE, Primitives.WINDOW
  local turns = (onda.arange(0, window - 1, 1, "float64") + (size - window) / 2):unsqueeze(2) * onda.arange(0, bins - 1)
  local angles, hann = (turns % size * (-2 * math.pi / size)):float(), onda.signal.window("hann", window):unsqueeze(2)
  local pieces = signals:resize((frames - 1) * HOP):pad { window / 2, window / 2 }:unfold(3, window, HOP):contiguous()
  local planes = pieces:reshape(-1, window):matmul(onda.cat({ angles:cos(), angles:sin() }, 2) * hann)
  return planes:reshape(#signals, -1, frames, 2, bins):unbind(4)
end

-- A 1 x 1 layer over the real and then the imaginary parts of some signals' spectra. The transform is linear, so the
-- layer mixes the signals first, which have an eighth of the values.
local function projected_planes(layer, signals, frames, bins)
  local width = #layer.weight
  local mixes = nn.conv1d(signals, onda.cat({ layer.weight:flatten(3):chunk(2, 2) }, 1))
  local real, imaginary = low_planes(mixes, frames, bins)
  return real:narrow(2, 1, width) + imaginary:narrow(2, width + 1, width) + layer.bias:reshape(-1, 1, 1)
end

-- The learned warp: a copy of the headset for each primitive, moved back to when the sound left it.
local function warped_planes(self, headset, pose, posture, frames)
  local samples = (onda.arange(headset:size(3) / STEP) - 0.5) * STEP - MARGIN
  local joints = Focus.anchors(Focus.follow(pose, samples), self.places)
  local delays = (joints - joints:narrow(2, 1, 1)):norm { dim = 4 } * PER_METRE
    + CORRECTION * resample(self.warp(posture), FRAME / 2, FRAME, samples):tanh()
  local copies = onda.signal.warp(headset:unsqueeze(2) / 8, -delays:unsqueeze(3), "linear", STEP):flatten(2, 3)
  return projected_planes(self.unet.project, copies, frames, self.settings.bins)
end

-- Not in the paper: the beams' levels beside two planes that tell the frequency; the beams' spectra; and their
-- features.
local function focused_planes(self, headset, pose, frames)
  local beams, clues = self.focus(headset, pose, MARGIN)
  local heard, bins, span = spectra(beams, frames), self.settings.bins, UNet.SHRINK * HOP / STEP
  local levels = (heard:detach():narrow(4, 1, bins):abs():square() + 1e-4):log() / 6
  local ramps = onda.stack { onda.linspace(-1, 1, bins), onda.arange(bins):log() / 2 - 1.5 }:unsqueeze(2)
  clues = clues:resize(frames * HOP / STEP):unfold(3, span, span):mean(4)
  return onda.cat({ levels, ramps:expand { #headset, 2, frames, bins } }, 2), heard, self.focus:features(clues), beams
end

-- The decoder's planes as coefficients [batch, primitives, harmonics, frames, bins]. With beams they are factors, which
-- start as a monopole's. Above the bins that the network hears, the highest factor holds; training leaves them out.
local function to_coefficients(self, planes, beams, gains)
  local factors = onda.complex(planes:reshape(#planes, 2 * #self.places, self.harmonics, -1, planes:size(4)):chunk(2,
    2))
  if not beams then
    return factors
  end
  local bins = factors:size(5)
  if gains then
    factors = (factors:reshape(#gains, #self.places, self.harmonics, -1, UNet.SHRINK, bins)
      + gains:transpose(3, 4):unsqueeze(5) / Primitives.REFERENCE):flatten(4, 5)
  end
  local heard = factors * beams:narrow(5, 1, bins)
  if self.training or bins == BINS then
    return heard
  end
  return onda.cat({ heard, factors:narrow(5, bins, 1) * beams:narrow(5, bins + 1, BINS - bins) }, 5)
end

-- Eq. 7: positions [batch, primitives, frames, 3], and the axes of the harmonics.
local function place(self, keypoints, offsets)
  offsets = offsets and offsets:reshape(#offsets, -1, 3, offsets:size(3)):t()
  if self.focus then
    return self.focus:sources(keypoints, offsets and offsets / 20)
  end
  local joints = Focus.anchors(keypoints, self.places)
  return offsets and joints + REACH * offsets:tanh() or joints, onda.eye(3):expand { #joints, #self.places,
    joints:size(3), 3, 3 }
end

--- The primitives of a batch of short clips (eq. 5), at the headset's level. `primitives` takes a take of any length.
---@param headset Tensor [batch, 7, 384 + 1600 * frames + 384], for an even number of frames
---@param pose Tensor [batch, 8 + frames, 19 or more joints, 3] in metres
---@return Primitives primitives with the batch in front
---@return Tensor? beams with `focus`
---@usage onda.models.primitives.network():forward(onda.randn(1, 7, 3968), onda.rand(1, 10, 19, 3)).weights.shape
function Network:forward(headset, pose)
  check.tensor("network", "headset", headset)
  local fits = check.tensor("network", "pose", pose):dim() == 4 and pose:size(3) >= JOINTS and pose:size(4) == 3
  local length = fits and (pose:size(2) - HISTORY) * FRAME or 0
  if length <= 0 or length % HOP ~= 0 or check.shape(headset) ~= ("[%d, 7, %d]"):format(#pose, length + 2 * MARGIN) then
    check.fail("network: expected a headset [batch, 7, 768 + 1600 * frames] and a pose [batch, 8 + frames, 19 or "
      .. "more, 3] with an even number of frames, got %s and %s", check.shape(headset), check.shape(pose))
  end
  local level, spacing = headset:detach():abs():amax({ 2, 3 }, true), UNet.SHRINK * HOP
  local deep = math.ceil((headset:size(3) + 1) / spacing)
  local frames, first = deep * UNet.SHRINK, (spacing - HOP) / 2 - MARGIN
  headset, pose = headset / level:clamp(1e-20), pose:narrow(3, 1, JOINTS)
  pose = self.settings.smooth and skeleton.smooth(pose) or pose

  local posture = self.encode_pose(pose)
  local planes, heard, clues, beams
  if self.focus then
    planes, heard, clues, beams = focused_planes(self, headset, pose, frames)
    planes = self.unet.project(planes)
  else
    planes = warped_planes(self, headset, pose, posture, frames)
  end
  local function with_clues(x) return clues and onda.cat({ x, clues }, 2) or x end
  local moments = onda.arange(0, deep - 1) * spacing + first
  local decoded, fused = self.unet(planes, with_clues(resample(posture, FRAME / 2, FRAME, moments)))
  local gains = self.equalizer and self.equalizer(Focus.follow(pose, moments),
    clues:t():unsqueeze(2):expand { -1, #self.places, -1, -1 },
    onda.signal.rfftfreq(Primitives.SIZE, body.SAMPLE_RATE):resize(self.settings.bins))

  local summary, middles = with_clues(self.norm(fused:mean(4))), onda.arange(0, frames - 1) * HOP - MARGIN
  local logits = self.shortcut and self.weigh(summary) + 4 * self.shortcut(clues) or self.weigh(summary)
  local function each_frame(x) return resample(x, first, spacing, middles) end
  local positions, axes = place(self, Focus.follow(pose, middles), self.offset and each_frame(self.offset(summary)))
  return Primitives.new {
    names = self.places, first = -MARGIN, length = length, positions = positions, axes = axes,
    coefficients = to_coefficients(self, decoded, heard and heard:unsqueeze(3), gains):t(),
    weights = each_frame(logits:softmax(2)), -- eq. 8
    levels = level:reshape(-1, 1, 1):expand { -1, #self.places, frames },
  }, beams
end

--- The primitives during some frames of a take, with time 0 at the first. Pieces of a take add up to the whole, so a
--- take of any length can be rendered in bounded memory. They take 14 MB a second for each primitive of order 2.
---@param take Take
---@param first? integer 1 by default
---@param frames? integer by default to the take's end
---@return Primitives
---@usage onda.body.simulate("stage", { takes = 1, test_takes = 1, seconds = 1, microphones = 1, quiet = true })
--- return onda.models.primitives.network():primitives(onda.body.open("stage", "test"):take(1), 1, 4)
function Network:primitives(take, first, frames)
  first = check.count("primitives", "first", first or 1, -1)
  frames = check.count("primitives", "frames", frames or take.frames - first + 1)
  local span = math.min(self.settings.frames, 2 * math.ceil(frames / 2))
  local count, kept, pieces = math.ceil(frames / span), span * FRAME / HOP, {}
  local sound = take:headset(first - 1, count * span + 2):narrow(2, FRAME - MARGIN + 1, count * span * FRAME + 2
    * MARGIN)
  local headsets = sound:unfold(2, span * FRAME + 2 * MARGIN, span * FRAME):transpose(1, 2)
  local poses = take:pose(first, count * span):unfold(1, HISTORY + span, span):permute(1, 4, 2, 3)
  local together, training = math.floor(30 / span), self.training
  self:eval()
  for i = 1, count, together do
    local some = { { i, math.min(i + together - 1, count) } }
    pieces[#pieces + 1] = onda.no_grad(self, headsets[some], poses[some])
  end
  self:train(training)
  local whole = pieces[1]:map(function(_, _, dim, name)
    local parts, across = {}, name == "coefficients" and -2 or dim -- bins stay adjacent, as the renderer wants them
    for _, piece in ipairs(pieces) do
      for i = 1, #piece[name] do
        parts[#parts + 1] = piece[name][i]:narrow(dim, MARGIN / HOP + 1, kept):transpose(dim, across)
      end
    end
    return (parts[2] and onda.cat(parts, across) or parts[1]):narrow(across, 1,
      math.ceil(frames * FRAME / HOP)):transpose(dim, across)
  end)
  whole.first, whole.length = 0, frames * FRAME
  return whole
end

return Network
