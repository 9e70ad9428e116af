--- The API reference: a Markdown page for each module, from the same entries as `help`.
---@private
local catalogue = require "onda.help.catalogue"
local fs = require "onda.fs"

local reference = {}

local MARK = "<!-- Written by `onda help --reference docs/reference`, from the comments in the source. -->\n"

-- Outside code spans, Markdown would take these characters for its own.
local function prose(text)
  return ((text .. "``"):gsub("([^`]*)(`[^`]*`)", function(plain, code)
    return plain:gsub("[*<\\]", "\\%0"):gsub("%]%(", "]\\(") .. code
  end):sub(1, -3))
end

local function file_of(entry)
  return entry.name:gsub("^onda%.", "") .. ".md"
end

local function add_entry(lines, entry, level)
  local heading = entry.kind == "function" and ("`%s(%s)`"):format(entry.name, entry.arguments) or entry.name
  lines[#lines + 1] = ("%s %s\n"):format(("#"):rep(level), heading)
  lines[#lines + 1] = entry.summary ~= "" and prose(entry.summary) .. "\n" or nil
  local before = #lines
  for _, items in ipairs { entry.parameters, entry.fields, entry.returns } do
    for _, item in ipairs(items) do
      local typed = item.name and ("`%s: %s`"):format(item.name, item.type) or ("returns `%s`"):format(item.type)
      lines[#lines + 1] = "- " .. typed .. (item.text:find "^[^,]" and " " or "") .. prose(item.text)
    end
  end
  lines[#lines + 1] = #lines > before and "" or nil
  lines[#lines + 1] = entry.example and "```lua\n" .. entry.example .. "\n```\n"
  for _, kind in ipairs { "function", "module", "class" } do
    for _, member in ipairs(catalogue.members(entry, kind)) do
      if member.page == entry.page then
        add_entry(lines, member, level + 1)
      end
    end
  end
  return lines
end

-- The text of every page, by its file's name.
function reference.pages()
  local pages = {}
  local index = { MARK .. "# Reference\n", "`help(x)` in the REPL and `onda help NAME` show the same text.\n",
    "| Module | What it holds |", "|---|---|" }
  for _, entry in ipairs(catalogue.read()) do
    if entry.page == entry and entry.members[1] then
      pages[file_of(entry)] = MARK .. table.concat(add_entry({}, entry, 1), "\n")
      local summary = prose(entry.summary:gsub("\n\n.*", ""):gsub("\n", " ")):gsub("|", "\\|")
      index[#index + 1] = ("| [%s](%s) | %s |"):format(entry.name, file_of(entry), summary)
    end
  end
  pages["README.md"] = table.concat(index, "\n") .. "\n"
  return pages
end

-- Writes the pages into a folder, and removes those of modules that are gone. It replaces only its own files.
function reference.write(folder)
  local pages, stale = reference.pages(), {}
  fs.make_folder(folder)
  for _, name in ipairs(fs.list(folder)) do
    local path = fs.join(folder, name)
    local ours = name:find "%.md$" and fs.read(path):sub(1, #MARK) == MARK
    if pages[name] and not ours then
      require("onda.check").fail("%s is not a page of the reference, and would be lost: choose another folder", path)
    end
    stale[#stale + 1] = ours and not pages[name] and path or nil
  end
  for name, text in pairs(pages) do
    fs.write(fs.join(folder, name), text)
  end
  for _, path in ipairs(stale) do
    fs.remove(path)
  end
end

return reference
