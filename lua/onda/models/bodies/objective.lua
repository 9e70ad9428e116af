--- The losses of Sounding Bodies (section 4.3 and table 3).
---@package
local Focus = require "onda.body.focus"
local onda = require "onda"
local training = require "onda.body.training"

local body, losses = onda.body, onda.losses

local objective = {}

--- Samples: the longest delay on the stage, which is also what the released losses drop at each end.
objective.MARGIN = 512

local function with_stft(loss)
  return function(prediction, target)
    return loss(prediction, target) + 100 * body.multiscale_stft(prediction, target)
  end
end

local LOSSES = {
  ["shift_l2+stft"] = with_stft(losses.shift_l2),
  ["l2+stft"] = with_stft(losses.l2),
  shift_l2 = losses.shift_l2,
  l2 = losses.l2,
  stft = body.multiscale_stft,
  sdr = training.soft_sdr,
}

--- The loss of a batch of excerpts. Where the decoder reaches past one, its result does not count.
function objective.measure(network, item, loss)
  local edge = math.min(2 ^ network.settings.blocks, objective.MARGIN)
  local function trim(x) return x:narrow(-1, edge + 1, x:size(-1) - 2 * edge) end
  local sound, beams = network(item.headset, item.pose, item.positions)
  local value = (loss or LOSSES[network.settings.loss])(trim(sound), trim(item.dome))
  if not beams then
    return value
  end
  local guide, chances = Focus.guide(beams.carried, item.dome)
  local logs = beams.logits:log_softmax(2):mean(3):reshape(#chances, -1, chances:size(2))
  return value + 10 * guide - logs:dot(chances:unsqueeze(2)):mean()
end

return objective
