-- Previews in the terminal, and playing.
local onda = require "onda"
local support = require "tests.support"

-- The lines between the frame's left edge and its bottom, and the whole text.
local function shown(x, options)
  options.color, options.width = false, options.width or 51
  local text, lines = require("onda.show").text(x, options), {}
  for line in text:gmatch "│([^\n]*)" do
    lines[#lines + 1] = line
  end
  return lines, text
end

describe("show", function()
  it("keeps one click in a long waveform, at its place and with its height", function()
    local x = onda.zeros(96000)
    x[72010] = 0.5
    local lines, text = shown(x, { sample_rate = 48000 })
    assert.equal((" "):rep(30) .. "⡇", lines[1])
    assert.matches("^ +0%.5│.* 2 s$", text)
  end)

  it("draws a map with its first row at the bottom and NaN blank", function()
    local lines, text = shown({ { 0, 1.5, 0 / 0 }, { 9, 4.5, 9 } }, {})
    assert.same({ "@@++@@", "..::" }, lines)
    assert.matches("0 %.:%-=%+%*#%%@ 9$", text)
  end)

  it("puts a sine in the row of its frequency, from samples or from their STFT", function()
    local sine = (onda.arange(8000) * (2 * math.pi * 0.17)):sin()
    for x, kind in pairs { [sine] = "spectrogram", [onda.signal.stft(sine, { n_fft = 256 })] = false } do
      for row, line in ipairs((shown(x, { kind = kind, height = 10 }))) do
        assert.equal(row == 7, line:sub(20, 20) == "@")
      end
    end
  end)

  it("marks the source and the listener in a room", function()
    local room = onda.room.new { box = { 8, 4, 3 }, source = { 1, 3.5, 1 } }
    local lines = shown(room:trace { 7, 0.5, 1 }, {})
    assert.equal(10, #lines)
    assert.is_truthy(lines[2]:find "S" and lines[9]:find "L")
  end)

  it("counts what is not finite, and refuses what it cannot draw", function()
    assert.matches("NaN or infinite values: 2%.", select(2, shown({ 1, 0 / 0, 1 / 0, 1 }, {})))
    support.fails(function() onda.show "text" end, "show: x: expected a tensor")
    support.fails(function() onda.show(onda.zeros(0)) end, "but it is [0]")
    support.fails(function() onda.show(onda.zeros(9), "wavform") end, 'did you mean "waveform"')
    support.fails(function() onda.show(onda.plot.curves {}) end, ":save")
  end)
end)

describe("play", function()
  local function player(folder, name, body)
    support.write(folder .. "/" .. name, "#!/bin/sh\n" .. body .. "\n")
    assert.equal(0, support.shell("chmod +x " .. folder .. "/" .. name).status)
  end

  local function play(folder)
    return support.onda { "-e", "onda.play(onda.tensor { { 2, -1 }, { 0, 1 } }, 16000)",
      env = "ONDA_PLAYER= PATH=" .. folder }
  end

  it("hands a file at a safe level to the first player that works, and removes it", function()
    local folder = support.folder()
    player(folder, "paplay", "exit 1")
    player(folder, "aplay", ('/bin/cp "$2" %s/heard.wav; printf %%s "$2"'):format(folder))
    local result = play(folder)
    assert.same({ 0, "" }, { result.status, result.err })
    local heard, rate = onda.audio.read(folder .. "/heard.wav")
    support.close(heard, { { 0.9, -0.45 }, { 0, 0.45 } }, 1e-4)
    assert.same({ 16000, false }, { rate, onda.fs.exists(result.out) })
  end)

  it("says why it cannot play", function()
    local folder = support.folder()
    assert.matches("there is no player here", play(folder).err)
    player(folder, "aplay", "echo no sound card >&2; exit 1")
    assert.matches("no player could play it %(no sound card%)", play(folder).err)
    support.fails(function() onda.play(onda.zeros(100, 2)) end, "but it is float32 [100, 2]")
    support.fails(function() onda.play(onda.zeros(2) / 0) end, "NaN")
  end)
end)
