--- The losses and scores of the body sound papers, as their released code computes them.
---@package
local Scene = require "onda.body.scene"
local check = require "onda.check"
local onda = require "onda"
local skeleton = require "onda.body.skeleton"

local scores = {}

local EDGE = 512 -- samples at each end of a clip that do not count
local MOUTH_TO_HEADSET = 0.1 -- metres, nominally

local function framing(size)
  return { size, math.floor(size * 15 / 64), math.floor(size * 15 / 16) }
end

local function magnitude_error(prediction, target, sizes)
  local resolutions = {}
  for i, size in ipairs(sizes) do
    resolutions[i] = framing(size)
  end
  return onda.losses.multi_resolution_stft(prediction, target,
    { resolutions = resolutions, convergence = 0, log = 0, linear = 1 })
end

--- The multiscale STFT loss of Xu et al. 2023: the mean absolute error of magnitudes at sizes 256, 128, 64 and 32.
---@param prediction Tensor [..., samples]
---@param target Tensor [..., samples]
---@return Tensor
---@usage onda.body.multiscale_stft(onda.randn(2, 1000), onda.randn(2, 1000))
function scores.multiscale_stft(prediction, target)
  return magnitude_error(prediction, target, { 256, 128, 64, 32 })
end

-- The mean angle between the spectra, over the bins where both are loud; nil when there are none.
local function phase_error(prediction, target)
  local passed, length = target:abs():ge(1e-3):float():pad({ 33, 32 }):cumsum(-1), target:size(-1)
  local sounding = passed:narrow(-1, 66, length):gt(passed:resize(length)) -- within 32 samples of a loud one
  local a = onda.signal.stft(prediction * sounding, unpack(framing(2048)))
  local b = onda.signal.stft(target * sounding, unpack(framing(2048)))
  local threshold = 0.2 * b:abs():mean()
  local loud = a:abs():gt(threshold):logical_and(b:abs():gt(threshold))
  local count = loud:sum():item()
  return count > 0 and ((a * b:conj()):angle():abs() * loud):sum():item() / count or nil
end

--- The three scores of a clip, without the 512 samples at each end: `sdr` in decibels, averaged over channels;
--- `amplitude`, the mean error of STFT magnitudes; and `phase` in radians, which is nil when no bin is loud in both.
---@param prediction Tensor [..., samples]
---@param target Tensor [..., samples]
---@return { sdr: number, amplitude: number, phase: number? }
---@usage onda.body.score(onda.randn(2, 4800), onda.randn(2, 4800)).sdr
function scores.score(prediction, target)
  check.tensor("score", "prediction", prediction)
  if check.tensor("score", "target", target):dim() == 0 or check.shape(prediction) ~= check.shape(target)
    or target:size(-1) <= 4 * EDGE then
    check.fail("score: prediction and target must have one shape with over %d samples, but have %s and %s", 4 * EDGE,
      check.shape(prediction), check.shape(target))
  end
  local function trim(x) return x:detach():narrow(-1, EDGE + 1, x:size(-1) - 2 * EDGE) end
  prediction, target = trim(prediction), trim(target)
  return {
    sdr = -onda.losses.sdr(prediction, target, { eps = 1e-12 }):item(),
    amplitude = magnitude_error(prediction, target, { 2048 }):item(),
    phase = phase_error(prediction, target),
  }
end

