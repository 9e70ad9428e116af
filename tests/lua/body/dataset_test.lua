local onda = require "onda"
local support = require "tests.support"

local body, fs, close, fails = onda.body, onda.fs, support.close, support.fails

describe("the body data set", function()
  onda.seed(1)
  local walking = 1000 * body.generate_motion("walk", 2).keypoints

  -- One take by hand, in the published layout. Each dome file holds its own channel number of the 348.
  local function write(keypoints, samples, rate)
    local folder = support.folder()
    local take = folder .. "/S1/light_stand_snapping_L"
    for _, name in ipairs { "hmc_audio", "dome_audio", "keypoints" } do
      fs.make_folder(take .. "/" .. name)
    end
    for index = 1, 7 do
      onda.audio.write(("%s/hmc_audio/hmc_mic%02d.wav"):format(take, index), onda.arange(samples or 96000) / 1e5,
        rate or 48000)
    end
    for name, channel in pairs { node01_mic01 = 1, node05_mic17 = 249, node05_mic21 = 253, node06_mic58 = 348 } do
      onda.audio.write(("%s/dome_audio/dome_%s.wav"):format(take, name), onda.full({ samples or 96000 }, channel),
        48000)
    end
    onda.save(take .. "/keypoints/keypoints_3d.npy", keypoints)
    onda.save(folder .. "/mic_loc_3D.npy", 1000 * body.dome())
    onda.json.write(folder .. "/test.json", { S1 = { light_stand_snapping_L = { 0, 48000 } } })
    return folder, take
  end

  -- What opening the take printed, and its keypoints.
  local function opened(keypoints, samples)
    local folder, take = write(keypoints, samples)
    local result = support.onda { "-e",
      ("local t = onda.body.take %q onda.save(%q, t:pose(9, t.frames - 8))"):format(take, folder .. "/k.npy") }
    assert(result.status == 0, result.err)
    return result.err, onda.load(folder .. "/k.npy")
  end
  local function refused(keypoints, samples, ...)
    fails(function() body.take(select(2, write(keypoints, samples))) end, ...)
  end
  local expected = walking[{ {}, { 1, 19 } }] / 1000

  it("streams clips, skipping the empty channels and the columns past the third", function()
    local data = body.open(write(walking:pad { 0, 4 }), "test")
    local clip = data:clip(2)
    assert.same({ 1, 249, 250, 345 }, data:take(2).microphones)
    close(clip.dome:select(2, 1), { 253, 348, 1, 249 })
    close(clip.positions, body.dome():index_select(1, { 250, 345, 1, 249 }))
    close(clip.headset[7], onda.arange(48001, 96000) / 1e5)
    close(clip.pose, expected[{ { 23, 60 } }])
    close(data:clip(1).pose[{ { 1, 9 } }], expected[1]:expand { 9, 19, 3 })
    assert.is_false(clip.speech)
  end)

  it("says nothing about a sound take", function()
    assert.equal("", (opened(walking)))
  end)

  it("cuts pose and audio that differ a little, and refuses those that differ much", function()
    local said, keypoints = opened(walking, 96000 - 4 * 1600)
    assert.matches("warning: .*60 frames.*89600 samples", said)
    assert.equal(56, #keypoints)
    refused(walking, 48000, "60 frames (2.00 s", "48000 samples (1.00 s)")
  end)

  it("fills in short gaps of NaN or zeros, and refuses long ones", function()
    local holed = walking:clone()
    holed[{ { 20, 21 }, 5, 2 }], holed[{ 60, 1 }], holed[{ {}, 22 }] = 0 / 0, 0, 0 / 0
    local said, keypoints = opened(holed)
    assert.matches("warning: .*nose %(1%), right_wrist %(2%)", said)
    close(keypoints, expected, 0.02)
    holed[{ { 20, 40 }, 5 }] = 0 / 0
    refused(holed, nil, "right_wrist", "21 frames in a row")
    holed[{ {}, 3 }] = 0
    refused(holed, nil, "right_shoulder", "every frame")
  end)

  it("names missing joints", function()
    refused(walking[{ {}, { 1, 17 } }], nil, "17 joints", "missing right_ear, left_ear")
    refused(walking:flatten(2), nil, "[frames, joints, 3 or more]", "[60, 75]")
  end)

  it("reads metres as metres, and refuses centimetres", function()
    local said, keypoints = opened(walking / 1000)
    assert.matches("warning: .*in metres, not millimetres", said)
    close(keypoints, expected)
    refused(walking / 10, nil, "neither millimetres nor metres")
  end)

  it("refuses other sample rates and broken splits", function()
    fails(function() body.take(select(2, write(walking, 88200, 44100))) end, "48000 Hz", "44100 Hz")
    local folder = write(walking)
    onda.json.write(folder .. "/test.json", { S1 = { light_stand_snapping_L = { 96000 } } })
    fails(function() body.open(folder, "test"):clip(1) end, "frame 61", "only 60")
    onda.json.write(folder .. "/test.json", { 1, 2 })
    fails(function() body.open(folder, "test") end, "{subject: {take: [start samples]}}")
    fails(function() body.open(support.folder(), "test") end, "no mic_loc_3D.npy")
  end)
end)
