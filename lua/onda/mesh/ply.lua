--- Stanford PLY, as text or in either byte order. A face's group comes from its `layer_id` or `material_index`.
---@private
local binary = require "onda.mesh.binary"
local check = require "onda.check"
local text = require "onda.text"

local TYPES = { char = "int8", uchar = "uint8", short = "int16", ushort = "uint16", int = "int32", uint = "uint32",
  float = "float32", double = "float64" }
for _, alias in ipairs(check.keys(TYPES)) do
  TYPES[TYPES[alias]] = TYPES[alias]
end

local function read_header(header, path)
  local elements = {}
  for line in header:gmatch "[^\r\n]+" do
    local name, count = line:match "^%s*element%s+(%S+)%s+(%d+)"
    local counter, kind, key = line:match "^%s*property%s+list%s+(%S+)%s+(%S+)%s+(%S+)"
    if not counter then
      kind, key = line:match "^%s*property%s+(%S+)%s+(%S+)"
    end
    if name then
      elements[#elements + 1] = { name = name, count = tonumber(count) }
    elseif kind and elements[1] then
      table.insert(elements[#elements], { key = key, kind = check.choose(path, "type", kind, TYPES),
        counter = counter and check.choose(path, "type", counter, TYPES) })
    end
  end
  return elements
end

local function words_of(body, path)
  local next_word = body:gmatch "%S+"
  return function()
    local word = next_word() or check.fail("%s: the file is truncated: it ends before its faces do", path)
    return text.number(word) or check.fail("%s: %q is not a number", path, word:sub(1, 40))
  end
end

local function read_rows(element, read)
  local rows = {}
  for i = 1, element[1] and element.count or 0 do
    rows[i] = {}
    for _, property in ipairs(element) do
      local list = property.counter and {}
      for k = 1, list and read(property.counter) or 0 do
        list[k] = read(property.kind)
      end
      rows[i][property.key] = list or read(property.kind)
    end
  end
  return rows
end

local function group_of(row, layers)
  local index = tonumber(row.layer_id or row.material_index)
  local letters, name = (index and layers[index + 1] or {}).layer_name, {}
  for i, letter in ipairs(type(letters) == "table" and letters or {}) do
    name[i] = letter % 256 >= 32 and string.char(letter % 256) or ""
  end
  return name[1] and table.concat(name) or index and ("material %d"):format(index)
end

return function(bytes, path)
  if not bytes:find "format%s+binary" then
    bytes = table.concat(text.lines(bytes, path), "\n")
  end
  local header, start = bytes:match "^%s*(ply%s.-end_header)[ \r]*\n()"
  if not header then
    check.fail("%s: it is not a PLY file: it has no header from \"ply\" to \"end_header\"", path)
  end
  local order, rows = header:match "format%s+binary_(%a+)_endian", {}
  local read = order and binary(bytes, start - 1, order == "big", path) or words_of(bytes:sub(start), path)
  for _, element in ipairs(read_header(header, path)) do
    rows[element.name] = read_rows(element, read)
  end
  local vertices, faces = {}, {}
  for i, row in ipairs(rows.vertex or {}) do
    vertices[i] = tonumber(row.x) and tonumber(row.y) and tonumber(row.z) and { row.x, row.y, row.z }
      or check.fail("%s: its vertices lack x, y or z", path)
  end
  for i, row in ipairs(rows.face or {}) do
    local listed = row.vertex_indices or row.vertex_index
    faces[i] = { group = group_of(row, rows.layer or {}), place = "face " .. i }
    for k, index in ipairs(type(listed) == "table" and listed or {}) do
      faces[i][k] = index + 1
    end
  end
  return vertices, faces
end
