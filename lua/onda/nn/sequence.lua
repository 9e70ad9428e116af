--- Layers over sequences: LSTM and attention. Their parameters have PyTorch's names and shapes.
---@package
local check = require "onda.check"
local modules = require "onda.nn.module"
local native = require("onda.native").nn
local onda = require "onda"

local sequence = {}

local function uniform(limit, ...)
  return onda.nn.parameter((onda.rand(...) * 2 - 1) * limit)
end

local function check_sequence(caller, name, x, features)
  if check.tensor(caller, name, x):dim() ~= 3 or x:size(3) ~= features then
    check.fail("%s: the %s must be [batch, steps, %d], but it is %s", caller, name, features, check.shape(x))
  end
  return x
end

local LSTM = modules.new_class "LSTM"

function LSTM:planes(x, h, c)
  return native.lstm(x, onda.cat({ self.weight_ih_l0, self.weight_hh_l0 }, 2), self.bias_ih_l0 + self.bias_hh_l0, h, c)
end

function LSTM:forward(x, h, c)
  x = check_sequence("LSTM", "input", x, self.weight_ih_l0:size(2)):permute(3, 2, 1):unsqueeze(1)
  local all, last_h, last_c = self:planes(x, h and h:t(), c and c:t())
  return all[1]:permute(3, 2, 1), last_h[1]:t(), last_c[1]:t()
end

--- One LSTM layer. `layer(x, h?, c?)` takes x [batch, steps, inputs], and gives h at every step [batch, steps, hidden],
--- then the last h and c [batch, hidden]. `layer:planes(x, h?, c?)` takes the layout of `lstm`, and copies nothing.
---@param inputs integer
---@param hidden integer
---@return Module
---@usage onda.nn.LSTM(3, 2)(onda.randn(1, 4, 3))
function sequence.LSTM(inputs, hidden)
  local layer, limit = LSTM(), check.count("LSTM", "hidden", hidden) ^ -0.5
  layer.weight_ih_l0 = uniform(limit, 4 * hidden, check.count("LSTM", "inputs", inputs))
  layer.weight_hh_l0 = uniform(limit, 4 * hidden, hidden)
  layer.bias_ih_l0, layer.bias_hh_l0 = uniform(limit, 4 * hidden), uniform(limit, 4 * hidden)
  return layer
end

--- softmax(query key^T / sqrt(features) + mask) value.
---@param query Tensor [..., queries, features]
---@param key Tensor [..., keys, features]
---@param value Tensor [..., keys, any]
---@param mask? Tensor [..., queries, keys]: numbers to add, or booleans that are true where a query may look
---@return Tensor [..., queries, any]
---@usage onda.nn.attention(onda.randn(2, 4), onda.randn(3, 4), onda.randn(3, 5))
function sequence.attention(query, key, value, mask)
  local scaled = check.tensor("attention", "query", query) * query:size(-1) ^ -0.5
  local scores = scaled:matmul(check.tensor("attention", "key", key):t())
  if mask and check.tensor("attention", "mask", mask).dtype == "bool" then
    scores = onda.where(mask, scores, -math.huge)
  elseif mask then
    scores = scores + mask
  end
  return scores:softmax(-1):matmul(value)
end

local Attention = modules.new_class "MultiheadAttention"

function Attention:forward(query, key, value, mask)
  local features, heads = self.in_proj_weight:size(2), {}
  for i, x in ipairs { query or false, key or query, value or key or query } do
    local rows = { { (i - 1) * features + 1, i * features } }
    check_sequence("MultiheadAttention", ({ "query", "key", "value" })[i], x, features)
    x = x:matmul(self.in_proj_weight[rows]:t()) + self.in_proj_bias[rows]
    heads[i] = x:reshape(#x, x:size(2), self.heads, -1):transpose(2, 3)
  end
  return self.out_proj(sequence.attention(heads[1], heads[2], heads[3], mask):transpose(2, 3):flatten(3))
end

--- Attention with several heads. `layer(query, key?, value?, mask?)` takes and gives [batch, steps, features]. The key
--- is by default the query, and the value the key; the mask is that of `attention`.
---@param features integer
---@param heads integer
---@return Module
---@usage onda.nn.MultiheadAttention(4, 2)(onda.randn(1, 3, 4))
function sequence.MultiheadAttention(features, heads)
  local layer, name = Attention(), "MultiheadAttention"
  if check.count(name, "features", features) % check.count(name, "heads", heads) ~= 0 then
    check.fail("%s: heads (%d) must divide features (%d)", name, heads, features)
  end
  layer.heads, layer.out_proj = heads, onda.nn.Linear(features, features)
  layer.in_proj_weight = uniform(math.sqrt(1.5 / features), 3 * features, features)
  layer.in_proj_bias = onda.nn.parameter(onda.zeros(3 * features))
  layer.out_proj.bias = onda.nn.parameter(onda.zeros(features))
  return layer
end

return sequence
