-- A talker who walks through a room and claps, heard by a listener with two ears.
--
--   onda examples/body_in_room.lua --data ../shared/data --out body_in_room.wav
--
-- With --data the room is the DiffRIR authors' classroom, imported from their checkpoint; without, a simulated one.
-- The primitives are made by hand from a generated motion, unless --model and --take name a trained run and a take.
local onda = require "onda"

local body, fs = onda.body, onda.fs

local settings = onda.experiment.settings {
  data = { default = "", help = "a folder with diffrir/classroomBase" },
  model = { default = "", help = "a run of `onda body train --model primitives`" },
  take = { default = "", help = "the take that it is to hear" },
  out = "body_in_room.wav",
  seconds = 4,
  seed = 1,
}

local function by_hand()
  local scene, all = body.perform(body.generate_motion("conversation_body", settings.seconds)), nil
  local sounds, paths = {}, {}
  for _, emission in ipairs(scene.emissions) do
    local sound = onda.signal.overlap_add(emission.signal:unsqueeze(1), { emission.first }, settings.seconds * 48000)
    sounds[emission.joint], paths[emission.joint] = sound + (sounds[emission.joint] or 0), scene:source(emission)
  end
  for _, joint in ipairs(onda.check.keys(sounds)) do
    local one = body.primitive(sounds[joint], { name = joint, position = paths[joint],
      pattern = joint == "nose" and { 0.7, 0, 0, 0.3 } or "monopole", facing = scene.axes:select(2, 1) })
    all = all and all + one or one
  end
  return all
end

local function from_network()
  local take = body.take(settings.take)
  return onda.models.primitives.load(settings.model):primitives(take, 1, math.min(take.frames, 30 * settings.seconds))
end

onda.seed(settings.seed)
local classroom = fs.join(settings.data, "diffrir/classroomBase")
local room = settings.data ~= "" and onda.models.diffrir.import(classroom .. "/room.json", classroom .. "/weights.pt")
  or onda.room.new { box = { 7, 8, 2.7 }, materials = { default = { absorption = 0.25, scattering = 0.2 } } }

local talker = (settings.model ~= "" and from_network() or by_hand())
  :move(function(seconds) return { 1.5 + 4 * math.min(seconds / settings.seconds, 1), 4.5, 0.05 } end)
local ears = onda.spatial.binaural(onda.hrtf.load(nil, { sample_rate = 48000 }))
local heard = talker:in_room(room, { 3.5, 2.8, 1.5 }, ears, { facing = { 0, 1, 0 } })
onda.audio.write(settings.out, heard * (0.7 / heard:abs():max()), 48000)
print(talker)
print(("Wrote %s: the talker passes from the listener's left to the right."):format(settings.out))
