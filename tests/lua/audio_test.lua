local native = require "onda.native"
local onda = require "onda"
local support = require "tests.support"
local audio = onda.audio

-- Channels, samples, rate and the last channel's energy, by Python's soundfile.
local OTHERS = {
  ["bw64_rect_24bit_rf64.wav"] = { 2, 22050, 44100, 12598.65 },
  ["bw64_rect_32bit.wav"] = { 2, 22050, 44100, 12598.65 },
  ["jsambisonics_foa_rir.wav"] = { 4, 48122, 44100, 0.4794155 },
  ["libambix_9ch.caf"] = { 9, 44100, 44100, 0 },
  ["nuendo_foa.wav"] = { 4, 48000, 48000, 0 },
  ["protools_bwf.wav"] = { 1, 44100, 44100, 0 },
  ["sndfile_made_here_rf64.wav"] = { 4, 11025, 44100, 0.4709068 },
  ["sonicpi_snap.flac"] = { 2, 13581, 44100, 113.4022 },
  ["sox_made_here.amb"] = { 4, 48122, 44100, 0.8618393 },
  ["trumpet_vorbis.ogg"] = { 2, 235201, 44100, 1485.27 },
  ["wayverb.aif"] = { 1, 85173, 10000, 1.945567e+08 },
}

local function noise(...)
  onda.seed(1)
  return onda.rand(...) * 1.8 - 0.9
end

