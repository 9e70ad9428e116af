--- Scenes as run folders. Beside a run's own files, room.json holds the geometry and recordings.safetensors the
--- measured responses, so the folder stands alone. Only a data set's folder is referred to, being too large to copy.
---@package
local Scene = require "onda.models.diffrir.scene"
local capture = require "onda.models.diffrir.capture"
local onda = require "onda"
local recipes = require "onda.experiment.recipes"

local store = { KIND = "diffrir" }

function store.write_room(run, scene)
  local recorded, description = scene.recordings and scene.recordings(), scene.room:describe()
  local responses, measurements = {}, {}
  for _, split in ipairs(recorded and not recorded.dataset and { "train", "valid", "test" } or {}) do
    for _, point in ipairs(recorded[split]) do
      responses[#responses + 1] = point.read():resize(scene.model.length)
      measurements[#responses] =
        { position = point.position, source = point.source, split = split == "test" and split or "train" }
    end
  end
  description.measurements = measurements[1] and measurements
  if responses[1] then
    onda.save(run:path "recordings.safetensors", { responses = onda.stack(responses) })
  end
  onda.json.write(run:path "room.json", description)
end

function store.save(scene, out, overwrite, inputs)
  return onda.experiment.create {
    kind = store.KIND, out = out, overwrite = overwrite, settings = scene.settings, inputs = inputs,
    model = scene.model, prepare = function(run) store.write_room(run, scene) end,
  }
end

local function read_recordings(run, room, settings)
  if settings.data then
    return capture.open(room, settings)
  elseif not room.measurements[1] then
    return nil
  end
  local recorded = capture.open(room, { responses = onda.load(run:path "recordings.safetensors").responses })
  -- The points that the fit held out are stored after those that it trained on.
  for _ = 1, settings.validation or 0 do
    table.insert(recorded.valid, 1, table.remove(recorded.train))
  end
  return recorded
end

function store.open(folder, checkpoint)
  local run = recipes.open(folder, store.KIND)
  local weights = run:weights(checkpoint or "latest")
  local room, settings = onda.room.load(run:path "room.json"), run.settings
  local scene = Scene.new(room, settings, weights)
  scene.run = run
  function scene.recordings() return read_recordings(run, room, settings) end
  return scene
end

return store
