--- Text files as people, Windows and spreadsheets save them.
---@private
local check = require "onda.check"
local fs = require "onda.fs"

local text = {}

local function encode(code)
  local tail, limit, lead = "", 0x80, 0
  while code >= limit do
    tail, code = string.char(0x80 + code % 64) .. tail, math.floor(code / 64)
    limit, lead = lead == 0 and 0x20 or limit / 2, lead == 0 and 0xC0 or lead + limit
  end
  return string.char(lead + code) .. tail
end

local function from_utf16(bytes, high)
  local waiting
  return (bytes:gsub("..", function(pair)
    local unit, first = pair:byte(high) * 256 + pair:byte(3 - high), waiting
    waiting = unit >= 0xD800 and unit < 0xDC00 and unit
    return waiting and "" or encode(first and 0x10000 + (first - 0xD800) * 1024 + unit % 1024 or unit)
  end))
end

-- The lines of UTF-8 or UTF-16 text, without a byte-order mark or blanks at their ends. Bytes of other encodings pass.
function text.lines(bytes, name)
  local high = (bytes:find "^\254\255" or bytes:find "^%z%Z%z") and 1
    or (bytes:find "^\255\254" or bytes:find "^%Z%z%Z%z") and 2
  bytes = (high and from_utf16(bytes, high) or bytes):gsub("\239\187\191", ""):gsub("\26%s*$", "")
  if bytes:find "%z" then
    check.fail("%s: it holds a zero byte, so it is not text in UTF-8 or UTF-16", name)
  end
  local lines = {}
  for line in (bytes:gsub("\194\160", " "):gsub("\r+\n", "\n"):gsub("\r", "\n") .. "\n"):gmatch "([^\n]*)\n" do
    lines[#lines + 1] = line:match "^ *(.*%S)" or ""
  end
  return lines
end

-- The finite number that a word spells in decimal, or nil. A typographic minus counts, and so does a decimal comma.
function text.number(word)
  word = (word or ""):gsub("^\226\136\146", "-"):gsub(",", ".")
  local value = not word:find "[xX]" and tonumber(word)
  return value and value - value == 0 and value or nil
end

local function cells_of(line, separator)
  local cells, at = {}, 1
  repeat
    local _, last = line:find('^ *"[^"]*"', at)
    while last and line:find('^"[^"]*"', last + 1) do
      _, last = line:find('^"[^"]*"', last + 1)
    end
    local stop = line:find(separator, (last or at - 1) + 1) or #line + 1
    cells[#cells + 1] = line:sub(at, stop - 1):gsub('"', ""):match "^%s*(.-)%s*$"
    at = stop + 1
  until stop > #line
  return cells
end

local SEPARATORS = { "\t", ";", "|", "," }
local SUMMARIES = { total = true, totals = true, sum = true, mean = true, average = true }

-- The line that names the columns x, y and z, perhaps with "(m)" after them: its number, separator and their places.
local function find_heading(lines, path)
  for number, line in ipairs(lines) do
    for _, separator in ipairs(SEPARATORS) do
      local places = {}
      for place, cell in ipairs(cells_of(line:gsub("^#", ""), separator)) do
        local axis = cell:lower():match "^([xyz])[ _]*[(%[]?m?[)%]]?$"
        if axis and places[axis] then
          check.fail("%s: line %d: two columns are called %s", path, number, axis)
        end
        places[axis or ""] = place
      end
      if places.x and places.y and places.z then
        return number, separator, { places.x, places.y, places.z }
      end
    end
  end
end

-- The positions in a CSV file, from the columns headed x, y and z. A file of just those three needs no heading.
function text.positions(path)
  local lines, positions = text.lines(fs.read(path), path), {}
  local heading, separator, places = find_heading(lines, path)
  local width = heading and #cells_of(lines[heading], separator) or 3
  for number = (heading or 0) + 1, #lines do
    local line = lines[number]
    if line:find '[^%s,;|"]' and not line:find "^#" and not line:find "^sep=" and line ~= lines[heading or 0] then
      local cells, position = cells_of(line, separator or line:match "[\t;|]" or ","), {}
      if SUMMARIES[cells[1]:lower():match "%a+"] and not cells[1]:find "%d" then
        check.fail("%s: line %d: %q seems to sum up the rows above it: remove it", path, number, cells[1])
      elseif select(2, line:gsub('"', "")) % 2 == 1 and #cells < width then
        check.fail("%s: line %d: a quoted cell goes on to the next line: keep it on one", path, number)
      elseif table.concat(cells, "", math.min(width, #cells) + 1) ~= ""
        or not heading and not text.number(cells[1]) then
        check.fail("%s: line %d: %s", path, number, heading and "it has more cells than the heading has columns"
          or "expected three numbers, or a heading with columns x, y and z in metres")
      end
      for axis, place in ipairs(places or { 1, 2, 3 }) do
        position[axis] = text.number(cells[place]) or check.fail("%s: line %d: %s: expected metres, got %q", path,
          number, ("xyz"):sub(axis, axis), cells[place] or "")
      end
      positions[#positions + 1] = position
    end
  end
  return positions[1] and positions or check.fail("%s: it holds no positions", path)
end

return text