describe("onda.audio", function()
  it("opens files from other software", function()
    for name, expected in pairs(OTHERS) do
      local path = support.data("audio-formats/" .. name)
      local x, rate = audio.read(path)
      assert.same({ unpack(expected, 1, 3) }, { x:size(1), x:size(2), rate })
      assert.equal(expected[2], audio.info(path).samples)
      support.close(x[-1]:square():sum(), expected[4])
    end
  end)

  it("refuses each of them cut short", function()
    for name in pairs(OTHERS) do
      local bytes = support.read(support.data("audio-formats/" .. name))
      for _, share in ipairs { 0.0001, 0.3, 0.7 } do
        local path = support.write(support.folder() .. "/" .. name, bytes:sub(1, math.floor(#bytes * share)))
        support.fails(function() audio.read(path) end, path, "truncated")
      end
    end
  end)

  it("round-trips every container and format within half a step, and misses no lost byte", function()
    local x = noise(40000, 3):t()
    for format, step in pairs { pcm16 = 2 ^ -15, pcm24 = 2 ^ -23, pcm32 = 2 ^ -31, float32 = 0, float64 = 0 } do
      for _, extension in ipairs { "wav", "rf64", "aiff", "caf", step >= 2 ^ -23 and "flac" or nil } do
        local path = support.folder() .. "/x." .. extension
        assert.equal(0, audio.write(path, x, 44100, { format = format }))
        local y, rate = audio.read(path, { dtype = "float64" })
        assert.equal(44100, rate)
        assert.is_true((y - x):abs():max():item() <= step / 2)
        assert.is_true(audio.read(path, { first = 30001, length = 9, dtype = "float64" }):equal(y:narrow(2, 30001, 9)))
        support.write(path, support.read(path):sub(1, -2))
        support.fails(function() audio.read(path) end, "truncated")
      end
    end
  end)

  it("reads a WAV that was written to a pipe, with no length in its header", function()
    local path = support.folder() .. "/x.wav"
    audio.write(path, noise(100), 8000)
    support.write(path, (support.read(path):gsub("data....", "data\255\255\255\255", 1)))
    assert.is_true(audio.read(path)[1]:equal(noise(100)))
  end)

  it("resamples on reading", function()
    local path = support.folder() .. "/x.wav"
    local function tone(rate) return (onda.arange(0, rate - 1):double() * (2 * math.pi * 440 / rate)):sin() end
    audio.write(path, tone(16000), 16000)
    local y, rate = audio.read(path, { sample_rate = 48000 })
    assert.equal(48000, rate)
    support.close(y[{ 1, { 1000, 47000 } }], tone(48000)[{ { 1000, 47000 } }], 1e-3)
  end)

  it("clips rather than wraps, says so, and leaves floats alone", function()
    local path = support.folder() .. "/x.wav"
    local code = "print(onda.audio.write(%q, onda.tensor { 1.01, -2, 1, -1, 0.5 }, 8000, { format = %q }))"
    local result = support.onda { "-e", code:format(path, "pcm16") }
    assert.equal("2\n", result.out)
    assert.matches("2 samples were clipped; the peak is 2", result.err)
    assert.same({ { 32767 / 32768, -1, 32767 / 32768, -1, 0.5 } }, audio.read(path):tolist())
    assert.same({ status = 0, out = "0\n", err = "" }, support.onda { "-e", code:format(path, "float32") })
    assert.equal(-2, audio.read(path):min():item())
  end)

  it("writes the same bytes a second later, with no loudspeaker or FuMa label", function()
    local folder, first = support.folder(), {}
    for pass = 1, 2 do
      for _, extension in ipairs { "wav", "rf64", "aiff", "caf", "flac" } do
        audio.write(folder .. "/x." .. extension, noise(4, 100), 48000)
        first[extension] = first[extension] or support.read(folder .. "/x." .. extension)
        assert.equal(first[extension], support.read(folder .. "/x." .. extension))
      end
      support.shell(pass == 1 and "sleep 1" or ":")
    end
    assert.equal("\3\0", first.wav:match "fmt ....(..)") -- plain floats, which have no place for a label
    local mask, subformat = first.rf64:match("fmt " .. ("."):rep(24) .. "(....)(........)")
    assert.same({ "\0\0\0\0", "\3\0\0\0\0\0\16\0" }, { mask, subformat })
  end)

  it("takes blocks from a function, and keeps the earlier file if that fails", function()
    local folder, x = support.folder(), onda.rand(4, 1000) - 0.5
    local function blocks(last)
      local list = { last, x:narrow(2, 301, 0), x:resize(300) }
      return function() return table.remove(list) or last == false and error("no more", 0) or nil end
    end
    for _, name in ipairs { "/x.wav", "/x.flac", "/x.caf" } do
      audio.write(folder .. name, blocks(x:narrow(2, 301, 700)), 8000)
      assert.equal("no more", support.fails(function() audio.write(folder .. name, blocks(false), 8000) end))
      support.fails(function() audio.write(folder .. name, blocks(onda.ones(3, 5)), 8000) end, "[4, samples]", "[3, 5]")
      support.close(audio.read(folder .. name), x, 1e-6)
    end
    assert.same({ "x.caf", "x.flac", "x.wav" }, onda.fs.list(folder))
    assert.matches("^RIFF.*fmt " .. ("."):rep(24) .. "%z%z%z%z\3", support.read(folder .. "/x.wav"))
  end)

  it("labels loudspeakers and FuMa when asked", function()
    local path = support.folder() .. "/x.wav"
    for layout, label in pairs { stereo = { 2, "\3\0\0\0\3\0\0\0\0\0" }, ["5.1"] = { 6, "\15\6\0\0\3\0\0\0\0\0" },
      ["7.1"] = { 8, "\63\6\0\0\3\0\0\0\0\0" }, fuma = { 4, "\0\0\0\0\3\0\0\0\33\7" } } do
      audio.write(path, onda.zeros(label[1], 10), 8000, { layout = layout })
      assert.equal(label[2], support.read(path):match("^RIFF.-fmt " .. ("."):rep(24) .. "(..........)"))
    end
    support.fails(function() audio.write(path, onda.zeros(4, 10), 8000, { layout = "5.1" }) end,
      "4 channels are not 5.1")
  end)

  it("chooses RF64 for what would pass 4 GiB", function()
    local write = native.internal.write_audio
    finally(function() native.internal.write_audio = write end)
    for seconds, expected in pairs { [64] = "wav", [65] = "rf64" } do
      local chosen
      native.internal.write_audio = function(_, _, _, container)
        chosen = container
        return 0
      end
      audio.write("x.wav", onda.zeros(1):expand(345, seconds * 48000), 48000)
      assert.equal(expected, chosen)
    end
  end)

  it("names the cause of a failure, and keeps the earlier file", function()
    local folder = support.folder()
    local path = support.write(folder .. "/x.wav", "this is not audio")
    support.fails(function() audio.read(path) end, "x.wav: not audio")
    support.fails(function() audio.read(folder .. "/y.wav") end, "y.wav: No such file")
    support.fails(function() audio.write(path, onda.tensor { 0, 0 / 0 }, 8000) end, "sample 2 of channel 1 is nan")
    support.fails(function() audio.write(path, onda.zeros(48000, 2), 8000) end, "[channels, samples]", "[48000, 2]")
    support.fails(function() audio.write(path, onda.zeros(3), 0) end, "0 Hz")
    support.fails(function() audio.write(folder .. "/x.flac", onda.zeros(9, 9), 8000) end, "FLAC holds 1 to 8")
    support.fails(function() audio.write(folder .. "/x.mp3", onda.zeros(9), 8000) end, "must end in .wav")
    for _, name in ipairs { "x.wav", "x.flac" } do
      local code = ("onda.audio.write(%q, onda.rand(3000), 8000)"):format(folder .. "/" .. name)
      assert.matches("File too large", support.onda({ env = "trap '' XFSZ; ulimit -f 8;", "-e", code }).err)
    end
    assert.same({ "x.wav" }, onda.fs.list(folder))
    assert.equal("this is not audio", support.read(path))
    audio.write(path, onda.zeros(10), 8000)
    support.fails(function() audio.read(path, { first = 5, length = 7 }) end, "samples 5 to 11", "it has 10")
  end)
end)
