-- Material and a tiny model that the tests of MonoTo3D share.
local onda = require "onda"
local support = require "tests.support"

local material = { TINY = { trunk = "none", pixels = 32, channels = 1, visual_channels = 2, scenes = 4, epochs = 2,
  batch_size = 2 } }

local folder

-- Three cut-outs and three sounds of each of four classes.
function material.folder()
  if not folder then
    folder = support.folder()
    onda.models.upmix.invent(folder, { count = 3 })
  end
  return folder
end

-- Stands in for a network whose answer is known: its masks are the centre of the brightness in the nearest frame.
-- `offset()` is added to those of each window.
function material.oracle(cutout, offset)
  local oracle = { settings = { pixels = 32, cutout = cutout or "box", encoding = "position" } }
  function oracle:eval() return self end
  function oracle:look(frames) return frames:narrow(2, 1, 3):mean(2) end
  function oracle:masks(spectrum, features)
    local axis, light = 1 - (onda.arange(32) - 0.5) / 16, features[1] / features[1]:sum({ 2, 3 }, true):clamp(1e-9)
    local places = onda.stack { light:sum(2):matmul(axis), light:sum(3):matmul(axis), onda.zeros(8) }
    local masks = places:interpolate(spectrum:size(3)) + (offset and offset() or 0)
    return onda.complex(masks:unsqueeze(2):expand(1, 3, spectrum:size(2), -1), 0)
  end
  return oracle
end

return material
