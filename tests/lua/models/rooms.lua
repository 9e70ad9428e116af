-- Small simulated rooms for the tests of the room models.
local onda = require "onda"

local diffrir = onda.models.diffrir

local rooms = {}

-- Writes the example room with simulated recordings, and returns the path of its file.
function rooms.write(folder, changes)
  local room = diffrir.example().room
  local responses = diffrir.simulate(room, { length = 6000, max_order = 8 })
  local description = room:describe()
  for i, measurement in ipairs(description.measurements) do
    measurement.file = i .. ".wav"
    onda.audio.write(folder .. "/" .. measurement.file, responses[i], 48000)
  end
  for key, value in pairs(changes or {}) do
    description[key] = value or nil
  end
  onda.json.write(folder .. "/room.json", description)
  return folder .. "/room.json"
end

function rooms.decibels(x, reference)
  return 20 * math.log10(x:norm():item() / (reference and reference:norm():item() or 1))
end

return rooms
