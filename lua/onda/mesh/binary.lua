--- Reading numbers from the bytes of a mesh file, one after another.
---@private
local check = require "onda.check"
local ffi = require "ffi"

local cell = ffi.new [[union {
  int8_t int8; uint8_t uint8; int16_t int16; uint16_t uint16; int32_t int32; uint32_t uint32;
  float float32; double float64; uint8_t bytes[8]; int32_t words[2];
}]]

-- A function that gives the next number of a type such as "uint16", starting after `offset` bytes.
return function(bytes, offset, big_endian, path)
  local reversed = big_endian == ffi.abi "le"
  return function(kind)
    local width = kind:match "%d+" / 8
    if offset + width > #bytes then
      check.fail("%s: the file is truncated: it ends at byte %d, before its faces do", path, #bytes)
    end
    for i = 1, width do
      cell.bytes[reversed and width - i or i - 1] = bytes:byte(offset + i)
    end
    offset = offset + width
    -- LuaJIT keeps its own values in the bits of a NaN, so none from a file may reach it.
    local top = cell.words[ffi.abi "le" and width == 8 and 1 or 0]
    local exponent = kind == "float32" and 0x7F800000 or kind == "float64" and 0x7FF00000
    return exponent and bit.band(top, exponent) == exponent and math.huge or cell[kind]
  end
end
