--- A picture made of Braille characters, each two dots wide and four high.
---@private
local Dots = {}
Dots.__index = Dots

local BITS = { [0] = { [0] = 1, 2, 4, 64 }, { [0] = 8, 16, 32, 128 } }

function Dots.new(columns, rows)
  return setmetatable({ columns = columns, rows = rows, cells = {} }, Dots)
end

-- The cell and the dot at a place from 0 to 1, across and up.
local function locate(dots, across, up)
  local x = math.max(0, math.min(math.floor(across * 2 * dots.columns), 2 * dots.columns - 1))
  local y = math.max(0, math.min(math.floor((1 - up) * 4 * dots.rows), 4 * dots.rows - 1))
  return math.floor(y / 4) * dots.columns + math.floor(x / 2), BITS[x % 2][y % 4]
end

function Dots:line(x, y, to_x, to_y)
  local steps = 2 * math.ceil(math.max(math.abs(to_x - x) * 2 * self.columns, math.abs(to_y - y) * 4 * self.rows, 1))
  for i = 0, steps do
    local cell, dot = locate(self, x + (to_x - x) * i / steps, y + (to_y - y) * i / steps)
    if type(self.cells[cell]) ~= "string" then
      self.cells[cell] = bit.bor(self.cells[cell] or 0, dot)
    end
  end
end

-- Puts a letter in place of a cell's dots.
function Dots:mark(x, y, letter)
  self.cells[locate(self, x, y)] = letter
end

function Dots:lines()
  local lines = {}
  for row = 1, self.rows do
    local characters = {}
    for column = 1, self.columns do
      local cell = self.cells[(row - 1) * self.columns + column - 1] or " "
      characters[column] = type(cell) == "string" and cell
        or string.char(226, 160 + bit.rshift(cell, 6), 128 + cell % 64)
    end
    lines[row] = table.concat(characters)
  end
  return lines
end

return Dots
