--- Zip archives, as NumPy and PyTorch write them: stored or deflated, with or without 64-bit sizes.
local Bytes = require "onda.formats.bytes"
local check = require "onda.check"
local internal = require("onda.native").internal

local pack = Bytes.pack

local zip = {}

local Archive = {}
Archive.__index = Archive

local ENTRY, RECORD, END, END_64, LOCATOR_64 = "PK\3\4", "PK\1\2", "PK\5\6", "PK\6\6", "PK\6\7"
local OVERFLOW = 2 ^ 32 - 1 -- in place of a number that is kept elsewhere in 64 bits
local STORED, DEFLATED, BEST_RATIO = 0, 8, 1032

-- Where the list of entries starts, and how long it is.
local function find_directory(file)
  local start = math.max(file.size - 2 ^ 16 - 22, 0)
  local place = file:text(start, file.size - start):match("^.*()" .. END)
  if not place then
    file:refuse "truncated or damaged: the zip file has no end"
  end
  place = start + place - 1
  if place >= 20 and file:text(place - 20, 4) == LOCATOR_64 then
    place = file:number(place - 12, 8)
    if file:text(place, 4) ~= END_64 then
      file:refuse "damaged: the zip file's end points nowhere"
    end
    return file:number(place + 48, 8), file:number(place + 32, 8)
  end
  return file:number(place + 16, 4), file:number(place + 10, 2)
end

local function read_wide_fields(entry, extra)
  local at = 0
  while at < extra.size and extra:number(at, 2) ~= 1 do
    at = at + 4 + extra:number(at + 2, 2)
  end
  for _, field in ipairs { "size", "packed", "offset" } do
    if entry[field] == OVERFLOW then
      entry[field], at = extra:number(at + 4, 8), at + 8
    end
  end
end

--- An archive with `names`, in the file's order, and `:read(name)`.
---@package
function zip.open(file)
  local archive = setmetatable({ file = file, names = {}, entries = {} }, Archive)
  local place, count = find_directory(file)
  for _ = 1, count do
    local record = file:text(place, 46)
    local function field(offset, width) return Bytes.unpack(record, offset, width) end
    if record:sub(1, 4) ~= RECORD then
      file:refuse "damaged: the zip file's list of entries is broken"
    end
    local entry = {
      encrypted = field(8, 2) % 2 == 1, method = field(10, 2), crc = field(16, 4),
      packed = field(20, 4), size = field(24, 4), offset = field(42, 4),
    }
    local name, extra = file:text(place + 46, field(28, 2)), place + 46 + field(28, 2)
    if math.max(entry.packed, entry.size, entry.offset) == OVERFLOW then
      read_wide_fields(entry, file:slice(extra, field(30, 2)))
    end
    if name:sub(-1) ~= "/" then
      archive.names[#archive.names + 1], archive.entries[name] = name, entry
    end
    place = extra + field(30, 2) + field(32, 2)
  end
  return archive
end

--- The bytes of an entry, held against their checksum. PyTorch can be told to leave that at 0.
---@package
function Archive:read(name)
  local file = self.file
  local entry = self.entries[name] or file:refuse("damaged: %q is missing from it", name)
  if entry.encrypted or entry.method ~= STORED and entry.method ~= DEFLATED then
    file:refuse("%q is encrypted, or compressed by another method than deflate", name)
  end
  local start = entry.offset + 30 + file:number(entry.offset + 26, 2) + file:number(entry.offset + 28, 2)
  local data = file:slice(start, entry.packed).data
  file:expand(math.min(math.max(entry.size, entry.packed), BEST_RATIO * entry.packed))
  if entry.method == DEFLATED then
    data = entry.size <= BEST_RATIO * entry.packed and internal.inflate(data, entry.size)
  end
  if not data or entry.crc ~= 0 and internal.crc32 { data } ~= entry.crc then
    file:refuse("damaged: %q does not match its checksum", name)
  end
  return Bytes.wrap(file.name .. ": " .. name, data)
end

--- The strings and tensors of an uncompressed archive. Every entry is dated 1980, so the bytes never vary.
---@param entries { name: string, parts: table, size: integer }[]
---@package
function zip.parts(entries)
  local parts, directory, offset = {}, {}, 0
  for i, entry in ipairs(entries) do
    local fields = "\20\0\0\8\0\0\0\0\33\0" .. pack(internal.crc32(entry.parts), 4) .. pack(entry.size, 4):rep(2)
      .. pack(#entry.name, 2) .. "\0\0"
    directory[i] = RECORD .. "\20\0" .. fields .. ("\0"):rep(10) .. pack(offset, 4) .. entry.name
    parts[#parts + 1] = ENTRY .. fields .. entry.name
    offset = offset + #parts[#parts] + entry.size
    table.move(entry.parts, 1, #entry.parts, #parts + 1, parts)
  end
  if offset >= OVERFLOW or #entries >= 2 ^ 16 then
    check.fail "save: a .npz is written only up to 4 GiB and 65,535 tensors: write a .safetensors file"
  end
  directory = table.concat(directory)
  parts[#parts + 1] = directory .. END .. "\0\0\0\0" .. pack(#entries, 2):rep(2) .. pack(#directory, 4)
    .. pack(offset, 4) .. "\0\0"
  return parts
end

return zip
