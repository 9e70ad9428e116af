--- Text for a terminal.
---@private
local internal = require("onda.native").internal

local terminal = {}

-- The columns that text may use, and whether standard output is a terminal.
function terminal.width()
  local columns = internal.terminal_columns "stdout"
  return math.max(math.min(columns or 100, 120) - 1, 30), columns ~= false
end

function terminal.warn(format, ...)
  io.stderr:write("warning: ", format:format(...), "\n")
end

-- Names in columns, read downwards.
function terminal.columns(names, width)
  local widest, lines = 0, {}
  for _, name in ipairs(names) do
    widest = math.max(widest, #name + 2)
  end
  local rows = math.ceil(#names / math.max(math.floor(width / widest), 1))
  for i, name in ipairs(names) do
    local row = (i - 1) % rows + 1
    lines[row] = (lines[row] or "") .. name .. (names[i + rows] and (" "):rep(widest - #name) or "")
  end
  return table.concat(lines, "\n")
end

-- Words filled into lines. The first line starts with `lead`, and the others with as many spaces.
function terminal.wrap(lead, text, width)
  local lines, fresh = { lead }, true
  for word in text:gmatch "%S+" do
    if not fresh and #lines[#lines] + 1 + #word > width then
      lines[#lines + 1], fresh = (" "):rep(#lead), true
    end
    lines[#lines], fresh = lines[#lines] .. (fresh and "" or " ") .. word, false
  end
  return (table.concat(lines, "\n"):gsub(" +$", ""))
end

return terminal
