-- Each job at ten times its usual size, beside ten of the usual ones. A ratio near 1 is linear growth, and more is
-- slower growth. The peer's megabytes are those of one usual job. Every size runs in a process of its own.
local onda = require "onda"
local support = require "tests.support"

local BOX = "local room = onda.room.new { box = { 7, 5, 3 }, source = { 1, 2, 1.2 } }\n"
local VARIABLE_ROOM = [[
  local sides, absorption = onda.tensor { 7, 5, 3 }:requires_grad(), onda.tensor { 0.02, 0.03, 0.04 }:requires_grad()
  local function room()
    return onda.room.new { box = sides, source = { 1, 2, 1.2 }, materials = { default = { absorption = absorption } } }
  end
]]

-- Each is the text of a function of the factor `n`, which prepares a job and returns it.
local JOBS = {
  { "samples in an STFT loss", [[
    local a, b = onda.randn(4, 48000 * n):requires_grad(), onda.randn(4, 48000 * n)
    return function() onda.losses.multi_resolution_stft(a, b):backward() end]] },
  { "samples in a WaveNet", [[
    local decoder = require "onda.models.bodies.decoder" { channels = 32 }
    local audio, condition = onda.randn(1, 49, 48000 * n), onda.randn(1, 44, 30 * n)
    return function() onda.no_grad(decoder, audio, condition) end]] },
  { "seconds of primitives", [[
    local pose = onda.body.generate_motion("walk", 2 * n).keypoints
    local network, take = onda.models.primitives.network(), onda.body.recording(onda.randn(7, #pose * 1600), pose)
    return function() onda.body.render(network, take, { listener = { 1, 0, 1 }, quiet = true, sink = type }) end]] },
  { "listeners of image sources", BOX .. [[
    local listeners = onda.rand(30 * n, 3) * 2 + 0.5
    return function() room:trace(listeners, { max_order = 8 }) end]] },
  { "paths in a response", [[
    local logs, delays = onda.randn(1000 * n, 513, { dtype = "complex64" }):requires_grad(), onda.randint(0, 48000,
      1000 * n)
    return function() onda.signal.delayed_sum(logs, delays, 48000, onda.ones(512)):sum():backward() end]] },
  { "elements in a loss from plain ops", [[
    local a, b = onda.rand(2000 * n, 200):requires_grad(), onda.rand(2000 * n, 200)
    return function() ((a + 1):log():cumsum() - b):abs():mean():backward() end]] },
  { "listeners of a render with gradients", VARIABLE_ROOM .. [[
    local listeners = (onda.rand(4 * n, 3) * 2 + 0.5):requires_grad()
    return function() room():simulate(listeners, { length = 24000, rays = 1000 }):square():sum():backward() end]] },
  { "rays of a render with gradients", VARIABLE_ROOM .. [[
    local options = { length = 24000, rays = 2000 * n }
    return function() room():simulate({ 4, 3, 1 }, options):square():sum():backward() end]] },
  { "samples of a render with gradients", VARIABLE_ROOM .. [[
    local options = { length = 24000 * n, rays = 500 }
    return function() room():simulate({ 4, 3, 1 }, options):square():sum():backward() end]] },
  { "images of a render with gradients", VARIABLE_ROOM .. [[
    local options = { length = 48000, rays = 0, max_order = n == 1 and 12 or 26 } -- 2,625 and 24,857 images
    return function() room():simulate({ 4, 3, 1 }, options):square():sum():backward() end]] },
  { "triangles under rays", [[
    local meshes, plan, path = require "tests.lua.meshes", {}, os.getenv "ONDA_FOLDER" .. "/room.obj"
    for i = 1, 100 * n do
      local radius, angle = 5 + i % 2 * 0.1, i * math.pi / (50 * n)
      plan[i] = { radius * math.cos(angle), radius * math.sin(angle) }
    end
    onda.fs.write(path, meshes.obj(meshes.prism(plan, 3)))
    local room = onda.room.new { mesh = { file = path }, materials = { default = "plaster" } }
    return function() room:simulate({ 2, 1, 1 }, { source = { 0, 0, 1.5 }, max_order = 1, length = 24000 }) end]] },
  { "training steps", [[
    local diffrir = onda.models.diffrir
    local room = diffrir.example().room
    local responses = diffrir.simulate(room, { length = 8192, max_order = 3 })
    return function() diffrir.fit(room, { responses = responses, epochs = 30 * n, quiet = true }) end]] },
}

local MEASURE = [[
  package.path = "./?.lua;" .. package.path
  local work = (function(n) %s end)(%d)
  work()
  local start = onda.clock()
  work()
  print(onda.json.encode { onda.clock() - start, onda.memory().peak / 1e6 })]]

return function(bench)
  for _, job in ipairs(JOBS) do
    local function measure(factor)
      local result = support.onda { "-e", MEASURE:format(job[2], factor), env = "ONDA_FOLDER="
        .. support.quote(bench.folder()) }
      return onda.json.decode(assert(result.status == 0 and result.out, result.err))
    end
    local large, usual = measure(10), measure(1)
    bench.report { name = "10 times the " .. job[1], seconds = large[1], peer = 10 * usual[1], against = "10 usual",
      megabytes = large[2], peer_megabytes = usual[2] }
  end
end
