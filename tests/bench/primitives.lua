-- Acoustic Primitives at the paper's size: one second from a headset to two ears. The twin must give the same ears.
local onda = require "onda"

local body = onda.body

return function(bench)
  onda.seed(1)
  local network, hrtf = onda.models.primitives.network { size = "paper" }, onda.hrtf.load(nil, { sample_rate = 48000 })
  local take = body.recording(onda.randn(7, 48000) / 10, body.generate_motion("clapping", 1).keypoints:narrow(2, 1, 19))
  local ears, listener = onda.spatial.binaural(hrtf, { interpolate = false }), { -1.5, 0.5, 1.6 } -- as the twin
  local function render(primitives) return primitives:listen(listener, ears, { facing = { 1, 0, 0 } }) end

  local shared, path = network:state_dict(), bench.folder() .. "/primitives.npz"
  shared.headset, shared.pose, shared.listener = take:headset(1, 30):pad { 384, 384 }, take:pose(1, 30),
    onda.tensor(listener)
  shared.directions, shared.responses, shared.ears = hrtf.directions:float(), hrtf.responses,
    render(network:primitives(take))
  onda.save(path, shared)
  local ours, theirs = bench.race(function()
    local whole, primitives = bench.time(function() render(network:primitives(take)) end, 3), network:primitives(take)
    return { whole = whole, renderer = bench.time(function() render(primitives) end, 9) }
  end, function() return bench.peer("tests/peers/primitives_torch.py", path) end)
  bench.report { name = "Primitives, network and two ears", seconds = ours.whole, peer = theirs.whole, audio = 1,
    megabytes = bench.megabytes(), peer_megabytes = theirs.megabytes }
  bench.report { name = "Primitives, the two ears alone", seconds = ours.renderer, peer = theirs.renderer, audio = 1 }

  local bodies, start = onda.models.bodies.network { size = "paper" }, onda.clock()
  onda.models.bodies.predict(bodies, take:headset(1, 30), take:pose(1, 30), body.dome())
  bench.report { name = "Primitives, network and two ears", seconds = ours.whole, peer = onda.clock() - start,
    against = "Sounding Bodies" }
end
