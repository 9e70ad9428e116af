--- What can be chosen about the scenes, the network and its training, at the paper's size and at a small one.
---@package
local check = require "onda.check"
local sizes = require "onda.experiment.sizes"

local settings = {}

-- Fixed by section 4.1.
settings.RATE, settings.FRAME_RATE, settings.FRAMES = 16000, 2, 8
settings.STFT = { n_fft = 512, hop = 160, win_length = 400 }
settings.FRAME = settings.RATE / settings.FRAME_RATE -- samples
settings.WINDOW = settings.FRAMES * settings.FRAME
settings.SCENE_FRAMES = 20

--- In the form of onda.experiment.sizes. Those with `scene` shape the scenes.
settings.LIST = {
  { "pixels", 300, 96, "The side of a frame.", scene = true, least = 16, most = 2000 },
  { "sources", 3, 2, "The most sources in a scene, up to 3.", scene = true, least = 1, most = 3 },
  { "types", "P1,P2", "P1,P2", "Scene types, from P1 to P4, in equal shares.", scene = true },
  { "cutout", "box", "box", "What is left of an object once the background is removed.", choices = { "box", "mask" },
    scene = true },
  { "encoding", "position", "position", "Encode the position, as equation 3 does, or the direction alone.",
    choices = { "position", "direction" }, scene = true },
  { "seed", 1, 1, "Seeds the scenes, the weights and the order of the data.", scene = true, least = 0 },
  { "trunk", "timm/resnet18.a1_in1k", "timm/resnet18.a1_in1k", "ResNet-18's weights: a name, a folder, or none." },
  { "channels", 64, 8, "Channels of the U-Net's first level.", least = 1 },
  { "visual_channels", 1024, 16, "Channels that the temporal module gives.", least = 2 },
  { "temporal_kernel", 1, 1, "The side of its kernels; an odd number.", least = 1 },
  { "input", "complex", "magnitude", "What the U-Net sees of the spectrogram.", choices = { "complex", "magnitude" } },
  { "pointing", false, true, "Let each part of the spectrogram point at a place in the frames." },
  { "loss", "signed", "spatial", "Equation 9 with signs in equation 8; as printed; or the signed equation 8 alone.",
    choices = { "signed", "printed", "spatial" } },
  { "scenes", 300000, 1200, "Scenes to train on.", least = 1 },
  { "epochs", 20, 10, "Passes over them.", least = 1 },
  { "batch_size", 8, 8, "Windows that go through the network together.", least = 1 },
  { "accumulate", 8, 1, "Batches to a step.", least = 1 },
  { "blank", 0, 0.08, "The share of windows that get blank frames; 1 trains the audio-only baseline." },
  { "trunk_lr", 1e-5, 0, "The learning rate of ResNet-18; 0 freezes it." },
  { "temporal_lr", 1e-4, 0.004, "That of the temporal module." },
  { "audio_lr", 1e-4, 0.002, "That of the U-Net." },
  { "schedule", "constant", "cosine", "How the rates change.", choices = { "constant", "cosine" } },
  { "cache", 2000, 2000, "Megabytes for the features of a frozen ResNet-18.", least = 0 },
}

--- The list of scene types in a text such as "P1,P2".
function settings.types(caller, text)
  local types = {}
  for name in (text .. ","):gmatch "%s*(.-)%s*," do
    types[#types + 1] = check.choose(caller, "scene type", name:upper(), { P1 = "P1", P2 = "P2", P3 = "P3", P4 = "P4" })
  end
  return types
end

--- The given settings over those of their `size`, "small" (the default) or "paper".
function settings.complete(caller, given)
  local chosen = sizes.complete(caller, settings.LIST, given)
  for _, name in ipairs(settings.types(caller, chosen.types)) do
    if chosen.sources == 1 and (name == "P2" or name == "P3") then
      check.fail("%s: scenes of type %s need at least 2 sources", caller, name)
    end
  end
  for _, name in ipairs { "trunk_lr", "temporal_lr", "audio_lr" } do
    if chosen[name] < 0 then
      check.fail("%s: %s cannot be negative, got %g", caller, name, chosen[name])
    end
  end
  if chosen.temporal_kernel % 2 == 0 then
    check.fail("%s: temporal_kernel must be odd, got %d", caller, chosen.temporal_kernel)
  elseif not (chosen.blank >= 0 and chosen.blank <= 1) then
    check.fail("%s: blank must be from 0 to 1, got %g", caller, chosen.blank)
  end
  return chosen
end

return settings
