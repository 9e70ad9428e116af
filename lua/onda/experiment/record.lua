--- What run.json says about where a run came from, and how two such records differ.
---@private
local check = require "onda.check"
local fs = require "onda.fs"
local json = require "onda.json"
local onda = require "onda"
local schema = require "onda.schema"

local record = {}

record.FORMAT = 1

-- Settings that may change when a run is resumed.
local FREE = { out = true, resume = true, overwrite = true, quiet = true, epochs = true, ranks = true }

local started = 0 -- runs with a folder, in this process

--- The hash of a file, or of the names and hashes in a folder.
function record.hash(path)
  if not fs.is_folder(path) then
    return fs.hash(path)
  end
  local lines = {}
  for i, name in ipairs(fs.list(path)) do
    lines[i] = record.hash(fs.join(path, name)) .. "  " .. name .. "\n"
  end
  return fs.hash_bytes(table.concat(lines))
end

-- The first line that git prints, if it is installed and prints any.
local function git(folder, ...)
  local ok, output = pcall(onda.process.run, { "git", "--no-optional-locks", "-C", folder, ... })
  return ok and output:match "[^\n]+" or nil
end

--- The commit that a folder is at, and whether tracked files have changed since; nil outside a repository.
function record.git(folder)
  local commit = git(folder, "rev-parse", "--verify", "-q", "HEAD")
  return commit and { commit = commit, changed = git(folder, "status", "--porcelain", "-uno") ~= nil } or nil
end

function record.versions()
  return { onda = onda.version, luajit = jit.version, system = jit.os .. " " .. jit.arch, kernels = (onda.isa()) }
end

-- The words after `onda`, without -i, and the script among them. There are none in a program that embeds the engine.
local function command_line()
  local words, arguments = {}, rawget(_G, "arg")
  for word in (package.loaded["onda.cli"] and fs.read "/proc/self/cmdline" or ""):gmatch "(%Z*)%z" do
    words[#words + 1] = word
  end
  table.remove(words, 1)
  local script = type(arguments) == "table" and arguments[-1] and arguments[0] or nil
  for i = #words - (script and #arguments + 1 or 0), 1, -1 do
    if arguments and words[i] == "-i" then
      table.remove(words, i)
    end
  end
  return words[1] and words, script
end

local command, script_name = command_line()

-- Read now: by the time a later run of the script starts, the file may have been edited.
local script_text = script_name and fs.exists(script_name) and fs.size(script_name) > 0 and fs.read(script_name) or nil

--- The record of a run that starts now, as it will read back, and the text of its script.
---@param options { out: string?, kind: string?, settings: table?, inputs: string[]?, seed: integer? }
---@param training table? the loop's own options
function record.new(options, training)
  local new = {
    program = "onda", format = record.FORMAT, kind = options.kind or nil, seed = options.seed or nil,
    settings = next(options.settings) and options.settings or nil, training = training, versions = record.versions(),
    created = os.date "!%Y-%m-%dT%H:%M:%SZ",
  }
  if options.out then
    started, new.inputs = started + 1, {}
    new.command, new.ordinal = command, started
    new.working_folder, new.folder = fs.absolute ".", fs.absolute(options.out)
    new.script = script_text and { path = script_name, sha256 = fs.hash_bytes(script_text) }
    new.git = record.git(script_text and fs.dirname(script_name) or ".")
    for i, path in ipairs(options.inputs) do
      new.inputs[i] = { path = fs.absolute(path), sha256 = record.hash(path) }
    end
  end
  return json.decode(json.encode(new)), script_text
end

-- What is read of a record.
local SHAPE = {
  ["kind?"] = "string", ["seed?"] = "number", ["settings?"] = {}, ["command?"] = { "string" }, ["created?"] = "string",
  ["training?"] = { epochs = "number", ranks = "number" }, ["inputs?"] = { { path = "string", sha256 = "string" } },
  ["script?"] = { path = "string", sha256 = "string" }, ["git?"] = { commit = "string" }, ["versions?"] = {},
  ["working_folder?"] = "string", ["folder?"] = "string", ["earlier?"] = {},
}

--- The record in a folder, or nil when the folder is not a run.
function record.find(folder)
  local path = fs.join(folder, "run.json")
  local ok, found = pcall(function() return json.decode(fs.read(path), path) end) -- its paths need not be UTF-8
  if not ok and fs.exists(path) and fs.read(path):find '"program": "onda"' then
    error(found, 0)
  elseif not ok or type(found) ~= "table" or found.program ~= "onda" then
    return nil
  elseif found.format ~= record.FORMAT then
    check.fail("%s has format %s, and this Onda reads %d: upgrade it", path, schema.show(found.format), record.FORMAT)
  end
  return schema.conform(found, SHAPE, path)
end

local function compare_maps(changes, old, new, skipped)
  local both = {}
  for _, map in ipairs { old or {}, new or {} } do
    for key in pairs(map) do
      both[key] = not skipped[key] or nil
    end
  end
  for _, key in ipairs(check.keys(both)) do
    local was, is = json.encode((old or {})[key]), json.encode((new or {})[key])
    changes[#changes + 1] = was ~= is and ("%s was %s and is now %s"):format(key, was, is) or nil
  end
end

--- Sentences on what makes `new` another experiment than `old`. With `all`, also on what only might.
function record.changes(old, new, all)
  local changes, before, now = {}, old.inputs or {}, new.inputs or {}
  compare_maps(changes, { kind = old.kind, seed = old.seed }, { kind = new.kind, seed = new.seed }, {})
  compare_maps(changes, old.settings, new.settings, all and { out = true } or FREE)
  compare_maps(changes, old.training, new.training, all and {} or FREE)
  for i = 1, math.max(#before, #now) do
    if not (before[i] and now[i] and before[i].sha256 == now[i].sha256) then
      changes[#changes + 1] = ("the input %s has changed"):format((now[i] or before[i]).path)
    end
  end
  if all then
    compare_maps(changes, old.versions, new.versions, {})
    compare_maps(changes, { git = old.git }, { git = new.git }, {})
  end
  return changes
end

return record
