-- The simulator: motion, BVH files, physics and the layout that it writes.
local onda = require "onda"
local support = require "tests.support"

local body, fs, close, fails = onda.body, onda.fs, support.close, support.fails
local JOINTS = body.JOINTS

local function joint(keypoints, name) return keypoints:select(2, JOINTS[name]) end

describe("generated motion", function()
  before_each(function() onda.seed(1) end)

  it("brings the hands together for a clap, and the foot down for a step", function()
    local motion, counts = body.generate_motion("walk_clapping", 6), { clap = 0, step = 0 }
    local apart = (joint(motion.keypoints, "left_wrist") - joint(motion.keypoints, "right_wrist")):norm { dim = 2 }
    for _, event in ipairs(motion.events) do
      local frame = math.floor(event.time * 30) + 1
      counts[event.kind] = counts[event.kind] + 1
      if event.kind == "clap" then
        assert(apart[frame]:item() < 0.1)
      elseif frame > 6 then
        local height = joint(motion.keypoints, event.joint):select(2, 3)
        assert(height[frame]:item() < 0.09 and height[frame - 6]:item() > 0.12)
      end
    end
    assert(counts.clap >= 4 and counts.step >= 4 and apart:max():item() > 0.25)
  end)

  it("snaps with the hand that the take is named for", function()
    for _, event in ipairs(body.generate_motion("snapping_R", 3).events) do
      assert.equal("right_wrist", event.joint)
    end
    fails(function() body.generate_motion("claping", 1) end, 'did you mean "clapping"')
  end)
end)

describe("a scene", function()
  -- Someone who stands still at the origin, faces +x, and has the left forearm pointing up.
  local function standing()
    local keypoints = onda.zeros(15, 25, 3)
    for name, place in pairs { nose = { 0.11, 0, 1.58 }, left_eye = { 0.085, 0.03, 1.62 },
      right_eye = { 0.085, -0.03, 1.62 },
      left_ear = { 0, 0.07, 1.6 }, right_ear = { 0, -0.07, 1.6 }, left_elbow = { 0, 0.3, 1 },
        left_wrist = { 0, 0.3, 1.26 } } do
      keypoints[{ {}, JOINTS[name] }] = place
    end
    return keypoints
  end
  local times = onda.arange(0, 23999, 1, "float64") / 48000
  local function tone(hertz, delay) return (2 * math.pi * hertz * (times - delay)):sin() end
  local function scene(keypoints, kind, name, hertz)
    return body.Scene.new(keypoints,
      { { kind = kind, joint = name, first = 1, offset = { 0, 0, 0 }, signal = tone(hertz, 0):float() } })
  end
  local function middle(x) return x[{ "...", { 4000, 20000 } }] end

  it("is a monopole 4 cm past the wrist", function()
    close(middle(scene(standing(), "snap", "left_wrist", 3000):listen { { 2, 0.3, 1.3 } }[1]),
      middle(tone(3000, 2 / 343) / 2), 2e-3)
  end)

  it("sounds from where a moving source was", function()
    local keypoints = standing() + ((onda.arange(15) - 0.5) / 30):reshape(15, 1, 1) * { 2, 0, 0 }
    local way = (3 - 2 * times) / (1 - 2 / 343)
    close(middle(scene(keypoints, "snap", "left_wrist", 1000):listen { { 3, 0.3, 1.3 } }[1]),
      middle(tone(1000, way / 343) / way), 5e-3)
  end)

  it("sends speech forwards, and its treble most", function()
    for hertz, behind in pairs { [100] = 0.695, [8000] = 0.208 } do
      local heard = middle(scene(standing(), "speech", "nose", hertz):listen { { 1.095, 0, 1.535 },
        { -0.905, 0, 1.535 } })
      close(heard:std(2) * 2 ^ 0.5, { 1, behind }, 0.01)
    end
  end)
end)

