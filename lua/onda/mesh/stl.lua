--- STL, as text or binary. In text, a face's group is the name of its solid.
---@private
local binary = require "onda.mesh.binary"
local check = require "onda.check"
local text = require "onda.text"

local HEADER, FACE = 80, 50 -- bytes

local function read_binary(read)
  local vertices, faces = {}, {}
  for i = 1, read "uint32" do
    for corner = 0, 3 do -- the normal comes first
      local point = { read "float32", read "float32", read "float32" }
      vertices[#vertices + 1] = corner > 0 and point or nil
    end
    read "uint16"
    faces[i] = { 3 * i - 2, 3 * i - 1, 3 * i, place = "face " .. i }
  end
  return vertices, faces
end

local function read_text(lines, path)
  local vertices, faces, solid, open = {}, {}, nil, false
  for number, line in ipairs(lines) do
    local keyword, rest = line:match "^%s*(%S*)%s*(.*)"
    keyword = keyword:lower()
    if keyword == "solid" or keyword == "endsolid" then
      solid, open = rest:match ".+", keyword == "solid"
    elseif keyword == "facet" then
      faces[#faces + 1] = { group = solid, place = "line " .. number }
    elseif keyword == "vertex" and faces[1] then
      local x, y, z = rest:match "^(%S*)%s*(%S*)%s*(%S*)"
      vertices[#vertices + 1] = text.number(x) and text.number(y) and text.number(z)
        and { text.number(x), text.number(y), text.number(z) }
        or check.fail("%s: line %d: a vertex needs three numbers, but has %q", path, number, rest)
      table.insert(faces[#faces], #vertices)
    end
  end
  if open then
    check.fail("%s: the file is truncated: it has no \"endsolid\"", path)
  end
  return vertices, faces
end

-- Some binary files start with "solid" too, so the length decides. Otherwise only UTF-16 text holds zero bytes.
return function(bytes, path)
  local sized = #bytes >= HEADER + 4 and #bytes == HEADER + 4 + FACE * binary(bytes, HEADER, false, path) "uint32"
  if sized or bytes:find "%z%z" then
    return read_binary(binary(bytes, HEADER, false, path))
  end
  return read_text(text.lines(bytes, path), path)
end
