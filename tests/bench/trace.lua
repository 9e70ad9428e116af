-- The time to trace one listener from scratch, images included, in two of the DiffRIR paper's rooms.
local onda = require "onda"

return function(bench)
  for _, case in ipairs { { "Classroom", "classroomBase" }, { "Complex room", "complexBase" } } do
    local room = onda.room.load(bench.data("diffrir/" .. case[2] .. "/room.json"))
    local listener = onda.json.read(bench.data("diffrir/" .. case[2] .. "/expected.json"))[1].listener
    bench.report { name = "trace a listener: " .. case[1], seconds = bench.time(function() room:trace(listener) end) }
  end
end
