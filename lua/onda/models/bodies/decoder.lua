--- The WaveNet decoder of Sounding Bodies (Xu et al. 2023, section 4.2).
---@package
local onda = require "onda"

local nn = onda.nn

local GatedBlock = nn.module "GatedBlock"

function GatedBlock:init(settings, dilation)
  local width, bias = settings.channels, settings.offsets
  self.dilated = nn.Conv1d(width, 2 * width, 3,
    { dilation = dilation, padding = dilation, activation = "gated", bias = bias })
  self.steer = nn.Conv1d(settings.condition, bias and 2 * width or width, 1, { bias = not bias })
  self.mix = nn.Conv1d(width, 2 * width, 1, { bias = bias })
  self.unsteered = bias and 0 or width
end

-- Half 1 or 2 of the mixing layer's channels, added to `onto` on the way out.
function GatedBlock:mixed(half, gated, onto)
  local function part(x) return x and select(half, x:chunk(2, 1)) end
  return nn.conv1d(gated, part(self.mix.weight), (part(self.mix.bias)), { condition = onto })
end

--- One gated block (eq. 3). The last one needs no residual.
---@param audio Tensor [batch, channels, samples]
---@param condition Tensor [batch, features, frames]
---@param skips? Tensor the sum of the earlier blocks' skips
---@return Tensor skips, Tensor? residual
function GatedBlock:forward(audio, condition, skips)
  local gated = self.dilated(audio, self.steer(condition):pad { 0, 0, self.unsteered, 0 })
  if self.last then
    return self:mixed(2, gated, skips)
  end
  return self:mixed(2, gated, skips), self:mixed(1, gated, audio) * 0.5
end

local Decoder = nn.module "Decoder"

--- Without `offsets` the audio meets no bias and the condition steers only the gates, so silence stays silent.
--- With `checkpoint` each block is computed again during backward, which saves most of the memory.
function Decoder:init(settings)
  settings = onda.options("Decoder", settings,
    { inputs = 49, condition = 44, channels = 128, blocks = 10, offsets = true, checkpoint = false })
  local width, bias = settings.channels, settings.offsets
  self.project = nn.Conv1d(settings.inputs, width, 1, { bias = bias })
  self.blocks = {}
  for i = 1, settings.blocks do
    self.blocks[i] = GatedBlock(settings, 2 ^ (i - 1))
  end
  self.blocks[settings.blocks].last = true
  self.head = nn.Sequential(nn.Conv1d(width, width, 1, { activation = "relu", bias = bias }),
    nn.Conv1d(width, 1, 1, { bias = bias }))
  self.checkpoint = settings.checkpoint
end

---@param audio Tensor [batch, inputs, samples]
---@param condition Tensor [batch, features, frames], each frame held for samples / frames
---@return Tensor [batch, 1, samples]
function Decoder:forward(audio, condition)
  local x, total = self.project(audio), nil
  for _, block in ipairs(self.blocks) do
    if self.checkpoint then
      total, x = onda.checkpoint(function(...) return block(...) end, x, condition, total)
    else
      total, x = block(x, condition, total)
    end
  end
  return self.head(total / #self.blocks)
end

return Decoder
