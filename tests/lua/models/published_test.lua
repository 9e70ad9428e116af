-- Agreement with DiffRIR's released code, checkpoints and data layout.
local onda = require "onda"
local rooms = require "tests.lua.models.rooms"
local support = require "tests.support"

local diffrir, close = onda.models.diffrir, support.close

describe("the paper's loss and scores", function()
  it("have the released code's values and gradient", function()
    local folder = support.data "losses" .. "/"
    local expected, target = onda.json.read(folder .. "expected.json"), onda.load(folder .. "target.npy")
    local prediction, gradient = onda.load(folder .. "prediction.npy"), onda.load(folder .. "grad_diffrir_training.npy")
    close(onda.metrics.mag(prediction, target), expected.diffrir_mag)
    close(onda.metrics.env(prediction[1], target[1]), expected.diffrir_env_channel_1)
    close(onda.metrics.left_right(prediction, target), expected.diffrir_left_right_ratio)
    -- Two bins of this pair agree to within single-precision rounding, where the gradient of |a - b| jumps. Without
    -- fused multiply-add, one of them falls on the other side.
    local function check(dtype, tolerance)
      local x = onda.tensor(prediction, dtype):requires_grad()
      local loss = diffrir.paper_loss(x, target)
      loss:backward()
      close(loss, expected.diffrir_training)
      assert.is_true(((x.grad - gradient):norm() / gradient:norm()):item() < tolerance)
    end
    check("float64", 1e-4)
    support.each_isa(function(isa) check("float32", isa == "portable" and 1e-2 or 1e-3) end)
  end)
end)

describe("an imported checkpoint", function()
  for _, name in ipairs { "classroom", "dampened", "hallway", "complex" } do
    it("renders as the released code does in the " .. name .. " room", function()
      local folder, out = support.data("diffrir/" .. name .. "Base") .. "/", support.folder()
      local imported = support.onda { "room", "import", folder .. "room.json", folder .. "weights.pt", "--out", out }
      assert.equal(0, imported.status, imported.err)
      local scene, compared = diffrir.open(out), 0
      for _, listener in ipairs(onda.json.read(folder .. "expected.json")) do
        if type(listener.render) == "string" then
          close(scene:response(listener.listener), onda.audio.read(folder .. listener.render)[1])
          compared = compared + 1
        end
      end
      assert.is_true(compared > 0)
    end)
  end

  it("must suit the room", function()
    local room, weights = support.data "diffrir/dampenedBase/room.json", support.data "diffrir/complexBase/weights.pt"
    support.fails(function() diffrir.import(room, weights) end, "energy_vector has shape [33, 2, 10]",
      "needs [6, 2, 10]")
  end)
end)

describe("a folder in the data set's layout", function()
  local function write_dataset()
    local top, truth = support.folder(), diffrir.example()
    local room = truth.room
    local responses = diffrir.simulate(room, { length = 6000, max_order = 8 })
    local folder, positions, dry = top .. "/someBase", {}, onda.randn(5, 2, 7000)
    for i, measurement in ipairs(room.measurements) do
      positions[i] = measurement.position
    end
    local ears = truth:response({ 3, 2, 1.5 }, { binaural = true, facing = { 0, 1, 0 } }):resize(6000):unsqueeze(1)
    onda.fs.make_folder(folder)
    for name, x in pairs {
      RIRs = responses:double(), xyzs = onda.tensor(positions, "float64"), mic_numbers = onda.arange(5):long(),
      music_dls = dry, music = onda.signal.fftconvolve(dry, responses:unsqueeze(2), 7000),
      bin_xyzs = onda.tensor { { 3, 2, 1.5 } }, bin_RIRs = ears, bin_music_dls = dry[{ { 1, 1 } }],
      bin_music = onda.signal.fftconvolve(dry[1]:unsqueeze(2), ears, 7000):unsqueeze(1),
    } do
      onda.save(folder .. "/" .. name .. ".npy", x)
    end
    onda.json.write(top .. "/splits.json", { someBase = { count = 5, train = { 0, 1, 3 }, valid = { 2 } } })
    onda.json.write(folder .. "/room.json", room:with { measurements = false }:describe())
    return folder, responses, dry
  end

  it("is fitted on its training rows, and scored on the rest with music and both ears", function()
    local folder, responses, dry = write_dataset()
    local out = support.folder()
    local fitted = support.onda { "room", "fit", folder .. "/room.json", "--data", folder, "--epochs", 3, "--out", out }
    assert.equal(0, fitted.status, fitted.err)
    local scores = onda.json.decode(support.onda { "room", "eval", out, "--json" }.out)
    -- Row 4 is the only test row, and row 0 the training row nearest to it.
    close(scores.nearest.mag, onda.metrics.mag(responses[1], responses[5]))
    local function play(response) return onda.signal.fftconvolve(dry[5], response, 7000) end
    close(scores.nearest.music_env, onda.metrics.env(play(responses[1]), play(responses[5])), 1e-4)
    -- The source is on the left, which only a model with a head can tell.
    assert.is_true(scores.model.left_right < scores.nearest.left_right / 4)
    assert.is_true(scores.model.music_left_right < scores.nearest.music_left_right / 4)
    assert.equal(1, select(2, diffrir.open(out):evaluate { split = "valid" }))
  end)

  it("is refused where its arrays or splits disagree", function()
    local folder = write_dataset()
    local function fit() diffrir.fit(folder .. "/room.json", { data = folder, epochs = 0 }) end
    onda.json.write(folder .. "/splits.json", { train = { 0, 5 } })
    support.fails(fit, "train row 5", "0 to 4")
    onda.json.write(folder .. "/splits.json", { train = { 0 }, vaild = { 1 } })
    support.fails(fit, 'unknown key "vaild"')
    onda.json.write(folder .. "/splits.json", { train = { 0 }, count = "5" })
    support.fails(fit, '"count" must be a number')
    onda.save(folder .. "/music.npy", onda.zeros(4, 2, 10))
    support.fails(fit, "music.npy must be [N, songs, T]", "[4, 2, 10]")
  end)
end)

describe("source localisation", function()
  it("finds the measured room's source, and warns about its height", function()
    local room = onda.room.load(support.data "rooms/lab-mixed/room.json")
    local source, warnings = diffrir.locate(room:with { source = false })
    assert.is_true(onda.sub(source, room.source):resize(2):norm():item() < 0.1)
    assert.matches("coplanar.*height uncertain", warnings[1])
  end)

  it("finds all three coordinates from spread microphones, and the fit uses them", function()
    local path = rooms.write(support.folder(), { source = false })
    local source, warnings = diffrir.locate(path)
    assert.is_true(onda.sub(source, { 1, 1.3, 1.4 }):norm():item() < 0.05)
    assert.same({}, warnings)
    assert.same(source, diffrir.fit(path, { epochs = 0, quiet = true }).room.source)
  end)
end)
