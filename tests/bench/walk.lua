-- Ten seconds of binaural sound for a listener who walks 6 m through a measured room, and turns a corner.
local onda = require "onda"

return function(bench)
  local scene = onda.models.diffrir.fit(bench.data "rooms/lab-mixed/room.json", { epochs = 1, quiet = true })
  local route = {
    { time = 0, position = { 1, 1, 1.5 } }, { time = 5, position = { 4, 1, 1.5 } },
    { time = 10, position = { 4, 4, 1.5 } },
  }
  local dry = onda.signal.pink_noise(10 * scene.room.sample_rate)
  bench.report { name = "binaural walk", seconds = bench.time(function() scene:walk(dry, route) end, 5), audio = 10 }
end
