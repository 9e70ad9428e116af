--- The losses of Sounding Bodies (section 4.3 and table 3), and the pieces of clips that it trains on.
---@package
local onda = require "onda"

local body, losses = onda.body, onda.losses

local FRAME, SECOND = body.FRAME, body.SAMPLE_RATE / body.FRAME
local MARGIN = 512 -- samples: the longest delay on the stage, which is also what the released losses drop at each end

local training = {}

local function with_stft(loss)
  return function(prediction, target)
    return loss(prediction, target) + 100 * body.multiscale_stft(prediction, target)
  end
end

-- The error's share of the energy in decibels. The floors keep clips that are already good, or silent, from leading.
local function soft_sdr(prediction, target)
  local share = (prediction - target):square():mean(-1) / (target:square():mean(-1) + 1e-6)
  return 10 * (share + 0.3):log10():mean()
end

training.LOSSES = {
  ["shift_l2+stft"] = with_stft(losses.shift_l2),
  ["l2+stft"] = with_stft(losses.l2),
  shift_l2 = losses.shift_l2,
  l2 = losses.l2,
  stft = body.multiscale_stft,
  sdr = soft_sdr,
}

--- What a clip is scaled by on its way through the network.
function training.gain(headset)
  return math.min(50, 1 / headset:abs():amax():item())
end

-- A clip's gain, and the running total of the chances of its excerpts. Loud ones are the likeliest.
local function survey(take, first, frames)
  local have = math.max(math.min(SECOND, take.frames - first + 1), frames)
  local headset = take:headset(first, have)
  local energy = headset[1]:square():reshape(have, FRAME):sum(2):unfold(1, frames, 1):sum(2) + 1e-20
  local chances = (energy / energy:max()):pow(0.7):cumsum(1)
  return { gain = training.gain(headset), chances = chances / chances[-1] }
end

--- A function that reads some frames of a clip at random targets, scaled, with a margin around the headset's signals.
function training.excerpts(data, frames, targets)
  local surveys = {}
  return function(index)
    local take, first = data:take(index)
    surveys[index] = surveys[index] or survey(take, first, frames)
    first = first + surveys[index].chances:lt(onda.rand(1)):sum():item()
    local order, microphones, gain = onda.randperm(#take.microphones):tolist(), {}, surveys[index].gain
    for i = 1, targets do
      microphones[i] = take.microphones[order[(i - 1) % #order + 1]]
    end
    return {
      headset = take:headset(first - 1, frames + 2):narrow(2, FRAME - MARGIN + 1, frames * FRAME + 2 * MARGIN) * gain,
      pose = take:pose(first, frames),
      positions = data.positions:index_select(1, microphones),
      dome = take:dome(microphones, first, frames) * gain,
    }
  end
end

--- Trains a network on a data set, and returns the run.
function training.run(network, data, options)
  local settings, loss = network.settings, options.loss or training.LOSSES[network.settings.loss]
  -- Where the decoder reaches past the excerpt, its result does not count.
  local edge = math.min(2 ^ settings.blocks, MARGIN)
  local function measure(item)
    local function trim(x) return x:narrow(-1, edge + 1, x:size(-1) - 2 * edge) end
    return loss(trim(network(item.headset, item.pose, item.positions)), trim(item.dome))
  end
  local get = training.excerpts(data, settings.frames, settings.targets)
  local get_unseen = options.validation and training.excerpts(options.validation, settings.frames, settings.targets)
  local function validate()
    local total, count = 0, math.min(#options.validation.clips, 200)
    onda.seed(settings.seed)
    for i = 1, count do
      total = total + measure(get_unseen(math.ceil(i * #options.validation.clips / count))):item()
    end
    return total / count
  end
  local optimizer = onda.optim.AdamW(network, { lr = settings.lr })
  local steps = math.max(settings.epochs * math.ceil(#data.clips / settings.batch_size), 1)
  return onda.experiment.train {
    model = network, optimizer = optimizer, loss = measure, clip = settings.clip,
    schedule = settings.schedule == "cosine"
      and onda.optim.CosineAnnealingLR(optimizer, { T_max = steps, warmup = math.floor(steps / 50), every = "step" })
        or nil,
    data = { size = #data.clips, get = get },
    -- Short excerpts go through the network together, and whole clips one by one.
    epochs = settings.epochs, batch_size = settings.batch_size, collate = settings.frames * settings.targets <= 30,
    validate = options.validation and validate or nil, validate_every = math.ceil(math.max(settings.epochs, 1) / 20),
    kind = "bodies", settings = options.record, inputs = { data.path }, seed = settings.seed, out = options.out or nil,
    overwrite = options.overwrite or nil, resume = options.resume or nil, quiet = options.quiet or nil,
  }
end

return training
