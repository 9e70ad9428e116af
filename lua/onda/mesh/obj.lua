--- Wavefront OBJ. A face's group is its material (`usemtl`), or failing that its group (`g`) or object (`o`).
---@private
local check = require "onda.check"
local text = require "onda.text"

return function(bytes, path)
  local vertices, faces, named, carried = {}, {}, {}, {}
  for number, line in ipairs(text.lines(bytes, path)) do
    if line:find "^[^#]*\\$" then
      carried[#carried + 1], line = line:sub(1, -2), ""
    elseif carried[1] then
      line, carried = table.concat(carried, " ") .. " " .. line, {}
    end
    local keyword, rest = line:match "^%s*(%S*)%s*(.*)"
    keyword = keyword:lower()
    if keyword == "v" then
      local vertex = { rest:match "^(%S*)%s*(%S*)%s*([^%s#]*)" }
      for axis, word in ipairs(vertex) do
        vertex[axis] = text.number(word)
          or check.fail("%s: line %d: a vertex needs three numbers, but has %q", path, number, rest)
      end
      vertices[#vertices + 1] = vertex
    elseif keyword == "f" then
      local face = { group = named.usemtl or named.g or named.o, place = "line " .. number }
      for word in rest:match "^[^#]*":gmatch "%S+" do
        local index = tonumber(word:match "^%-?%d+$" or word:match "^(%-?%d+)/")
          or check.fail("%s: line %d: %q is not the number of a vertex", path, number, word)
        face[#face + 1] = index < 0 and #vertices + 1 + index or index
      end
      faces[#faces + 1] = face
    elseif keyword == "usemtl" or keyword == "g" or keyword == "o" then
      named[keyword] = text.trim(((" " .. rest):gsub("%s#.*", ""))):match ".+"
    end
  end
  return vertices, faces
end
