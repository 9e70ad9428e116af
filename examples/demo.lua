-- Fits a room from twelve responses, and renders speech in it for headphones.
-- The capture is simulated: no recordings come with Onda. Usage: onda examples/demo.lua [FOLDER]
local onda = require "onda"
local diffrir = onda.models.diffrir

local folder = arg[1] or "runs/demo"
local SPEECH = "/usr/share/sounds/alsa/%s.wav" -- from the alsa-utils package
local BOX = { 6.3, 4.7, 3.1 }

onda.seed(1)
local measurements, positions = {}, {}
for i = 1, 16 do
  local position = ((onda.rand(3):double() * 0.76 + 0.12) * BOX):tolist()
  measurements[i] = { position = position, file = ("rirs/%02d.wav"):format(i), split = i > 12 and "test" or "train" }
  positions[i] = position
end
local description = { box = BOX, source = { 1.4, 1.9, 1.3 }, measurements = measurements }

print "Simulating a capture of 16 responses by image sources and rays. Nothing here is measured."
local truth = onda.room.new(description):with {
  materials = {
    default = { absorption = { 0.15, 0.2, 0.22, 0.25, 0.3, 0.35, 0.45 }, scattering = 0.2 },
    floor = { absorption = { 0.1, 0.15, 0.25, 0.4, 0.55, 0.65, 0.7 } },
  },
}
local responses = truth:simulate(positions, { length = 19200 }) + 1e-5 * onda.randn(#positions, 19200)
onda.fs.make_folder(folder .. "/rirs")
for i, measurement in ipairs(measurements) do
  onda.audio.write(folder .. "/" .. measurement.file, responses[i], 48000)
end
onda.json.write(folder .. "/room.json", description)

print "Fitting 12 of them, without being told the materials."
local scene = diffrir.fit(folder .. "/room.json", { epochs = 60, out = folder .. "/run", overwrite = true })
local scores = scene:evaluate()
print(("Mag error at the 4 unseen positions: %.2f, against %.2f for the nearest recording.")
  :format(scores.model.mag, scores.nearest.mag))

local words = {}
for i, name in ipairs { "Front_Center", "Front_Left", "Side_Left", "Rear_Left" } do
  words[i] = onda.audio.read(SPEECH:format(name), { sample_rate = 48000 })[1]
end
-- The listener turns to the right while the voice says where it is.
local route, time = {}, 0
for i, degrees in ipairs { 180, 135, 90, 45 } do
  local facing = onda.spherical.direction(math.rad(degrees), 0):tolist()
  route[2 * i - 1] = { time = time + 0.1, position = { 3.4, 1.9, 1.4 }, facing = facing }
  time = time + #words[i] / 48000
  route[2 * i] = { time = time - 0.2, position = { 3.4, 1.9, 1.4 }, facing = facing }
end
local heard = scene:walk(onda.cat(words), route)
onda.audio.write(folder .. "/speech.wav", heard * (0.9 / heard:abs():max()), 48000)
print(("Wrote %s/speech.wav: listen on headphones."):format(folder))
