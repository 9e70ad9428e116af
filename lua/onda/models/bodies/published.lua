--- The layout of the authors' checkpoint.
---@package
local check = require "onda.check"
local onda = require "onda"

local published = {}

--- The settings that a checkpoint was made with, and its weights under our names.
function published.read(path)
  local file = onda.load(path)
  local audio, pose = type(file) == "table" and file.audio_net, type(file) == "table" and file.pose_net
  if type(audio) ~= "table" or type(pose) ~= "table" then
    check.fail("%s is not a Sounding Bodies checkpoint: it has no audio_net and pose_net", path)
  end
  local state, blocks = {}, 0
  local function copy(from, theirs, ours)
    state[ours .. ".weight"] = from[theirs .. ".weight"] or check.fail("%s has no %s.weight", path, theirs)
    state[ours .. ".bias"] = from[theirs .. ".bias"]
  end
  while audio[("wavenet.layers.%d.conv.weight"):format(blocks)] do
    for theirs, ours in pairs { conv = "dilated", cond_conv = "steer", out = "mix" } do
      copy(audio, ("wavenet.layers.%d.%s"):format(blocks, theirs), ("decoder.blocks.%d.%s"):format(blocks + 1, ours))
    end
    blocks = blocks + 1
  end
  copy(audio, "input", "decoder.project")
  copy(audio, "mic_embed", "embed_target")
  copy(audio, "head_embed", "embed_head")
  -- There is a head for every block, of which only the last is used.
  copy(audio, ("output_net.%d.first"):format(blocks - 1), "decoder.head.1")
  copy(audio, ("output_net.%d.second"):format(blocks - 1), "decoder.head.2")
  copy(pose, "out", "encode_pose.fuse")
  for theirs, ours in pairs { ["posenet.0"] = "encode_pose.first", ["posenet.2"] = "encode_pose.second" } do
    copy(pose, theirs, ours)
    state[ours .. ".weight"] = state[ours .. ".weight"]:flatten(3)
  end
  local channels, inputs = unpack(state["decoder.project.weight"].shape)
  return { size = "paper", channels = channels, blocks = blocks, microphones = inputs / 7,
    pose_channels = #state["encode_pose.fuse.weight"] }, state
end

return published
