-- No arguments, however wrong, may crash the process. Run under the sanitizers, this also finds bad reads.
local native = require "onda.native"
local onda = require "onda"

local DTYPES = { "bool", "int64", "float32", "float32", "float32", "float64", "complex64" }
local NUMBERS = { 0, 1, 1, 2, 2, 3, 4, -1, -1, -2, 7, 16, 0.5, -0.5, 2 ^ 53, -2 ^ 53, 2 ^ 41, math.huge, 0 / 0 }
local MODULES = { onda = true, Tensor = true, signal = true, nn = true, spherical = true, linalg = true }
local CHANGES_THE_ENGINE = { set_threads = true, set_isa = true, set_grad_enabled = true, seed = true }

local function draw(first, last)
  return onda.randint(first, last):item()
end

local function pick(list)
  return list[draw(1, #list)]
end

local function tensor()
  local shape = {}
  for i = 1, pick { 0, 1, 1, 1, 2, 2, 2, 3, 3, 4, 8 } do
    shape[i] = i > 4 and 1 or pick { 0, 1, 1, 2, 2, 2, 3, 3, 3, 4, 9 }
  end
  local x = (onda.randn(shape) * 2):to(pick(DTYPES))
  x = x:dim() > 1 and draw(1, 3) == 1 and x:t() or draw(1, 9) == 1 and x * pick(NUMBERS) or x
  return x.dtype ~= "bool" and x.dtype ~= "int64" and draw(1, 2) == 1 and x:requires_grad() or x
end

local function several(make)
  local list = {}
  for i = 1, draw(0, 3) do
    list[i] = make()
  end
  return list
end

local function number()
  return pick(NUMBERS)
end

local function value(kind)
  if kind:find "|" then
    local words = {}
    kind:gsub("[^|]+", function(word) words[#words + 1] = word end)
    return pick(words)
  elseif kind == "boolean" then
    return draw(0, 1) == 1
  end
  return kind == "Tensor" and tensor() or kind == "Tensor[]" and several(tensor) or kind == "dtype" and pick(DTYPES)
    or kind:find "^integers" and draw(1, 2) == 1 and several(number) or number()
end

describe("random arguments", function()
  for _, row in ipairs(native.rows()) do
    if MODULES[row.module] and not CHANGES_THE_ENGINE[row.name] then
      it(("give %s.%s a result or a message"):format(row.module, row.name), function()
        for _ = 1, tonumber(os.getenv "ONDA_TRIALS") or 60 do
          local arguments = {}
          for name, optional, kind, default in row.parameters:gmatch "([%w_]+)(%??): ([^ ,]+)( ?=?)" do
            if optional .. default == "" or draw(1, 2) == 1 then
              arguments[name] = value(kind)
            end
          end
          local ok, result = pcall(native[row.module][row.name], arguments)
          if ok and onda.is_tensor(result) and result:numel() < 1e5
            and onda.prod(onda.maximum(result.shape, 1)):item() < 1e5 then
            assert.is_string(tostring(result))
            if result:needs_grad() then
              result:backward(onda.ones_like(result))
            end
          elseif not ok then
            assert.matches(row.name .. ": %S", result)
          end
        end
      end)
    end
  end
end)
