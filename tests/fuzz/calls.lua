-- Random calls into the Lua API. A function's example runs once to give good arguments, and each round spoils them.
local catalogue = require "onda.help.catalogue"
local internal = require("onda.native").internal
local mutate = require "tests.fuzz.mutate"
local onda = require "onda"

-- What fetches, starts processes, plays sound, removes or renames files, or changes the engine for later rounds.
local LEFT_OUT = { "^onda%.hub", "^onda%.process", "^Process", "^onda%.parallel", "^onda%.play", "^onda%.video",
  "^Video", "^onda%.vision%.[dr]e", "^Detr", "%.animate$", "%.upmix%.video$", "%.fs%.re[mn]", "^onda%.set_",
  "%.detect_anomaly$", "%.experiment%.settings$" } -- the last ends the program on bad usage, as a command does

local calls = { name = "calls", batch = 25, may_exhaust = true }

local function is_left_out(name)
  for _, pattern in ipairs(LEFT_OUT) do
    if name:find(pattern) then
      return true
    end
  end
  return false
end

-- The same holds for whatever the remaining functions would go on to do.
local function confine(folder)
  local function refuse() error("not while fuzzing", 0) end
  rawset(os, "execute", refuse)
  rawset(io, "popen", function() end)
  internal.start, internal.fork, onda.hub.find, onda.play = refuse, refuse, refuse, refuse
  onda.hub.cache = function() return folder end
  internal.change_folder(folder)
end

-- The function that an entry describes and the arguments that its example gives it, if the example gets that far.
local function overhear(book, entry)
  local found, entries = nil, {}
  local function hook()
    local f = debug.getinfo(2, "f").func
    if entries[f] == nil then
      entries[f] = book.by_value[f] or entry.name:find ":" and book.by_comment[catalogue.comment_of(f) or f] or false
    end
    if entries[f] == entry then
      local info = debug.getinfo(2, "uS")
      found = { f = f, n = 0 }
      for _, step in ipairs { 1, -1 } do -- the named arguments, then those in `...`
        local at = step
        while debug.getlocal(2, at) and (info.what == "C" or at <= info.nparams) do
          found.n, found[found.n + 1], at = found.n + 1, select(2, debug.getlocal(2, at)), at + step
        end
      end
      debug.sethook()
      error "overheard"
    end
  end
  local scope = setmetatable({}, { __index = _G })
  local example = load("return " .. entry.example, "=example", "t", scope)
    or load(entry.example, "=example", "t", scope)
  jit.off() -- compiled code calls no hooks
  debug.sethook(hook, "c")
  pcall(example)
  debug.sethook()
  jit.on()
  return found
end

local function use(result)
  if onda.is_tensor(result) and result:numel() < 1e5 and result:needs_grad() then
    result:backward(onda.ones_like(result))
  end
end

-- A function that makes the call of a round and says whether it was refused, and one that names a round's function.
function calls.prepare(_, folder)
  local book, entries, call, current = catalogue.read(), {}, nil, nil
  for _, entry in ipairs(book) do
    entries[#entries + 1] = entry.kind == "function" and entry.example and not is_left_out(entry.name) and entry or nil
  end
  local function entry_of(round) -- a prime step, so that a short run meets every module
    return entries[math.floor((round - 1) / calls.batch) * 7919 % #entries + 1]
  end
  return function(round)
    if current ~= entry_of(round) then
      current = entry_of(round)
      onda.fs.make_folder(folder .. "/" .. round)
      confine(folder .. "/" .. round)
      onda.seed(1)
      call = overhear(book, current)
    end
    if not call then
      return nil
    end
    math.randomseed(round)
    onda.seed(round)
    local arguments = { unpack(call, 1, call.n) }
    for _ = 1, math.random(2) do
      local place = math.random(math.max(call.n, 1))
      arguments[place] = mutate.value(arguments[place])
    end
    return not pcall(function() use((call.f(unpack(arguments, 1, math.max(call.n, 1))))) end)
  end, function(round) return entry_of(round).name end
end

return calls
