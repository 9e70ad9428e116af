-- Simulates a capture stage, trains a small Acoustic Primitives model on it, and scores it on motion, sounds and
-- microphones that it has not met: at the dome, and 0.3 m from the body, where only the simulator knows the truth.
--
--   onda examples/acoustic_primitives.lua --data ../shared/data --out runs/primitives
local onda = require "onda"

local body, fs, primitives = onda.body, onda.fs, onda.models.primitives

local settings = onda.experiment.settings {
  data = { default = "", help = "a folder with sounds/speech and sounds/body; by default Debian's sounds" },
  out = "runs/primitives",
  stage = { default = "", help = "the data set, which is simulated unless it is there; by default OUT-stage" },
  bodies = { default = "", help = "a run of Sounding Bodies on the same stage, to score beside it" },
  takes = { default = 96, help = "takes of 5 s to train on; a quarter as many are for testing" },
  epochs = 40,
  seed = 1,
}

local stage = settings.stage ~= "" and settings.stage or fs.absolute(settings.out) .. "-stage"
if not fs.exists(fs.join(stage, "mic_loc_3D.npy")) then
  body.simulate(stage, { sounds = settings.data ~= "" and fs.join(settings.data, "sounds"), takes = settings.takes,
    test_takes = math.ceil(settings.takes / 4), seed = settings.seed })
end
local test = body.open(stage, "test")

local network, run = primitives.train(stage, { epochs = settings.epochs, seed = settings.seed }, { out = settings.out })
local monopoles = primitives.train(stage, { epochs = settings.epochs, seed = settings.seed, order = 0 })
local bodies = settings.bodies ~= "" and onda.models.bodies.load(settings.bodies)
local predictors = {
  model = function(...) return primitives.predict(network, ...) end,
  order_0 = function(...) return primitives.predict(monopoles, ...) end,
  bodies = bodies and function(...) return onda.models.bodies.predict(bodies, ...) end or nil,
  warp_only = body.warp_only,
}
local scores = body.evaluate(test, predictors)
run:save_scores(scores)
io.write("On a simulated stage, at the dome:\n", body.format_scores(scores))
io.write("0.3 m from the body:\n", body.format_scores(body.evaluate(test, predictors, { near = 0.3 })))

local right, snaps = 0, 0
local OTHER = { left_wrist = "right_wrist", right_wrist = "left_wrist" }
for index, clip in ipairs(test.clips) do
  local take = clip.frame == 1 and test:take(index)
  for _, emission in ipairs(take and body.truth(take.folder).emissions or {}) do
    local peak = (emission.first + emission.signal:abs():argmax():item()) / body.FRAME
    if emission.kind == "snap" and peak < take.frames then
      local before, weights = 2 * math.floor(peak / 2), { left_wrist = 0, right_wrist = 0 }
      for _, one in ipairs(network:primitives(take, before + 1, 2):frame((peak - before) / 30)) do
        weights[one.name] = (weights[one.name] or 0) + one.weight
      end
      right, snaps = right + (weights[emission.joint] > weights[OTHER[emission.joint]] and 1 or 0), snaps + 1
    end
  end
end
io.write(("The hand that snapped outweighs the other in %d of %d snaps.\n"):format(right, snaps))

local take = test:take(1)
local ears = onda.spatial.binaural(onda.hrtf.load(nil, { sample_rate = body.SAMPLE_RATE }))
local heard = body.render(network, take, { listener = { 0.8, -1, 1.6 }, to = { 0.8, 1, 1.6 }, facing = { -1, 0, 0 },
  encoder = ears })
run:add_audio("walking past", heard * (0.7 / heard:abs():max()), body.SAMPLE_RATE)
run:add_picture("field", body.draw(network, take))
run:add_picture("directivity", network:primitives(take, 1, 30):solo("nose"):plot_directivity())
