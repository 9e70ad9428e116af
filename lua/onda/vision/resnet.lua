--- The convolutional part of ResNet-18 and ResNet-50 (He et al. 2016). Names are timm's, with blocks counted from 1.
---@package
local check = require "onda.check"
local onda = require "onda"

local nn = onda.nn

local DEPTHS = { [18] = { 2, 2, 2, 2 }, [50] = { 3, 4, 6, 3 } }
local MEAN, DEVIATION = { { { 0.485 } }, { { 0.456 } }, { { 0.406 } } }, { { { 0.229 } }, { { 0.224 } }, { { 0.225 } } }

local function unit(inputs, outputs, kernel, stride, activation)
  return nn.Conv2d(inputs, outputs, kernel, { stride = stride, padding = (kernel - 1) / 2, bias = false }),
    nn.BatchNorm(outputs, { activation = activation })
end

-- norm(conv(x)), or relu of that plus a shortcut. With fixed statistics, all of it is one pass of the convolution.
local function apply(conv, norm, x, shortcut)
  if norm.training then
    x = norm(conv(x))
    return shortcut and (x + shortcut):relu() or x
  end
  local scale = norm.weight * (norm.running_var + norm.eps):rsqrt()
  return nn.conv2d(x, conv.weight * scale:reshape(-1, 1, 1, 1), norm.bias - norm.running_mean * scale, {
    stride = conv.settings.stride, padding = conv.settings.padding, condition = shortcut and shortcut:flatten(3),
    activation = shortcut and "relu" or norm.activation,
  })
end

local Block = nn.module "ResidualBlock"

function Block:init(inputs, width, stride, bottleneck)
  local outputs = bottleneck and 4 * width or width
  self.conv1, self.bn1 = unit(inputs, width, bottleneck and 1 or 3, bottleneck and 1 or stride, "relu")
  self.conv2, self.bn2 = unit(width, width, 3, bottleneck and stride or 1, bottleneck and "relu" or "none")
  if bottleneck then
    self.conv3, self.bn3 = unit(width, outputs, 1, 1, "none")
  end
  self.downsample = inputs ~= outputs and { unit(inputs, outputs, 1, stride, "none") } or nil
end

function Block:forward(x)
  local shortcut = self.downsample and apply(self.downsample[1], self.downsample[2], x) or x
  x = apply(self.conv1, self.bn1, x)
  if self.conv3 then
    return apply(self.conv3, self.bn3, apply(self.conv2, self.bn2, x), shortcut)
  end
  return apply(self.conv2, self.bn2, x, shortcut)
end

local ResNet = nn.module "ResNet"

function ResNet:init(depth, stages)
  local counts = DEPTHS[depth] or check.fail("resnet: the depth must be 18 or 50, got %s", tostring(depth))
  if check.count("resnet", "stages", stages) > #counts then
    check.fail("resnet: there are %d stages, not %d", #counts, stages)
  end
  self.conv1, self.bn1 = unit(3, 64, 7, 2, "relu")
  self.stages, self.channels = stages, 64
  for stage = 1, stages do
    local blocks, width = {}, 32 * 2 ^ stage
    for i = 1, counts[stage] do
      blocks[i] = Block(self.channels, width, i == 1 and stage > 1 and 2 or 1, depth == 50)
      self.channels = depth == 50 and 4 * width or width
    end
    self["layer" .. stage] = nn.Sequential(blocks)
  end
end

function ResNet:forward(images)
  if check.tensor("ResNet", "images", images):dim() ~= 4 or images:size(2) ~= 3 then
    check.fail("ResNet: the images must be [batch, 3, height, width], but they are %s", check.shape(images))
  end
  local x = apply(self.conv1, self.bn1, (images - MEAN) / DEVIATION)
  x = nn.max_pool2d(x, 3, { stride = 2, padding = 1 })
  for stage = 1, self.stages do
    x = self["layer" .. stage](x)
  end
  return x
end

return ResNet
