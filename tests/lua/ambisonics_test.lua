-- The decoders, held against what is known of a plane wave: its direction, its power, and the HRTF itself.
local onda = require "onda"
local support = require "tests.support"

local ambisonics, spherical, signal, close = onda.ambisonics, onda.spherical, onda.signal, support.close

local function gains(decoder, order, directions)
  return decoder:decode(spherical.harmonics(order, directions):t():float())
end

describe("AllRAD", function()
  it("keeps direction and power on an even layout, and sharpens with the order", function()
    local speakers, sources = spherical.lattice(40), spherical.lattice(57)
    for order, length in ipairs { 0.577, 0.775, 0.861 } do -- the largest roots of the Legendre polynomials
      local power = gains(ambisonics.allrad(order, speakers), order, sources):square()
      local energy = power:t():matmul(speakers) / power:sum(1):unsqueeze(2)
      assert.is_true((energy:dot(sources) / energy:norm { dim = 2 }):min():item() > math.cos(math.rad(4)))
      close(energy:norm { dim = 2 }:mean(), length, 0.06)
      close(power:sum(1), onda.ones(57), 0.2)
    end
  end)

  it("puts a source on its own loudspeaker, in WAV's order, and nothing on the low-frequency channel", function()
    for layout, azimuths in pairs { stereo = { 30, -30 }, ["5.1"] = { 30, -30, 0, false, 110, -110 },
      ["7.1"] = { 30, -30, 0, false, 150, -150, 90, -90 } } do
      local decoder = ambisonics.allrad(7, layout)
      for channel, azimuth in ipairs(azimuths) do
        if azimuth then
          assert.equal(channel, gains(decoder, 7,
            spherical.direction(onda.tensor { math.rad(azimuth) }, 0)):argmax():item())
        else
          assert.equal(0, decoder.filters[channel]:abs():max():item())
        end
      end
    end
  end)

  it("treats left and right alike, and loses no direction", function()
    for _, layout in ipairs { "stereo", "5.1", "7.1" } do
      local decoder, sources = ambisonics.allrad(1, layout), spherical.lattice(50)
      close(gains(decoder, 1, sources)[1], gains(decoder, 1, sources * { 1, -1, 1 })[2], 1e-3)
      assert.is_true(gains(decoder, 1, sources):square():sum(1):log10():abs():max():item() < 0.2, layout)
    end
  end)

  it("refuses what it cannot decode", function()
    support.fails(function() ambisonics.allrad(1, "5.2") end, "unknown layout", "5.1")
    support.fails(function() ambisonics.allrad(1, { { 1, 0, 0 }, { 0, 0, 0 } }) end, "not zero")
    support.fails(function() ambisonics.allrad(2, "stereo"):decode(onda.zeros(4, 9)) end, "[..., 9, samples]", "[4, 9]")
  end)
end)

describe("MagLS", function()
  local hrtf = onda.hrtf.load(nil, { sample_rate = 24000 })
  local sources = spherical.direction(onda.arange(0, 11) * (math.pi / 6), 0)

  -- Spectra [sources, ears, bins] with 23 Hz to a bin.
  local function heard(order, options)
    local pulses = spherical.harmonics(order, sources):unsqueeze(3):pad { 200, 823 }
    return signal.rfft(ambisonics.magls(order, hrtf, options):decode(pulses))
  end
  local truth = signal.rfft(hrtf:lookup(sources), 1024)
  local function decibels_off(spectra, band)
    return (20 * (spectra:abs() / truth:abs())[{ "...", band }]:log10():abs():mean()):item()
  end

  it("has the HRTF's magnitudes at high frequencies, where least squares does not", function()
    local band = { 130, 400 }
    local first, fifth, plain = decibels_off(heard(1), band), decibels_off(heard(5), band),
      decibels_off(heard(1, { cutoff = 1e6 }), band)
    support.figure("3 to 9 kHz: order 1 %.1f dB, order 5 %.1f dB, least squares %.1f dB", first, fifth, plain)
    assert.is_true(first < 5 and fifth < 3 and plain > 2 * first)
  end)

  it("has the HRTF's interaural phase at low frequencies", function()
    local function between_ears(x) return (x:select(2, 1) * x:select(2, 2):conj())[{ {}, { 10, 25 } }]:sign() end
    close(between_ears(heard(10)), between_ears(truth), 0.05)
    assert.is_true((between_ears(heard(1)) - between_ears(truth)):abs():mean():item() < 0.1)
  end)

  it("keeps sound in time, whole or in blocks", function()
    local decoder, ambix = ambisonics.magls(1, hrtf), onda.randn(4, 900)
    local pulse = decoder:decode(onda.tensor({ 1, 0, 0, 1 }):unsqueeze(2):pad { 200, 200 })
    assert.is_true(math.abs(pulse[1]:abs():argmax():item() - 201) < 12)
    local blocks, parts = { ambix:narrow(2, 301, 600), ambix:narrow(2, 11, 290), ambix:resize(10) }, {}
    for block in decoder:stream(function() return table.remove(blocks) end) do
      parts[#parts + 1] = block
    end
    close(onda.cat(parts, 2), decoder:decode(ambix))
  end)
end)
