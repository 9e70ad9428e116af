-- How much a waveform's T30 and C50 vary between seeds, with the default rays and with 10,000. The rooms are drawn as
-- those of ../shared/peers/shoeboxes.py are. docs/simulation.md quotes the result.
local onda = require "onda"

local RATE, ROOMS, SEEDS = 16000, 25, 10
local BANDS = onda.acoustics.bands("octave", RATE, 1000, 4000)

local function between(low, high, ...) return onda.rand { ... } * onda.sub(high, low) + low end

for _, options in ipairs { {}, { rays = 10000 } } do
  local t30, c50 = {}, {}
  onda.seed(1)
  for i = 1, ROOMS do
    local sides, seconds = between({ 3, 3, 2.4 }, { 10, 8, 4 }, 3), between(0.2, 0.8, 1):item()
    local loss = 0.161 * sides:prod():item() / (2 * sides:dot(sides:roll(1)):item() * seconds)
    local room = onda.room.new { box = sides, sample_rate = RATE,
      materials = { default = { absorption = 1 - math.exp(-loss) } } }
    local points, responses = between(0.5, sides - 0.5, 5, 3), {}
    for seed = 1, SEEDS do
      options.seed, options.length = seed, math.ceil(seconds * RATE)
      responses[seed] = onda.render.response(room, points[1], points:narrow(1, 2, 4), options)
    end
    local found = onda.acoustics.parameters(onda.stack(responses), { sample_rate = RATE, bands = BANDS, sti = false })
    t30[i], c50[i] = (100 * found.t30:log()):var(1):mean(1), found.c50:var(1):mean(1)
  end
  print(options.rays or "default", "T30 in per cent", onda.stack(t30):mean(1):sqrt(), "C50 in dB",
    onda.stack(c50):mean(1):sqrt())
end