--- The paper's baseline: the first headset microphone, delayed by the way from the nose to each position, and
--- attenuated as if it were 0.1 m from the source.
---@param headset Tensor [microphones, 1600 * frames]
---@param pose Tensor [8 + frames, joints, 3]
---@param positions Tensor [count, 3]
---@return Tensor [count, 1600 * frames]
---@usage onda.body.warp_only(onda.randn(7, 1600), onda.zeros(9, 19, 3), onda.tensor { { 1, 0, 0 } }).shape
function scores.warp_only(headset, pose, positions)
  local nose = pose[{ { skeleton.HISTORY + 1, -1 }, skeleton.JOINTS.nose }]
  local distances = (positions:unsqueeze(2) - nose):norm { dim = -1 }
  local delays = distances * (skeleton.SAMPLE_RATE / skeleton.SPEED_OF_SOUND)
  local warped = onda.signal.warp(headset[1], delays, "linear", skeleton.FRAME):reshape(#positions, #nose, -1)
  return (warped * (MOUTH_TO_HEADSET / distances:clamp(MOUTH_TO_HEADSET)):unsqueeze(3)):flatten(2)
end

-- Moves a clip's positions towards the body until they are `metres` from its nearest joint, and gives the truth there.
local function come_near(clip, take, first, metres)
  local joints, frames = clip.pose[{ { skeleton.HISTORY + 1, -1 } }]:flatten(1, 2), clip.dome:size(2) / skeleton.FRAME
  for _ = 1, 4 do
    local distances, nearest = (clip.positions:unsqueeze(2) - joints):norm { dim = 3 }:min(2)
    clip.positions = onda.lerp(joints:index_select(1, nearest), clip.positions, metres / distances:unsqueeze(2))
  end
  local truth = Scene.load(onda.fs.join(take.folder, "truth"))
  clip.dome = truth:listen(clip.positions):narrow(2, (first - 1) * skeleton.FRAME + 1, frames * skeleton.FRAME)
end

--- The means of `score` over a split's clips, as result[name].speech and .non_speech, each also with its `clips`.
---@param data Dataset
---@param predictors table<string, fun(headset: Tensor, pose: Tensor, positions: Tensor): Tensor> by name
---@param options? { targets: integer, clips: integer, near: number, quiet: boolean } at most this many microphones of
--- each clip, and this many clips, both spread evenly. On a simulated stage, `near` moves each microphone in to that
--- many metres from the nearest joint, and scores against the simulator's truth.
---@return table
---@usage onda.body.simulate("stage", { takes = 1, test_takes = 1, seconds = 1, microphones = 1, quiet = true })
--- return onda.body.evaluate(onda.body.open("stage", "test"), { warp_only = onda.body.warp_only }).warp_only.speech.sdr
function scores.evaluate(data, predictors, options)
  options = check.options("evaluate", options, { targets = 345, clips = #data.clips, near = false, quiet = false })
  local count, results, counts = math.min(check.count("evaluate", "clips", options.clips), #data.clips), {}, {}
  for name in pairs(predictors) do
    results[name] = { speech = { clips = 0 }, non_speech = { clips = 0 } }
  end
  local bar = onda.progress.bar(count, { label = "scoring", quiet = options.quiet })
  for i = 1, count do
    local index = math.floor((i - 1) * #data.clips / count) + 1
    local clip, take, first = data:clip(index, { targets = options.targets }), data:take(index)
    if options.near then
      come_near(clip, take, first, options.near)
    end
    for name, predict in pairs(predictors) do
      local means = results[name][clip.speech and "speech" or "non_speech"]
      means.clips, counts[means] = means.clips + 1, counts[means] or {}
      local prediction = onda.no_grad(predict, clip.headset, clip.pose, clip.positions)
      for key, value in pairs(scores.score(prediction, clip.dome)) do
        counts[means][key] = (counts[means][key] or 0) + 1
        means[key] = (means[key] or 0) + (value - (means[key] or 0)) / counts[means][key]
      end
    end
    bar:update()
  end
  bar:finish()
  return results
end

--- What `evaluate` gave, as a table of text with its definitions.
---@param results table
---@return string
---@usage onda.body.format_scores { model = { speech = { clips = 1, sdr = 9 }, non_speech = { clips = 0 } } }
function scores.format(results)
  local row = "%-10s  %-10s  %5s  %8s  %9s  %11s\n"
  local lines = { row:format("", "", "clips", "SDR (dB)", "amplitude", "phase (rad)") }
  for _, kind in ipairs { "speech", "non_speech" } do
    for _, name in ipairs(check.keys(results)) do
      local means = results[name][kind]
      local function cell(key, scale) return means[key] and ("%.3f"):format(means[key] * scale) or "-" end
      lines[#lines + 1] = row:format(kind, name, means.clips, cell("sdr", 1), cell("amplitude", 1000), cell("phase", 1))
    end
  end
  return table.concat(lines)
    .. "Means over clips of one second. SDR is averaged over microphones in dB; higher is better.\n"
    .. "Amplitude (times 1000) and phase are mean errors of a 2048-point STFT; lower is better.\n"
end

return scores
