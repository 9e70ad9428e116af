--- Files, folders and paths. Every file is written whole or not at all.
local check = require "onda.check"
local native = require "onda.native"

local fs = native.fs

local function text(caller, path)
  if type(path) ~= "string" then
    check.fail("%s: expected a path, got %s", caller, type(path))
  end
  return path
end

--- Joins paths with slashes. An absolute part starts afresh, so `join(folder, path)` reads a path relative to a folder.
---@param ... string
---@return string
---@usage onda.fs.join("runs", "first", "run.json")
function fs.join(...)
  local path = ""
  for i = 1, select("#", ...) do
    local part = text("join", (select(i, ...)))
    if path == "" or path == "." and part ~= "" or part:sub(1, 1) == "/" then
      path = part
    elseif part ~= "" then
      path = path:gsub("/+$", "") .. "/" .. part
    end
  end
  return path
end

--- The folder that holds a path: "." for a bare name.
---@param path string
---@return string
---@usage onda.fs.dirname "rooms/lab/room.json"
function fs.dirname(path)
  local folder = text("dirname", path):gsub("([^/])/+$", "%1"):match "^(.-)/+[^/]*$"
  return folder == "" and "/" or folder or "."
end

--- The last name in a path.
---@param path string
---@return string
---@usage onda.fs.basename "rooms/lab/room.json"
function fs.basename(path)
  return text("basename", path):match "([^/]+)/*$" or path:sub(1, 1)
end

--- What follows the last dot of a file's name, in lower case; "" when there is none.
---@param path string
---@return string
---@usage onda.fs.extension "take.1.WAV"
function fs.extension(path)
  return (text("extension", path):match "[^/]%.([^./]*)$" or ""):lower()
end

--- The path from the root, with links followed as far as it exists.
---@param path string
---@return string
---@usage onda.fs.absolute "runs/../room.json"
function fs.absolute(path)
  local real = native.internal.real_path(text("absolute", path))
  if real then
    return real
  elseif path == "." then
    check.fail "absolute: the current folder is gone"
  end
  local parent, name = fs.absolute(fs.dirname(path)), fs.basename(path)
  return name == "." and parent or name == ".." and fs.dirname(parent) or fs.join(parent, name)
end

--- Copies a file.
---@param from string
---@param to string
---@usage onda.fs.write("note.txt", "hello")
--- onda.fs.copy("note.txt", "copy.txt")
function fs.copy(from, to)
  fs.write(to, fs.read(from))
end

return fs
