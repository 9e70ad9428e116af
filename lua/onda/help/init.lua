--- Documentation at the prompt.
---@private
local check = require "onda.check"
local onda = require "onda"
local terminal = require "onda.terminal"

local help = {}

local function catalogue()
  return require "onda.help.catalogue"
end

local INTRODUCTION = [[
help(x) explains a function, a module, a name in quotes, or the kind of a value:
  help(onda.signal.stft)    help(onda.losses)    help "trace"    help(onda.ones(2))
In the REPL, show(x) previews a tensor or a room, play(x) plays audio, and _ is the last result.]]

-- Lists of { name, type, text } as one table. Results have no name.
local function add_items(lines, width, ...)
  local items, widest = {}, 2
  for _, list in ipairs { ... } do
    for _, item in ipairs(list) do
      items[#items + 1], widest = item, math.max(widest, #(item.name or ""))
    end
  end
  for _, item in ipairs(items) do
    local name = item.name or "->"
    local words = item.type .. (item.text:find "^[%w`'\"]" and ": " or item.text:find "^," and "" or " ") .. item.text
    lines[#lines + 1] = terminal.wrap("  " .. name .. (" "):rep(widest - #name + 2), words, width)
  end
end

local function short_name(entry)
  return entry.name:match "[%w_]+$"
end

local function add_members(lines, entry, width)
  for _, kind in ipairs { "function", "class", "module" } do
    local members, items, names = catalogue().members(entry, kind), {}, {}
    for i, member in ipairs(members) do
      local first = (member.summary:gsub("%s+", " ") .. " "):match "^(.-%.) " or member.summary
      names[i], items[i] = short_name(member), { name = short_name(member), type = "", text = " " .. first }
    end
    if members[1] then
      lines[#lines + 1] = ({ ["function"] = entry.kind == "class" and "\nMethods:" or "\nFunctions:",
        class = "\nClasses:", module = "\nModules:" })[kind]
    end
    if #members > 30 and kind == "function" then
      lines[#lines + 1] = ("  " .. terminal.columns(names, width - 2)):gsub("\n", "\n  ")
    else
      add_items(lines, width, items)
    end
  end
end

local function page(entry)
  local width = math.min(terminal.width(), 100)
  local lines = { entry.name .. (entry.kind == "function" and "(" .. entry.arguments .. ")" or "") }
  for paragraph in (entry.summary .. "\n\n"):gmatch "(%S.-)\n\n" do
    lines[#lines + 1] = "\n" .. terminal.wrap("", paragraph, width)
  end
  lines[#lines + 1] = (entry.parameters[1] or entry.fields[1] or entry.returns[1]) and "" or nil
  add_items(lines, width, entry.parameters, entry.fields, entry.returns)
  add_members(lines, entry, width)
  lines[#lines + 1] = entry.example and "\nExample:\n  " .. entry.example:gsub("\n", "\n  ")
  return table.concat(lines, "\n")
end

local function by_name(book, name)
  local exact = book.by_name["onda." .. name] or book.by_name[name]
  local found, known = { exact }, {}
  for _, entry in ipairs(exact and {} or book) do
    known[short_name(entry)] = true
    found[#found + 1] = entry.name:sub(-#name - 1):gsub("^:", ".") == "." .. name and entry or nil
  end
  if not found[1] then
    check.fail("help: %s", check.unknown("name", name:match "[%w_]+$" or name, known))
  end
  return found
end

local function of_function(book, f)
  local comment = catalogue().comment_of(f)
  return book.by_comment[comment]
    or comment and setmetatable({ name = comment.defines or "function", kind = "function", members = {} },
      { __index = comment })
end

-- An object's class is known by its methods. It may inherit them.
local function of_object(book, object)
  for _, class in ipairs(catalogue().lineage(object)) do
    for _, method in pairs(class) do
      local found = type(method) == "function" and book.class_of[catalogue().comment_of(method)]
      if found then
        return found
      end
    end
  end
end

-- What `help` prints for a value.
function help.text(value)
  local book = catalogue().read()
  if type(value) == "string" then
    local pages = {}
    for i, entry in ipairs(by_name(book, value)) do
      pages[i] = page(entry)
    end
    return table.concat(pages, "\n\n")
  end
  local entry = book.by_value[onda.is_tensor(value) and onda.Tensor or value]
    or type(value) == "function" and of_function(book, value) or type(value) == "table" and of_object(book, value)
  if not entry then
    check.fail(value == nil and "help: that is nil. Check its spelling, or give its name in quotes"
      or "help: there is nothing on this %s", type(value))
  end
  return page(entry)
end

--- Prints the signature, shapes and an example of a function; or what a module, or a value's class, holds. A function
--- of your own shows the `---` comment above it.
---@param ... any a function, a module, a value, or a name such as "stft"; nothing for an overview
---@usage onda.help(onda.signal.stft)
function help.help(...)
  io.stdout:write(select("#", ...) == 0 and help.text(onda) .. "\n\n" .. INTRODUCTION or help.text((...)), "\n")
end

return help
