--- The audio encoder, the fusion module and the decoder of Acoustic Primitives (sections 3.3 and 3.4).
--- Planes are [batch, channels, frames, bins].
---@package
local onda = require "onda"

local nn = onda.nn

local LEVELS, GROUPS, HEADS = 4, 4, 4

local Residual = nn.module "Residual"

function Residual:init(width)
  self.norms = { nn.GroupNorm(GROUPS, width, { activation = "relu" }), nn.GroupNorm(GROUPS, width,
    { activation = "relu" }) }
  self.first, self.second = nn.Conv2d(width, width, 3, { padding = 1 }), nn.Conv2d(width, width, 3, { padding = 1 })
end

function Residual:forward(x)
  return self.norms[2]:into(self.second, self.norms[1]:into(self.first, x), x:flatten(3))
end

-- Two residual blocks, and an LSTM through time in each bin.
local Level = nn.module "Level"

function Level:init(width)
  self.blocks, self.lstm = nn.Sequential(Residual(width), Residual(width)), nn.LSTM(width, width)
end

function Level:forward(x)
  x = self.blocks(x)
  return x + self.lstm:planes(x)
end

local Fusion = nn.module "Fusion"

function Fusion:init(width, features)
  self.join = nn.Conv2d(width + features, width, 1)
  self.blocks = nn.Sequential(Residual(width), Residual(width))
  self.norm, self.attention = nn.LayerNorm(width), nn.MultiheadAttention(width, HEADS)
end

function Fusion:forward(audio, features)
  local x = self.blocks(self.join(onda.cat({ audio, features:unsqueeze(4):expand { -1, -1, -1, audio:size(4) } }, 2)))
  return x + self.attention(self.norm(x:flatten(3):t())):t():reshape(x.shape)
end

local UNet = nn.module "UNet"

--- How many times smaller the deepest planes are, each way.
UNet.SHRINK = 2 ^ LEVELS

--- The levels have 1/8, 1/4, 1/2 and all of `channels`, and so have the deepest features.
function UNet:init(inputs, features, outputs, channels)
  self.project, self.encoder, self.decoder = nn.Conv2d(inputs, channels / 8, 1), {}, {}
  for level = 1, LEVELS do
    local width = channels / 2 ^ (LEVELS - level)
    local deeper = math.min(2 * width, channels)
    self.encoder[level] = { level = Level(width), down = nn.Conv2d(width, deeper, 2, { stride = 2 }) }
    self.decoder[level] = { up = nn.ConvTranspose2d(deeper, width, 2, { stride = 2 }), level = Level(width) }
  end
  self.fusion, self.head = Fusion(channels, features), nn.Conv2d(channels / 8, outputs, 1)
end

---@param x Tensor [batch, channels / 8, frames, bins], the inputs after `project`
---@param features Tensor [batch, features, frames / 16]
---@return Tensor outputs [batch, outputs, frames, bins], Tensor fused [batch, channels, frames / 16, bins / 16]
function UNet:forward(x, features)
  local skips = {}
  for level, stage in ipairs(self.encoder) do
    skips[level] = stage.level(x)
    x = stage.down(skips[level])
  end
  local fused = self.fusion(x, features)
  x = fused
  for level = LEVELS, 1, -1 do
    x = self.decoder[level].level(self.decoder[level].up(x) + table.remove(skips))
  end
  return self.head(x), fused
end

return UNet
