-- Simulates a capture stage, trains a small Sounding Bodies model on it, and scores it on motion, sounds and
-- microphones that it has not met. Then it renders what it learned.
--
--   onda examples/sounding_bodies.lua --data ../shared/data --out runs/bodies
local onda = require "onda"

local body, bodies, fs = onda.body, onda.models.bodies, onda.fs

local settings = onda.experiment.settings {
  data = { default = "", help = "a folder with sounds/speech and sounds/body; by default Debian's sounds" },
  out = "runs/bodies",
  stage = { default = "", help = "the data set, which is simulated unless it is there; by default OUT-stage" },
  takes = { default = 96, help = "takes of 5 s to train on; a quarter as many are for testing" },
  epochs = 60,
  seed = 1,
}

local stage = settings.stage ~= "" and settings.stage or fs.absolute(settings.out) .. "-stage"
if not fs.exists(fs.join(stage, "mic_loc_3D.npy")) then
  body.simulate(stage, { sounds = settings.data ~= "" and fs.join(settings.data, "sounds"), takes = settings.takes,
    test_takes = math.ceil(settings.takes / 4), seed = settings.seed })
end
local test = body.open(stage, "test")

local network, run = bodies.train(stage, { epochs = settings.epochs, seed = settings.seed }, { out = settings.out })
local scores = bodies.evaluate(network, test)

-- The paper's first ablation: the same training without the pose.
local blind = bodies.train(stage, { epochs = settings.epochs, seed = settings.seed, pose = "none" })
scores.no_pose = bodies.evaluate(blind, test).model
run:save_scores(scores)
io.write("On a simulated stage:\n", body.format_scores(scores))

local function predict(...) return bodies.predict(network, ...) end
local take = test:take(1)
local ears = onda.spatial.binaural(onda.hrtf.load(nil, { sample_rate = body.SAMPLE_RATE }))
local heard = body.render(predict, take, { listener = { 2, -1, 1.6 }, to = { 2, 1, 1.6 }, facing = { -1, 0, 0 },
  encoder = ears, seconds = 2 })
run:add_audio("walking past", heard * (0.7 / heard:abs():max()), body.SAMPLE_RATE)
run:add_picture("field", body.draw(predict, take))
