--- Finding the first NaN, and where time and memory go.
local check = require "onda.check"
local internal = require("onda.native").internal
local onda = require "onda"

local watch = {}

local was_compiling

-- Compiled code tells no lines, so the compiler rests while anomaly mode is on.
local function set_detecting(on)
  local earlier = internal.set_detecting(on)
  if on and not earlier then
    was_compiling = jit.status()
    jit.off()
    jit.flush()
  elseif earlier and not on and was_compiling then
    jit.on()
  end
  return earlier
end

local function restore(earlier, ok, ...)
  set_detecting(earlier)
  if not ok then
    error(..., 0)
  end
  return ...
end

--- Anomaly mode: the first op to give a NaN, forward or backward, raises an error with its name and the script's line.
--- It slows everything down. `detect_anomaly(true)` or `(false)` switches it and returns the earlier setting, and
--- `detect_anomaly(f, ...)` calls a function in it.
---@param mode? boolean|function true by default
---@param ... any
---@return any ...
---@usage select(2, pcall(onda.detect_anomaly, function()
---   local x = onda.zeros(3):requires_grad()
---   x:square():sum():sqrt():backward()
--- end))
function watch.detect_anomaly(mode, ...)
  if type(mode) == "function" then
    return restore(set_detecting(true), pcall(mode, ...))
  elseif mode ~= nil and type(mode) ~= "boolean" then
    check.fail("detect_anomaly: expected true, false or a function, got %s", type(mode))
  end
  return set_detecting(mode ~= false)
end

local LISTED = 20

local function describe(profile)
  local line = "%-24s %8s %11s %11s %6s %12s"
  local lines = { line:format("op", "calls", "forward ms", "backward ms", "share", "allocated MB") }
  local function add(op)
    lines[#lines + 1] = line:format(op.name, op.calls or "", ("%.2f"):format(op.forward * 1e3),
      ("%.2f"):format(op.backward * 1e3), ("%.0f%%"):format(100 * (op.forward + op.backward) / profile.seconds),
      ("%.2f"):format(op.bytes / 1e6))
  end
  local rest = { name = (#profile - LISTED) .. " other ops", calls = 0, forward = 0, backward = 0, bytes = 0 }
  local outside = profile.seconds
  for i, op in ipairs(profile) do
    outside = outside - op.forward - op.backward
    for _, key in ipairs(i > LISTED and { "calls", "forward", "backward", "bytes" } or {}) do
      rest[key] = rest[key] + op[key]
    end
    if i <= LISTED or i == #profile then
      add(i <= LISTED and op or rest)
    end
  end
  lines[#lines + 1] = ("%.2f ms in all, %.2f of them outside the ops; at most %.1f MB in use between ops"):format(
    profile.seconds * 1e3, outside * 1e3, profile.peak / 1e6)
  return table.concat(lines, "\n")
end

local function conclude(started, ok, ...)
  local seconds = onda.clock() - started
  internal.set_profiling(false)
  if not ok then
    error(..., 0)
  end
  local ops, peak = internal.read_profile()
  local profile = { seconds = seconds, peak = peak }
  for _, op in ipairs(ops) do
    profile[#profile + 1] = op.name ~= "clock" and op or nil
  end
  table.sort(profile, function(a, b) return a.forward + a.backward > b.forward + b.backward end)
  return setmetatable(profile, { __tostring = describe }), ...
end

--- Calls `f(...)`, and lists the time and memory of each op, slowest first. Print the result to see a table.
---@param f function
---@param ... any
---@return table profile a list of { name, calls, forward, backward, bytes }, with times in seconds and the bytes
--- allocated; also the total `seconds`, and the `peak` of the bytes in use
---@return any ... the results of f
---@usage onda.profile(function()
---   local x = onda.randn(48000):requires_grad()
---   onda.signal.rfft(x):abs():log():mean():backward()
--- end)
function watch.profile(f, ...)
  if type(f) ~= "function" then
    check.fail("profile: expected a function, got %s", type(f))
  elseif internal.set_profiling(true) then
    check.fail "profile: another profile is being taken"
  end
  return conclude(onda.clock(), pcall(f, ...))
end

return watch
