--- Decoders from AmbiX of any order to loudspeakers and to headphones.
local check = require "onda.check"
local onda = require "onda"

local signal, spherical = onda.signal, onda.spherical

local ambisonics = {}

--- Filters from each ambisonic channel to each output.
---@class Decoder
---@field filters Tensor [outputs, (order + 1)^2, taps]; one tap for loudspeakers
---@field latency integer samples by which the filters delay, which decoding takes out again
local Decoder = {}
Decoder.__index = Decoder

-- Azimuths in degrees, in the order of a WAV's channels. The low-frequency channel has none, and stays silent.
local LAYOUTS = { stereo = { 30, -30 }, ["5.1"] = { 30, -30, 0, false, 110, -110 },
  ["7.1"] = { 30, -30, 0, false, 150, -150, 90, -90 } }
local AXES = { { 0, 0, 1 }, { 0, 0, -1 }, { -1, 0, 0 }, { 1, 0, 0 }, { 0, 1, 0 }, { 0, -1, 0 } }
local WIDEST_GAP = math.rad(85) -- from an axis to the nearest loudspeaker, before an imaginary one is put there

local function directions_of(layout)
  if type(layout) ~= "string" then
    local directions = onda.tensor(layout, "float64")
    if directions:dim() ~= 2 or #directions < 2 or directions:size(2) ~= 3
      or not directions:norm { dim = 2 }:gt(0):all():item() then
      check.fail("allrad: the layout must be a name, or 2 or more directions [count, 3] that are not zero, got %s",
        check.shape(directions))
    end
    return directions / directions:norm { dim = 2, keepdim = true }, onda.eye(#directions)
  end
  local azimuths, channels = {}, {}
  for channel, azimuth in ipairs(check.choose("allrad", "layout", layout, LAYOUTS)) do
    azimuths[#azimuths + 1], channels[#channels + 1] = azimuth and math.rad(azimuth) or nil, azimuth and channel or nil
  end
  return spherical.direction(onda.tensor(azimuths, "float64"), 0), onda.eye(#LAYOUTS[layout]):index_select(2, channels)
end

-- The triples of points that lie on a face of their convex hull. A face of four or more has all of its triples.
local function hull(points)
  local faces = {}
  for i = 1, #points - 2 do
    for j = i + 1, #points - 1 do
      local normals = (points[j] - points[i]):cross(points - points[i])
      local heights = normals:matmul((points - points[i]):t())
      local outer = heights:amax(2):minimum(-heights:amin(2)):lt(1e-9)
      outer = outer:logical_and(normals:dot(points[i]):abs():gt(1e-9)) -- a face through the listener cannot pan
      for k, is_outer in ipairs(outer:tolist()) do
        faces[#faces + 1] = k > j and is_outer and { i, j, k } or nil
      end
    end
  end
  return faces
end

-- Vector-base amplitude panning [points, directions]. Where triangles overlap, their gains are averaged.
local function pan(points, faces, directions)
  local gains = onda.zeros(#points, #directions, { dtype = "float64" })
  for _, face in ipairs(faces) do
    local shares = onda.solve(points:index_select(1, face):t(), directions:t())
    gains = gains:index_add(1, face, shares:clamp(0) * shares:amin(1):gt(-1e-9))
  end
  if gains:sum(1):min():item() == 0 then
    check.fail "allrad: the loudspeakers leave a gap of half the sphere that cannot be closed: add one there"
  end
  return gains
end

-- Gains [loudspeakers, directions] of constant power. Imaginary loudspeakers close the gaps above, below and behind,
-- and each passes its sound on to its real neighbours, so that none is lost.
local function pan_with_gaps(speakers, directions)
  local points = speakers
  for _, axis in ipairs(AXES) do
    -- At the sides, one is needed only where the loudspeakers do not surround the listener.
    if speakers:dot(axis):max():item() < (axis[2] == 0 and math.cos(WIDEST_GAP) or 1e-6) then
      points = onda.cat { points, onda.tensor({ axis }, "float64") }
    end
  end
  local faces, shares = hull(points), onda.eye(#points):double():narrow(1, 1, #speakers)
  for _, face in ipairs(faces) do
    for _, imaginary in ipairs(face) do
      for _, real in ipairs(imaginary > #speakers and face or {}) do
        if real <= #speakers then
          shares[{ real, imaginary }] = 1
        end
      end
    end
  end
  local gains = (shares / shares:norm { dim = 1 }:clamp(1)):matmul(pan(points, faces, directions))
  return gains / gains:norm { dim = 1 }:clamp(1e-12)
end

-- Legendre polynomials at the cosine of 137.9 degrees / (order + 1.51), by channel: they concentrate the energy most.
local function max_re_weights(order)
  local orders = spherical.orders(order)
  local towards = spherical.direction(onda.tensor(0, "float64"), math.pi / 2 - math.rad(137.9) / (order + 1.51))
  return spherical.harmonics(order, towards):index_select(1, orders * orders + orders + 1)
end

--- All-round ambisonic decoding (Zotter and Frank 2012): many virtual loudspeakers, with max-rE weights, are panned to
--- the real ones. Averaged over directions, a source keeps its power.
---@param order integer
---@param layout "stereo"|"5.1"|"7.1"|Tensor|number[][] a name, with channels in WAV's order; or directions [count, 3]
---@return Decoder
---@usage onda.ambisonics.allrad(1, "5.1").filters:squeeze(3)
function ambisonics.allrad(order, layout)
  check.count("allrad", "order", order, 0)
  local speakers, channels = directions_of(layout)
  local virtual, weights = spherical.quadrature(math.max(2 * order, 35))
  local harmonics = spherical.harmonics(order, virtual)
  local sampling = harmonics * weights:unsqueeze(2) * (max_re_weights(order) * (2 * spherical.orders(order) + 1))
  local matrix = pan_with_gaps(speakers, virtual):matmul(sampling)
  local power = (matrix:matmul(harmonics:t()):square():sum(1) * weights):sum() / weights:sum()
  return setmetatable({ filters = channels:matmul((matrix / power:sqrt()):float()):unsqueeze(3), latency = 0 }, Decoder)
end

--- Binaural decoding by magnitude least squares (Schoerkhuber, Zaunschirm and Hoeldrich 2018). Below the cutoff it fits
--- the HRTFs. Above it, where their phase turns too fast for the order, it fits their magnitudes alone.
---@param order integer
---@param hrtf Hrtf from `onda.hrtf.load`, at the rate of the audio
---@param options? { cutoff: number } in hertz; by default 624 for each order, which is where kr is the order for a head
---@return Decoder with the left and the right ear
---@usage onda.ambisonics.magls(1, onda.hrtf.load(nil, { sample_rate = 16000 })).filters.shape
function ambisonics.magls(order, hrtf, options)
  local cutoff = check.options("magls", options, { cutoff = 624 * check.count("magls", "order", order, 0) }).cutoff
  if type(hrtf) ~= "table" or not hrtf.lookup then
    check.fail("magls: expected an HRTF set from onda.hrtf.load, got %s", type(hrtf))
  end
  local directions, weights = spherical.quadrature(math.max(2 * order, 15))
  local responses, harmonics = hrtf:lookup(directions), spherical.harmonics(order, directions):float()
  local fit = (harmonics * weights:unsqueeze(2) / (4 * math.pi) * (2 * spherical.orders(order) + 1)):float():t()
  -- The mean arrival goes to time 0, so that a phase carried on from bin to bin keeps high and low sounds together.
  local size = signal.fast_size(2 * hrtf.taps)
  local arrival = math.floor(responses:abs():argmax(3):float():mean():item() + 0.5)
  local spectra, bins = signal.rfft(responses:resize(size):roll(-arrival)):permute(3, 1, 2):contiguous(), {}
  for bin = 1, #spectra do
    local target = spectra[bin]
    if bin > 1 and (bin - 1) * hrtf.sample_rate / size > cutoff then
      target = onda.polar(target:abs(), harmonics:matmul(bins[bin - 1]):angle())
    end
    bins[bin] = fit:matmul(target)
  end
  local latency = math.floor(size / 4)
  local filters = signal.irfft(onda.stack(bins):permute(3, 2, 1), size):roll(latency)
  local edges = onda.interp(onda.arange(size), { 0, latency / 2, size - latency, size + 1 }, { 0, 1, 1, 0 })
  return setmetatable({ filters = filters * (edges * (math.pi / 2)):sin():square(), latency = latency }, Decoder)
end

-- With the filters' whole tail.
local function convolve(filters, ambix)
  if check.tensor("decode", "ambix", ambix):dim() < 2 or ambix:size(-2) ~= filters:size(2) then
    check.fail("decode: this decoder takes [..., %d, samples], got %s", filters:size(2), check.shape(ambix))
  end
  return filters:size(3) == 1 and filters:squeeze(3):matmul(ambix)
    or signal.fftconvolve(ambix:unsqueeze(-3), filters):sum(-2)
end

--- The decoded sound, as long as the input and in time with it. It has gradients.
---@param ambix Tensor [..., (order + 1)^2, samples]
---@return Tensor [..., outputs, samples]
---@usage onda.ambisonics.allrad(1, "stereo"):decode(onda.tensor { { 1 }, { 1 }, { 0 }, { 0 } })
function Decoder:decode(ambix)
  return convolve(self.filters, ambix):narrow(-1, self.latency + 1, ambix:size(-1))
end

--- The same for a stream of blocks of any lengths.
---@param next_block fun(): Tensor? gives [(order + 1)^2, samples], and nil at the end
---@return fun(): Tensor? blocks [outputs, samples]
---@usage local blocks = { onda.randn(4, 3) }
--- return onda.ambisonics.allrad(1, "stereo"):stream(function() return table.remove(blocks) end)()
function Decoder:stream(next_block)
  local tail, early, ended = onda.zeros(#self.filters, 0), self.latency, false
  return function()
    local block = not ended and next_block()
    if not block and (ended or self.latency == 0) then
      return nil
    end
    ended = not block
    block = block or onda.zeros(self.filters:size(2), self.latency)
    local whole, length = convolve(self.filters, block), block:size(2)
    local dropped = math.min(early, length)
    whole = whole + tail:resize(whole:size(2))
    tail, early = whole:pad { -length, 0 }, early - dropped
    return whole:resize(length):pad { -dropped, 0 }
  end
end

return ambisonics
