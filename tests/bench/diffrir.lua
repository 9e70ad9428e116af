-- One training sample of the paper's model at 96,000 samples: render, loss and backward.
local fit = require "onda.models.diffrir.fit"

return function(bench)
  local room = bench.data "rooms/lab-mixed/room.json"
  local _, items, loss = fit.prepare(room, { model = "paper", length = 96000 })
  local function sample(epoch)
    local count = 0
    return bench.time(function()
      count = count + 1
      loss(items[count % #items + 1], epoch):backward()
    end, #items)
  end
  local ours, theirs = bench.race(function() return { plain = sample(1), pink = sample(1000) } end,
    function() return bench.peer("../shared/peers/diffrir_torch.py", room, "--time") end)
  for _, step in ipairs { "plain", "pink" } do
    bench.report { name = "DiffRIR training sample, " .. step, seconds = ours[step], peer = theirs[step],
      megabytes = bench.megabytes(), peer_megabytes = theirs.megabytes }
  end
end
