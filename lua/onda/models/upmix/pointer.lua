--- What the small model adds to the paper's: each part of the spectrogram attends to the cells of the nearest frames,
--- and takes their positions as its masks.
---
--- The paper's fusions lay the image's columns along time and its rows along frequency, so "left in the image" has to
--- be learned anew at every place. Here it is built in, and only what and how far away the objects are is learned.
---@package
local onda = require "onda"

local nn = onda.nn

local HIDDEN, KEYS = 48, 8

local Pointer = nn.module "Pointer"

function Pointer:init(features, fused)
  self.look = nn.Sequential(
    nn.Conv2d(features, HIDDEN, 1, { bias = false }), nn.BatchNorm(HIDDEN, { activation = "relu" }),
    nn.Conv2d(HIDDEN, HIDDEN, 3, { padding = 1, bias = false }), nn.BatchNorm(HIDDEN, { activation = "relu" }),
    nn.Conv2d(HIDDEN, KEYS + 3, 3, { padding = 1 }))
  self.listen = nn.Conv2d(fused, KEYS, { 1, 3 }, { padding = { 0, 1 } })
end

-- [3, height, width]: Y, Z and X of an object at each cell and at half depth.
local function cell_positions(height, width)
  local function across(count) return 1 - (onda.arange(count) - 0.5) * (2 / count) end
  return onda.stack { across(width):expand(height, width), across(height):unsqueeze(2):expand(height, width),
    onda.full({ height, width }, 0.5) }
end

-- [steps, frames]: the logarithm of each frame's weight when reading along straight lines between frames.
local function nearness(steps, frames)
  local weights = onda.signal.hat_basis(onda.arange(frames) - 0.5, (onda.arange(steps) - 0.5) * (frames / steps))
  return (weights:t() + 1e-3):log()
end

---@param features Tensor [batch, frames, channels, height, width]
---@param fused Tensor [batch, channels, bands, steps]
---@return Tensor [batch, 3, bands, steps] real masks
function Pointer:forward(features, fused)
  local batch, frames, _, height, width = unpack(features.shape)
  local bands, steps = fused:size(3), fused:size(4)
  local function by_cell(x) return x:reshape(batch, frames, -1, height * width):transpose(3, 4):flatten(2, 3) end
  local keys, offsets = self.look(features:flatten(1, 2)):split(KEYS, 2)
  local places = by_cell(cell_positions(height, width) + offsets / 4) / math.sqrt(3)
  -- The first feature of every query is 1, so the first of a key says whether the cell holds an object at all.
  local queries = (self.listen(fused) + onda.eye(KEYS)[1]:reshape(-1, 1, 1)):flatten(3):transpose(2, 3)
  -- The nearness in time rides along as further features, which is cheaper than adding it to every score.
  local moments = nearness(steps, frames):tile(bands, 1):expand(batch, -1, -1)
  local owners = onda.eye(frames):unsqueeze(2):expand(batch, frames, height * width, frames):flatten(2, 3)
  local scores = onda.cat({ queries, moments }, 3):matmul(onda.cat({ by_cell(keys), owners }, 3):t())
  return scores:softmax(-1):matmul(places):transpose(2, 3):reshape(batch, 3, bands, steps)
end

return Pointer
