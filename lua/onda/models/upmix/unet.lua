--- The audio network (section 3.3.6): a U-Net of 7 levels that meets the visual features twice.
---@package
local onda = require "onda"

local nn = onda.nn

local LEVELS = 7
local SECOND_FUSION = 3 -- the level that the fifth up-convolution leaves

local UNet = nn.module "UNet"

---@param inputs integer
---@param channels integer of the first level; they double up to the fourth
---@param visual integer
---@param outputs integer
function UNet:init(inputs, channels, visual, outputs)
  local function width(level) return channels * 2 ^ math.min(level - 1, 3) end
  self.down, self.up = {}, {}
  for level = 1, LEVELS do
    local halving = { stride = 2, padding = 1, bias = false }
    self.down[level] = nn.Sequential(nn.Conv2d(level == 1 and inputs or width(level - 1), width(level), 4, halving),
      nn.BatchNorm(width(level)), function(x) return x:leaky_relu(0.2) end)
    local joined = level == LEVELS and width(level) + visual
      or 2 * width(level) + (level == SECOND_FUSION and visual or 0)
    self.up[level] = {
      conv = nn.ConvTranspose2d(joined, level == 1 and outputs or width(level - 1), 4, { bias = level == 1 }),
      norm = level > 1 and nn.BatchNorm(width(level - 1), { activation = "relu" }) or nil,
    }
  end
  self.fused_channels = 2 * width(SECOND_FUSION) + visual
end

--- Any size from 128 x 128 works: a level that lost an odd row or column gets it back.
---@param x Tensor [batch, inputs, bins, frames]
---@param visual Tensor [batch, visual, height, width]
---@return Tensor output [batch, outputs, bins, frames], Tensor fused what the second fusion gives
function UNet:forward(x, visual)
  local skips, fused = { [0] = x }, nil
  for level = 1, LEVELS do
    skips[level] = self.down[level](skips[level - 1])
  end
  for level = LEVELS, 1, -1 do
    local skip, above, up = skips[level], skips[level - 1], self.up[level]
    local size = { skip:size(3), skip:size(4) }
    x = onda.cat(level == LEVELS and { skip, nn.adaptive_max_pool2d(visual, size) }
      or { x, skip, level == SECOND_FUSION and nn.adaptive_avg_pool2d(visual, size) or nil }, 2)
    fused = level == SECOND_FUSION and x or fused
    x = nn.conv_transpose2d(x, up.conv.weight, up.conv.bias,
      { stride = 2, padding = 1, output_padding = { above:size(3) % 2, above:size(4) % 2 } })
    x = up.norm and up.norm(x) or x
  end
  return x, fused
end

return UNet