describe("a BVH file", function()
  local text = require "tests.lua.body.bvh"
  local function z_up(x, y, z) return { x, y, z } end
  local function y_up(x, y, z) return { y, z, x } end
  local function read(content) return body.read_bvh(support.write(support.folder() .. "/a.bvh", content)) end

  it("gives the same keypoints in any axes, unit, channels and line ends, without its T-pose", function()
    local plain = read(text(z_up, 1))
    assert.same({ 6, 25, 3 }, plain.shape)
    close(plain[{ 1, JOINTS.left_wrist }], { 0.6, 0.2, 1.41 })
    close(plain[{ 1, JOINTS.nose }], { 0.11, 0, 1.6 })
    close(read(text(y_up, 0.01)), plain)
    close(read(text(y_up, 0.056444, true)), plain)
    close(read("\239\187\191" .. text(z_up, 0.001, true):gsub("\n", "\r\n")), plain)
  end)

  it("is refused with the line, or the joint, at fault", function()
    fails(function() read(text(z_up, 1):sub(1, -20)) end, "a.bvh:", "expected a number, got the end")
    fails(function() read((text(z_up, 1):gsub("Xrotation", "Wrotation", 1))) end, "a.bvh:5:", "Wrotation")
    fails(function() read((text(z_up, 1):gsub("LeftHand", "Paw"))) end, "no left wrist")
  end)

  it("stands upright at a human size, for real files", function()
    for _, name in ipairs { "cmu_02_01_walk", "fair_wave_hello", "rokoko_jesse_dance" } do
      local keypoints = body.read_bvh(support.data("mocap/" .. name .. ".bvh"))
      local height = joint(keypoints, "nose"):select(2, 3):median():item()
      assert(height > 1.35 and height < 1.75, name)
      local ears = joint(keypoints, "left_ear") - joint(keypoints, "right_ear")
      assert(ears:dot(joint(keypoints, "left_shoulder") - joint(keypoints, "right_shoulder")):median():item() > 0.03,
        name)
    end
  end)
end)

describe("onda body simulate", function()
  local function simulate(...)
    local folder = support.folder()
    local result = support.onda { "body", "simulate", "--out", folder, "--seconds=1", "--microphones=2", "--json", ... }
    assert(result.status == 0, result.err)
    return folder, onda.json.decode(result.out).clips
  end

  it("writes the published layout, with unseen microphones and sounds for testing", function()
    local folder, clips = simulate("--takes=4", "--test-takes=4")
    assert.same({ train = 4, validation = 1, test = 4 }, clips)
    local take = folder .. "/test01/light_stand_snapping_L"
    assert.same({ 0 }, onda.json.read(folder .. "/test.json").test01.light_stand_snapping_L)
    assert.same({ 30, 25, 3 }, onda.load(take .. "/keypoints/keypoints_3d.npy").shape)
    assert.equal(48000, onda.audio.info(take .. "/hmc_audio/hmc_mic07.wav").samples)
    close((onda.load(folder .. "/mic_loc_3D.npy") - { 84.02, 83.84, 1421.27 }):norm { dim = 2 },
      onda.full({ 345 }, 1700), 1e-4)

    local seen = {}
    for _, split in ipairs { "train", "test" } do
      local data = body.open(folder, split)
      for index = 1, 4 do
        local opened, uses = data:take(index), {}
        for _, emission in ipairs(body.truth(opened.folder).emissions) do
          uses[#uses + 1] = emission.file
        end
        for _, use in ipairs { opened.microphones[1], opened.microphones[2], opened.keypoints:sum():item(),
          unpack(uses) } do
          assert.equal(split, seen[use] or split)
          seen[use] = split
        end
      end
    end

    -- What the microphones recorded is the truth plus their noise.
    local data = body.open(folder, "test")
    local clip, truth = data:clip(3), body.truth(take)
    assert.equal(take, data:take(3).folder)
    assert.equal("left_wrist", truth.emissions[1].joint)
    close((clip.dome - truth:listen(clip.positions)):std(), 1.7e-5, 0.1)
    assert(clip.dome:abs():max():item() > 1e-3)
  end)

  it("repeats itself for a seed, and never writes over a folder", function()
    local first, second = simulate("--takes=1", "--test-takes=1"), simulate("--takes=1", "--test-takes=1")
    local file = "/train01/light_stand_conversation_speech/hmc_audio/hmc_mic03.wav"
    assert.equal(fs.hash(first .. file), fs.hash(second .. file))
    fails(function() body.simulate(first) end, "is not empty")
    fails(function() body.simulate(support.folder(), { sounds = first }) end, "needs at least 2 recordings")
  end)

  it("takes real recordings and captured motion", function()
    local folder = simulate("--takes=2", "--test-takes=1", "--sounds", support.data "sounds", "--motion",
      support.data "mocap/cmu_02_01_walk.bvh")
    local kinds = {}
    for _, emission in ipairs(body.truth(folder .. "/train01/light_stand_body_sounds").emissions) do
      kinds[emission.kind] = true
    end
    assert.same({ step = true, snap = true }, kinds)
  end)
end)
