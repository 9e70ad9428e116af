local onda = require "onda"
local support = require "tests.support"
local nn = onda.nn

local Net = nn.module "Net"

function Net:init(width)
  local head = nn.Sequential(nn.Dropout(0.5), onda.tanh, nn.Linear(width, 1, { bias = false }))
  self.layers = { nn.Linear(3, width), head }
  self.scale, self.seen, self.constant = nn.parameter(2), nn.buffer { 0, 0 }, onda.ones(1)
  self.tied, self.owner = self.scale, self
end

function Net:forward(x)
  return self.layers[2](self.layers[1](x)) * self.scale, "second"
end

describe("a module", function()
  it("finds each parameter once, in a fixed order", function()
    local net = Net(400)
    local expected = { net.layers[1].bias, net.layers[1].weight, net.layers[2][3].weight, net.scale }
    assert.same(expected, net:parameters())
    assert.same({ "layers.1.bias", "layers.1.weight", "layers.2.3.weight", "scale" },
      onda.check.keys(net:named_parameters()))
    assert.equal([[
Net: 2,001 parameters
  layers.1           Linear
  layers.1.bias      float32 [400]
  layers.1.weight    float32 [400, 3]
  layers.2           Sequential
  layers.2.1         Dropout
  layers.2.3         Linear
  layers.2.3.weight  float32 [1, 400]
  scale              float32 []
  seen               float32 [2] (buffer)]], tostring(net))
  end)

  it("computes its formula, and drops out only in training", function()
    onda.seed(1)
    local net, x = Net(4):eval(), onda.randn(5, 3)
    local p = net:named_parameters()
    local hidden = (x:unsqueeze(2) * p["layers.1.weight"]):sum(-1) + p["layers.1.bias"]
    local y, second = net(x)
    support.close(y, 2 * (hidden:tanh() * p["layers.2.3.weight"]):sum(-1, true))
    assert.equal("second", second)
    assert.is_false(net:train()(x):allclose(y))
    local dropped = nn.Dropout(0.25)(onda.ones(100000))
    support.close({ dropped:mean():item(), dropped:eq(0):float():mean():item() }, { 1, 0.25 }, 0.01)
    y:sum():backward()
    assert.is_not_nil(net.scale.grad)
    net:zero_grad()
    assert.is_nil(net.scale.grad)
  end)

  it("has PyTorch's activations", function()
    support.close(nn.gelu(onda.tensor { -1, 2 }), { -0.15865525, 1.95449974 })
    support.close(nn.silu(onda.tensor { -1, 2 }), { -0.26894142, 1.76159416 })
  end)

  it("saves a snapshot with its buffers, and loads all of it or none", function()
    local net, other, path = Net(4), Net(4), support.folder() .. "/net.safetensors"
    net.seen:add_(3)
    local state = net:state_dict()
    net.seen:add_(1)
    onda.save(path, state)
    other:load_state_dict((onda.load(path)))
    assert.same({ 3, 3 }, other.seen:tolist())
    assert.is_true(other.layers[1].weight:equal(net.layers[1].weight))
    state.scale, state.seen = onda.tensor(5), onda.zeros(3)
    support.fails(function() other:load_state_dict(state) end, '"seen" is [3], but Net needs [2]')
    assert.equal(2, other.scale:item())
    support.fails(function() other:load_state_dict { scal = state.scale } end, 'did you mean "scale"')
    support.fails(function() other:load_state_dict {} end, '"layers.1.bias", which is missing')
    assert.equal(5, other:load_state_dict({ scale = state.scale }, { strict = false }).scale:item())
  end)

  it("names the layer that failed, and the script's line", function()
    local net = Net(4)
    net.layers[2][3] = nn.Linear(7, 1)
    support.fails(function() net(onda.ones(3)) end,
      "nn_test.lua:15: Linear: the input must be [..., 7], but it is [4] (in Linear layers.2.3 of Net)")
    support.fails(function() nn.Sequential(nn.Linear(1, 1), onda.rellu) end, "layer 2 must be a module or a function")
  end)

  it("is not kept in memory by an error that left it", function()
    local seen = setmetatable({}, { __mode = "v" })
    support.fails(function()
      local layer = nn.Linear(3, 2)
      seen[1] = layer
      layer(onda.ones(5))
    end, "(in Linear)")
    jit.flush()
    collectgarbage()
    assert.is_nil(seen[1])
  end)

  it("inherits", function()
    local Louder = nn.module("Louder", Net)
    function Louder:forward(x) return Net.forward(self, x) * 2 end
    local net, x = Louder(4):eval(), onda.ones(3)
    support.close(net(x), Net.forward(net, x) * 2)
    assert.matches("^Louder: 21 parameters", tostring(net))
  end)
end)
