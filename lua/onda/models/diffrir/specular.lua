--- The specular part of a response, which every model here builds the same way.
---
--- A model gives `prepare(paths, exits)`, a view that is fixed for one listener; `arrivals(view)`, each path's filter
--- and delay; `colour()`, what all paths pass through; `late(view)`, the sound without direction; and
--- `radiation(directions)`. Its `walls` are the logits of the energy that each surface reflects in each band.
---@package
local onda = require "onda"

local specular = {}

specular.BANDS = { 32, 63, 125, 250, 500, 1000, 2000, 4000, 8000, 16000 }

-- Logits of the reflected energies, and below them any transmitted ones: [S or 2 S, bands].
function specular.surfaces(model)
  return model.transmission and onda.cat { model.walls, model.transmission } or model.walls
end

-- How often each path meets each of those rows.
function specular.encounters(paths)
  return paths.crossings and onda.cat({ paths.bounces, paths.crossings }, 2) or paths.bounces
end

-- Passes summed paths [..., samples] through a model's colour, giving [..., length].
function specular.apply(colour, summed, length)
  if colour.response then
    summed = onda.signal.fftconvolve(summed, colour.response, length + colour.lead):narrow(-1, colour.lead + 1, length)
  end
  return colour.gain and summed:resize(length) * colour.gain or summed:resize(length)
end

-- The samples that hold all arrivals, which are often far fewer than a response has.
function specular.span(arrivals, length)
  local last = #arrivals.delays > 0 and arrivals.delays:max():item() or 0
  return math.max(math.min(last + #arrivals.window, length), 1)
end

function specular.response(arrivals, colour, length)
  local span = specular.span(arrivals, length + colour.lead)
  local summed = onda.signal.delayed_sum(arrivals.log_spectra, arrivals.delays, span, arrivals.window)
  return specular.apply(colour, summed, length)
end

return specular
