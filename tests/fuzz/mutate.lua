-- Random damage to bytes, to text and to Lua values. `math.randomseed` decides all of it.
local onda = require "onda"

local draw = math.random

local mutate = {}

local function pick(list)
  return list[draw(#list)]
end

local PATCHES = { "\0", "\255", "\255\255\255\127", "\255\255\255\255", "\0\0\0\128", "\0\0\192\127", "\1", "9" }
local NUMERALS = { "0", "-1", "1", "2", "0.5", "1e-320", "1e308", "1e999", "nan", "4294967296", "99999999999999999999",
  "1000000", "", "null", "[]", "{}", '"a"', "true" }

local function replace(bytes, first, last, patch)
  return bytes:sub(1, first - 1) .. patch .. bytes:sub(last + 1)
end

-- Each takes the bytes and a place in them.
local function overwrite(bytes, place)
  local patch = PATCHES[draw(2 * #PATCHES)] or string.char(draw(0, 255))
  return replace(bytes, place, place + #patch - 1, patch)
end

local function change_match(pattern, change)
  return function(bytes, place)
    local first, last = bytes:find(pattern, place)
    return first and replace(bytes, first, last, change(bytes:sub(first, last))) or overwrite(bytes, place)
  end
end

local CHANGES = {
  overwrite, overwrite, overwrite, overwrite,
  function(bytes, place) return bytes:sub(1, place - 1) end,
  function(bytes, place) return replace(bytes, place, place + draw(0, 8), "") end,
  function(bytes, place) -- a piece from elsewhere
    local from = draw(#bytes)
    return replace(bytes, place, place - draw(0, 1), bytes:sub(from, from + draw(0, 24)))
  end,
  function(bytes, place) -- a long run, which finds deep recursion and quadratic patterns
    return replace(bytes, place, place - 1, bytes:sub(place, place + draw(0, 2)):rep(draw(20) == 1 and 50000 or 3))
  end,
  change_match("%-?%d[%d.]*", function() return pick(NUMERALS) end),
  change_match("%-?%d[%d.]*", function() return tostring(draw(0, 12)) end),
  change_match("\n[^\n]*", function(line) return line:rep(pick { 0, 0, 2, 300 }) end),
}

-- Headers are at the two ends, so half the changes go there.
function mutate.bytes(bytes)
  for _ = 1, pick { 1, 1, 2, 3 } do
    if #bytes > 0 and #bytes < 50000 then -- a long run, repeated again, would be slow by its size alone
      local edge = draw(math.min(#bytes, 160))
      bytes = pick(CHANGES)(bytes, ({ edge, #bytes + 1 - edge })[draw(4)] or draw(#bytes))
    end
  end
  return bytes
end

local NUMBERS = { 0, 1, 2, 3, -1, -2, 7, 100, 0.5, -0.5, 1e-300, 2 ^ 31, 2 ^ 53, -2 ^ 53, 1e300, math.huge, 0 / 0 }
-- None is a path that leaves the folder.
local WORDS = { "a", "x.wav", "x.npy", "x.png", "%s%d", "é\255", "a\0b", "float64", "int64" }
local DTYPES = { "bool", "int64", "float32", "float64", "complex64" }

local function any_tensor()
  local shape = {}
  for i = 1, draw(0, 4) do
    shape[i] = pick { 0, 1, 1, 2, 3, 3, 4, 9 }
  end
  return (onda.randn(shape) * 2):to(pick(DTYPES))
end

local TENSOR_CHANGES = {
  any_tensor,
  function(x) return x:to(pick(DTYPES)) end,
  function(x) return x * pick(NUMBERS) end,
  function(x) return x + pick(NUMBERS) end,
  function(x) return x:unsqueeze(draw(x:dim() + 1)) end,
  function(x) return x:select(draw(x:dim()), 1) end,
  function(x) return x:narrow(draw(x:dim()), 1, draw(0, 2)) end,
  function(x) return x:transpose(1, -1) end,
  function(x) return onda.cat({ x, x }, draw(x:dim())) end,
  function(x) return x:narrow(-1, 1, 1):expand(x.shape) end,
  function(x) return x:detach():requires_grad() end,
}

local function plain_value()
  local values = { pick(NUMBERS), pick(NUMBERS), pick(WORDS), draw(2) == 1, {}, { pick(NUMBERS) }, { {} }, { a = 1 } }
  return values[draw(#values + 1)]
end

-- The value with one part of it changed; the original stays as it is. With `plain`, the result is one that JSON holds.
function mutate.value(value, plain)
  if draw(5) > 1 then
    if onda.is_tensor(value) then
      local ok, changed = pcall(pick(TENSOR_CHANGES), value)
      return ok and changed or any_tensor()
    elseif type(value) == "number" then
      return pick { pick(NUMBERS), pick(NUMBERS), value + 1, value - 1, -value, value * 10 }
    elseif type(value) == "table" and not getmetatable(value) and next(value) then
      local copy, keys = {}, {}
      for key, item in pairs(value) do
        copy[key], keys[#keys + 1] = item, key
      end
      table.sort(keys, function(a, b) return tostring(a) < tostring(b) end)
      local key = pick(keys)
      copy[key] = mutate.value(copy[key], plain)
      return copy
    end
  end
  return not plain and draw(4) == 1 and any_tensor() or plain_value()
end

return mutate
