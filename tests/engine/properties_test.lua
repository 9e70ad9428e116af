-- What must hold for every input, tried on seeded random ones.
local onda = require "onda"
local support = require "tests.support"

local close, ROUNDS = support.close, 100

local function draw(first, last)
  return onda.randint(first, last):item()
end

local function any_shape(least)
  local shape = {}
  for i = 1, draw(least, 4) do
    shape[i] = draw(1, 5)
  end
  return shape
end

-- Each takes a tensor and gives a linear function of such tensors, with its choices made.
local LINEAR = {
  function(x) return onda.transpose, draw(1, x:dim()), draw(1, x:dim()) end,
  function(x) return onda.flip, draw(1, x:dim()) end,
  function(x) return onda.narrow, -1, draw(1, x:size(-1)), 1 end,
  function(x) return onda.unfold, 1, draw(1, #x), draw(1, 2) end,
  function(x) return function(y) return y[{ { #x, 1, -2 } }] end end,
  function(x) return function(y) return y:unsqueeze(1):expand { 2, unpack(x.shape) } end end,
  function() return onda.reshape, -1, 1 end,
  function(x) return onda.roll, draw(-3, 3), draw(1, x:dim()) end,
  function(x) return onda.cumsum, draw(1, x:dim()) end,
  function(x) return onda.sum, draw(1, x:dim()), true end,
  function() return onda.pad, { draw(0, 3), draw(0, 3) } end,
  function(x) return onda.index_select, 1, onda.randint(1, #x, 4) end,
  function() return onda.signal.fftconvolve, onda.randn(draw(1, 9), { dtype = "float64" }) end,
}

-- Three of them in turn, applied to x, and a function that does the same to another tensor.
local function any_chain(x)
  local steps = {}
  for i = 1, 3 do
    steps[i] = { LINEAR[draw(1, #LINEAR)](x) }
    x = steps[i][1](x, unpack(steps[i], 2))
  end
  return x, function(y)
    for _, step in ipairs(steps) do
      y = step[1](y:clone(), unpack(step, 2))
    end
    return y
  end
end

-- Broadcasting by its definition, on nested tables of equal depth.
local function nested_difference(a, b)
  if type(a) == "number" then
    return a - b
  end
  local result = {}
  for i = 1, math.max(#a, #b) do
    result[i] = nested_difference(a[i] or a[1], b[i] or b[1])
  end
  return result
end

describe("for any input", function()
  it("ops give the same on views as on copies, and a linear op's gradient is its adjoint", function()
    for _ = 1, 3 * ROUNDS do
      local x = onda.randn(any_shape(1), { dtype = "float64" }):requires_grad()
      local y, on_copies = any_chain(x)
      close(y, on_copies(x:detach()), 1e-12)
      local weights, other = onda.randn_like(y), onda.randn_like(x)
      y:backward(weights)
      assert.near((on_copies(other) * weights):sum():item(), (other * x.grad):sum():item(), 1e-9)
    end
  end)

  it("broadcasting follows its definition", function()
    for _ = 1, ROUNDS do
      local shape, operands, missing = any_shape(1), {}, 0
      for side = 1, 2 do
        operands[side] = onda.randn(shape, { dtype = "float64" })
        for dim = 1, #shape do
          operands[side] = draw(1, 3) == 1 and operands[side]:narrow(dim, shape[dim], 1) or operands[side]
        end
      end
      local a, b = unpack(operands)
      local short = b
      while short:dim() > 0 and #short == 1 and missing < 2 do
        short, missing = short[1], missing + 1
      end
      assert.same(nested_difference(a:tolist(), b:tolist()), (a - short):tolist())
    end
  end)

  it("the inverse STFT gives the signal back", function()
    for _ = 1, ROUNDS do
      local size = 2 * draw(4, 150)
      local window = draw(4, size)
      local options = { n_fft = size, win_length = window, hop = draw(1, math.floor(window / 3)) }
      local x = onda.randn(draw(1, 3), draw(size, 3 * size), { dtype = "float64" })
      local spectra = onda.signal.stft(x, options)
      options.length = x:size(2)
      close(onda.signal.istft(spectra, options), x, 1e-9)
    end
  end)

  it("source and listener may change places", function()
    for _ = 1, ROUNDS / 5 do
      local x, y = unpack((onda.rand(2) + 1.5):tolist())
      local room = onda.room.new { box = { 5, 4, 3 }, max_order = 3,
        surfaces = { { name = "screen", vertices = { { x, 0.5, 0 }, { y, 3, 0 }, { y, 3, 2 }, { x, 0.5, 2 } } } } }
      local a, b = unpack((onda.rand(2, 3) * { 4.8, 3.8, 2.8 } + 0.1):tolist())
      local there, back = room:trace(b, { source = a }), room:trace(a, { source = b })
      close(there.length, back.length, 1e-9)
      close(there.exit:sum(1), back.arrival:sum(1), 1e-6)
    end
  end)

  it("a saved tensor loads with the same type, shape and bits", function()
    local folder = support.folder()
    for _ = 1, ROUNDS / 2 do
      local dtype = ({ "bool", "int64", "float32", "float64", "complex64", "complex128" })[draw(1, 6)]
      local x = any_chain(onda.randn(any_shape(1), { dtype = "float64" }) * 3)
      x = (dtype:find "complex" and onda.complex(x, x:cos()) or dtype == "bool" and x:gt(0) or x):to(dtype)
      x = x:transpose(1, -1)
      for _, name in ipairs { "npy", "npz", "safetensors" } do
        onda.save(folder .. "/x." .. name, name == "npy" and x or { x = x })
        local loaded = onda.load(folder .. "/x." .. name)
        loaded = name == "npy" and loaded or loaded.x
        assert.is_true(loaded.dtype == dtype and loaded:equal(x))
      end
    end
  end)
end)
