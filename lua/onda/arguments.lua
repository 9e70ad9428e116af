--- Parsing a command line, for commands and for scripts' settings.
---@private
local argparse = require "argparse"

local arguments = {}

--- An argparse parser whose help ends with an example, and whose mistakes end the program with status 2.
---@param name string as typed, such as "onda room fit"
---@param description string
---@param example string
---@return table parser
function arguments.parser(name, description, example)
  local parser = argparse(name, description, "Example:\n  " .. example):help_max_width(100):usage_max_width(100)
  function parser.error(_, message)
    io.stderr:write(("%s: %s\nTry `%s --help`.\n"):format(name, message, name))
    os.exit(2, true)
  end
  parser:add_help {
    action = function()
      io.stdout:write(parser:get_help(), "\n")
      os.exit(0, true) -- closing the state frees what the leak checker would report
    end,
  }
  return parser
end

--- Converts an argument to a finite number.
---@param text string
---@return number?, string? problem
function arguments.number(text)
  local value = tonumber(text)
  if value and value - value == 0 then
    return value
  end
  return nil, ("%q is not a number"):format(text)
end

--- Parses a command's words. A value that starts with a minus sign, as in `--facing -1,0,0`, stays a value.
---@param parser table
---@param words string[]
---@return table values
function arguments.parse(parser, words)
  local joined = {}
  for _, word in ipairs(words) do
    if word:match "^%-%.?%d" and (joined[#joined] or ""):match "^%-%-[^=]+$" then
      joined[#joined] = joined[#joined] .. "=" .. word
    else
      joined[#joined + 1] = word
    end
  end
  return parser:parse(joined)
end

return arguments
