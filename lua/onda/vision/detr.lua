--- DETR (Carion et al. 2020), with the names of facebook/detr-resnet-50 and layers counted from 1.
local ResNet = require "onda.vision.resnet"
local check = require "onda.check"
local coco = require "onda.vision.coco"
local onda = require "onda"

local nn = onda.nn

local WIDTH, HEADS, HIDDEN, LAYERS, QUERIES, CLASSES = 256, 8, 2048, 6, 100, 91
local LONGEST = 1333 / 800 -- the longest side over the wanted shortest, as in training

local Attention = nn.module "DetrAttention"

function Attention:init()
  for _, name in ipairs { "q_proj", "k_proj", "v_proj", "out_proj" } do
    self[name] = nn.Linear(WIDTH, WIDTH)
  end
end

function Attention:forward(query, key, value)
  local function heads(x) return x:reshape(#x, HEADS, -1):transpose(1, 2) end
  local mixed = nn.attention(heads(self.q_proj(query)), heads(self.k_proj(key)), heads(self.v_proj(value)))
  return self.out_proj(mixed:transpose(1, 2):flatten(2))
end

local Layer = nn.module "DetrLayer"

function Layer:init(decodes)
  self.self_attn, self.self_attn_layer_norm = Attention(), nn.LayerNorm(WIDTH)
  if decodes then
    self.encoder_attn, self.encoder_attn_layer_norm = Attention(), nn.LayerNorm(WIDTH)
  end
  self.fc1, self.fc2, self.final_layer_norm = nn.Linear(WIDTH, HIDDEN), nn.Linear(HIDDEN, WIDTH), nn.LayerNorm(WIDTH)
end

-- Positions are added to queries and keys, and never to values.
function Layer:forward(x, positions, memory, memory_positions)
  local placed = x + positions
  x = self.self_attn_layer_norm(x + self.self_attn(placed, placed, x))
  if memory then
    x = self.encoder_attn_layer_norm(x + self.encoder_attn(x + positions, memory + memory_positions, memory))
  end
  return self.final_layer_norm(x + self.fc2(self.fc1(x):relu()))
end

-- [height * width, 256]: sines and cosines of the row, then of the column, each running up to 2 pi.
local function sine_positions(height, width)
  local rates = 10000 ^ (onda.arange(0, WIDTH / 4 - 1) * (-4 / WIDTH))
  local function encode(count)
    local angles = (onda.arange(count) * (2 * math.pi / (count + 1e-6))):unsqueeze(2) * rates
    return onda.stack({ angles:sin(), angles:cos() }, 3):flatten(2)
  end
  local rows, columns = encode(height):unsqueeze(2), encode(width):unsqueeze(1)
  return onda.cat({ rows:expand(height, width, -1), columns:expand(height, width, -1) }, 3):flatten(1, 2)
end

--- What `onda.vision.detr` returns. Called on an RGB image [3, height, width], it gives logits [100, 92], of which the
--- first 91 are COCO's categories from 0 and the last is "nothing"; and boxes [100, 4] as centre x, centre y, width and
--- height, in shares of the image.
---@class Detr
local Detr = nn.module "Detr"

---@package
function Detr:init()
  self.backbone = ResNet(50, 4)
  self.input_projection = nn.Conv2d(self.backbone.channels, WIDTH, 1)
  self.query_position_embeddings = { weight = nn.parameter(onda.randn(QUERIES, WIDTH)) }
  self.encoder, self.decoder = { layers = {} }, { layers = {}, layernorm = nn.LayerNorm(WIDTH) }
  for i = 1, LAYERS do
    self.encoder.layers[i], self.decoder.layers[i] = Layer(false), Layer(true)
  end
  self.class_labels_classifier = nn.Linear(WIDTH, CLASSES + 1)
  self.bbox_predictor = { layers = { nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, 4) } }
end

---@package
function Detr:forward(image)
  local planes = self.input_projection(self.backbone(check.tensor("Detr", "image", image):unsqueeze(1)))[1]
  local memory, positions = planes:flatten(2):t():contiguous(), sine_positions(planes:size(2), planes:size(3))
  for _, layer in ipairs(self.encoder.layers) do
    memory = layer(memory, positions)
  end
  local x = onda.zeros(QUERIES, WIDTH)
  for _, layer in ipairs(self.decoder.layers) do
    x = layer(x, self.query_position_embeddings.weight, memory, positions)
  end
  x = self.decoder.layernorm(x)
  local first, second, third = unpack(self.bbox_predictor.layers)
  return self.class_labels_classifier(x), third(second(first(x):relu()):relu()):sigmoid()
end

--- The objects in an image, the surest first.
---@param image Tensor [3, height, width]
---@param options? { threshold: number, size: integer } the least score (0.7), and the pixels that the shorter side is
--- scaled to (480; DETR was trained on 480 to 800)
---@return { class: string, score: number, box: number[] }[] with boxes as {left, top, right, bottom}, from 0 to 1
---@usage onda.vision.detr({ weights = "none" }):detect(onda.rand(3, 32, 32), { size = 32 })
function Detr:detect(image, options)
  options = check.options("detect", options, { threshold = 0.7, size = 480 })
  if check.tensor("detect", "image", image):dim() ~= 3 or #image ~= 3 then
    check.fail("detect: the image must be RGB, [3, height, width], but it is %s", check.shape(image))
  end
  local height, width = image:size(2), image:size(3)
  local scale = check.count("detect", "size", options.size) / math.max(math.min(height, width),
    math.max(height, width) / LONGEST)
  image = onda.image.resize(image, math.ceil(height * scale - 1e-6), math.ceil(width * scale - 1e-6))
  local logits, boxes = onda.no_grad(self, image)
  local scores, classes = logits:softmax(2):narrow(2, 1, CLASSES):max(2)
  local centres, sizes = boxes:chunk(2, 2)
  local corners, found = onda.cat({ centres - sizes / 2, centres + sizes / 2 }, 2):clamp(0, 1), {}
  for _, i in ipairs((-scores):argsort():tolist()) do
    local class, score = coco.CLASSES[classes[i]:item() - 1], scores[i]:item()
    found[#found + 1] = class and score >= options.threshold
      and { class = class, score = score, box = corners[i]:tolist() } or nil
  end
  return found
end

return Detr
