--- NumPy's .npy, and .npz archives of them.
local Bytes = require "onda.formats.bytes"
local check = require "onda.check"

local npy = {}

local MAGIC = "\147NUMPY"

-- The header is a Python dictionary with three keys.
local function parse_header(file, header)
  local function field(key, pattern)
    return header:match("['\"]" .. key .. "['\"]%s*:%s*" .. pattern)
  end
  local order, encoding = field("descr", "['\"]([<>|=]?)([^'\"]*)['\"]")
  local fortran, sizes = field("fortran_order", "(%a+)"), field("shape", "%(([%d%s,L]*)%)")
  if field("descr", "%[") then
    file:refuse "it holds records with named fields: save each field as an array of its own"
  elseif not (encoding and sizes and (fortran == "True" or fortran == "False")) then
    file:refuse "its header is damaged"
  elseif not Bytes.WIDTHS[encoding] then
    file:refuse("its type %q is not one of the numbers or booleans that a tensor holds", order .. encoding)
  end
  local shape = {}
  for size in sizes:gmatch "%d+" do
    table.insert(shape, fortran == "True" and 1 or #shape + 1, tonumber(size))
  end
  return encoding, shape, order == ">", fortran == "True"
end

---@package
function npy.read(file, share)
  local version = file:number(6, 1)
  if file:text(0, 6) ~= MAGIC or version < 1 or version > 3 then
    file:refuse "not a .npy file of version 1 to 3"
  end
  local start = version == 1 and 10 or 12
  local length = file:number(8, start - 8)
  local encoding, shape, big_endian, fortran = parse_header(file, file:text(start, length))
  local x = file:tensor(start + length, encoding, shape, { big_endian = big_endian, share = share })
  local reversed = {}
  for i = 1, #shape do
    reversed[i] = -i
  end
  return fortran and #shape > 1 and x:permute(reversed) or x
end

---@package
function npy.read_archive(archive)
  local arrays = {}
  for _, name in ipairs(archive.names) do
    if not name:find "%.npy$" then
      archive.file:refuse("a zip file, but neither .npz nor PyTorch: it holds %q", name)
    end
    arrays[name:sub(1, -5)] = npy.read(archive:read(name), false)
  end
  return arrays
end

--- The strings and tensors that make up the file, and their size.
---@package
function npy.parts(x)
  local encoding = Bytes.ENCODINGS[x.dtype]
  local header = ("{'descr': '%s%s', 'fortran_order': False, 'shape': (%s%s), }"):format(
    encoding == "b1" and "|" or "<", encoding, table.concat(x.shape, ", "), x:dim() == 1 and "," or "")
  header = header .. (" "):rep(-(#header + 11) % 64) .. "\n"
  return { MAGIC .. "\1\0" .. Bytes.pack(#header, 2) .. header, x }, 10 + #header + x:numel() * Bytes.WIDTHS[encoding]
end

---@package
function npy.archive_parts(tensors)
  local entries = {}
  for i, name in ipairs(check.keys(tensors)) do
    local parts, size = npy.parts(tensors[name])
    entries[i] = { name = name .. ".npy", parts = parts, size = size }
  end
  return require("onda.formats.zip").parts(entries)
end

return npy
