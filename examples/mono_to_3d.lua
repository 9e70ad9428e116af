-- Trains a small MonoTo3D on synthetic scenes, and scores it on scenes whose pictures and sounds it has not met.
--
--   onda examples/mono_to_3d.lua --data ../shared/data --out runs/upmix
--   onda upmix video talk.mp4 --model runs/upmix --out talk.wav
local onda = require "onda"

local fs, upmix = onda.fs, onda.models.upmix

local settings = onda.experiment.settings {
  data = { default = "", help = "a folder with sprites/ and sounds/; by default shapes and tones, in OUT-material" },
  out = "runs/upmix",
  trunk = { default = "timm/resnet18.a1_in1k", help = "ResNet-18's weights: a name, a folder, or none" },
  scenes = { default = 1200, help = "scenes to train on; a sixth as many are for testing" },
  epochs = 10,
  seed = 1,
}

local material = settings.data
if material == "" then
  material = fs.absolute(settings.out) .. "-material"
  upmix.invent(material, { seed = settings.seed })
end

local network, run = upmix.train(material,
  { trunk = settings.trunk, scenes = settings.scenes, epochs = settings.epochs, seed = settings.seed },
  { out = settings.out })
local scores = upmix.evaluate(network, material, { scenes = math.ceil(settings.scenes / 6) })
run:save_scores(scores)
io.write("On synthetic scenes of one or two unseen sources:\n", upmix.format_scores(scores))
