--- What can be chosen about the network and its training, at the paper's size and at a small one.
---@package
local check = require "onda.check"

local settings = {}

--- Each is { name, the paper's value, the small one, help, choices = }.
settings.LIST = {
  { "channels", 128, 24, "Channels of the decoder." },
  { "blocks", 10, 4, "Gated blocks; each doubles the dilation." },
  { "pose_channels", 32, 16, "Features of the pose." },
  { "pose_hidden", 0, 64, "Units of a hidden layer that joins the joints; 0 for none." },
  { "pose", "full", "full", "What the network knows of the body.", choices = { "full", "head", "none" } },
  { "microphones", 7, 7, "How many of the headset's microphones it hears." },
  { "warp", true, true, "Delay copies of the headset's signals by the way from each joint." },
  { "spreading", false, true, "Also scale those copies by the ratio of the distances." },
  { "relative", false, true, "Show the pose as seen from the target's direction." },
  { "attention", false, true, "Weigh each joint's copies by the pose and the microphones' levels." },
  { "offsets", true, false, "Let biases and the pose add to the audio, and not only steer its gates." },
  { "checkpoint", true, false, "Compute each block twice, to save memory." },
  { "loss", "shift_l2+stft", "sdr", "What training minimises.",
    choices = { "shift_l2+stft", "shift_l2", "l2+stft", "l2", "stft", "sdr" } },
  { "epochs", 125, 40, "Passes over the clips." },
  { "batch_size", 4, 16, "Clips to a step." },
  { "targets", 38, 2, "Dome microphones to a clip." },
  { "frames", 30, 1, "Frames of each clip to train on; fewer than 30 are chosen where it is loud." },
  { "lr", 0.002, 0.006, "The learning rate." },
  { "schedule", "constant", "cosine", "How the rate changes.", choices = { "constant", "cosine" } },
  { "clip", 500, 5, "The largest norm of the gradient." },
  { "seed", 1, 1, "Seeds the weights and the order of the data." },
}

local LEAST = { channels = 1, blocks = 1, pose_channels = 1, pose_hidden = 0, microphones = 1, epochs = 0,
  batch_size = 1, targets = 1, frames = 1 }
local MOST = { blocks = 16, microphones = 7, frames = 30 }

--- The given settings over those of their `size`, "small" (the default) or "paper".
function settings.complete(caller, given)
  local size = type(given) == "table" and given.size or "small"
  local column, defaults = check.choose(caller, "size", size, { paper = 2, small = 3 }), { size = size }
  for _, setting in ipairs(settings.LIST) do
    defaults[setting[1]] = setting[column]
  end
  local chosen = check.options(caller, given, defaults)
  for _, setting in ipairs(settings.LIST) do
    local name, known = setting[1], {}
    for _, choice in ipairs(setting.choices or {}) do
      known[choice] = true
    end
    if setting.choices then
      check.choose(caller, name, chosen[name], known)
    elseif LEAST[name] and check.count(caller, name, chosen[name], LEAST[name]) > (MOST[name] or math.huge) then
      check.fail("%s: %s must be at most %d, got %d", caller, name, MOST[name], chosen[name])
    end
  end
  return chosen
end

return settings
