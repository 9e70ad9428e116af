--- The options of a design, and which of the methods takes each.
---@private
local check = require "onda.check"
local levels = require "onda.models.control.levels"
local lists = require "onda.internal.lists"
local onda = require "onda"

local options = {}

local MAX_GAIN = 20 -- decibels

local DEFAULTS = { method = "pressure", target = false, max_gain = false, latency = false, fitted = false, out = false,
  overwrite = false, cache = false, cache_size = 2000, quiet = false,
  regularizer = false, taps = false, robust = 0, robust_points = 6, refine = 0, loss = false, lr = 0.03,
  span = 1, mu = 1, max_added = 10, limit = "point", steps = 200, move = false, turn = 0, crossover = false }

-- The options that not every method takes.
local SOLVED = { "regularizer", "taps", "robust", "robust_points", "refine", "loss", "lr" }
local ZONED = { "max_added", "limit", "steps", "move", "turn" }
local OWN = { pressure = SOLVED, contrast = lists.join(SOLVED, { "span", "mu" }), speech = ZONED,
  kernel = lists.join(ZONED, { "crossover", "taps" }) }

local LEAST = { regularizer = 0, max_gain = -200, latency = 0, robust = 0, lr = 0, cache_size = 0, turn = 0 }

---@param given table
---@param method string
local function check_method(given, method)
  local own = {}
  for _, name in ipairs(check.choose("design", "method", method, OWN)) do
    own[name] = true
  end
  for _, other in ipairs(check.keys(OWN)) do
    for _, name in ipairs(OWN[other]) do
      if given[name] and not own[name] then
        check.fail("design: %s is an option of the method %q, and not of %q", name, other, method)
      end
    end
  end
end

---@param move any
---@return number[] metres along each axis
local function read_move(move)
  local reach = type(move) == "table" and move or { move or 0, move or 0, move or 0 }
  for axis = 1, 3 do
    if #reach ~= 3 or not (type(reach[axis]) == "number" and reach[axis] >= 0 and reach[axis] < math.huge) then
      check.fail "design: move must be metres of at least 0, or three such for x, y and z"
    end
  end
  return reach
end

--- The checked options over their defaults.
---@param given table?
---@return table
function options.read(given)
  local read = check.options("design", given, DEFAULTS)
  given = given or {}
  check_method(given, read.method)
  check.choose("design", "limit", read.limit, levels.MEASURES)
  for name, least in pairs(LEAST) do
    local value = read[name]
    if value and not (type(value) == "number" and value >= least and value < math.huge) then
      check.fail("design: %s must be a number of at least %d, got %s", name, least, tostring(value))
    end
  end
  for _, name in ipairs { "mu", "max_added", "crossover" } do
    check.positive("design", name, read[name] or 1)
  end
  for name, least in pairs { taps = 1, robust_points = 1, refine = 0, span = 1, steps = 0 } do
    check.count("design", name, read[name] or 1, least)
  end
  if read.regularizer and read.max_gain then
    check.fail "design: give a regularizer or max_gain, not both: the limit on the gain chooses the regularizer"
  elseif read.loss and (type(read.loss) ~= "function" or read.refine == 0) then
    check.fail "design: a loss must be a function, and needs `refine`, a number of steps"
  end
  read.max_gain, read.move = not read.regularizer and (read.max_gain or MAX_GAIN), read_move(read.move)
  if read.out and (given.cache == nil or given.cache == true) then
    read.cache = onda.fs.join(onda.fs.dirname(onda.fs.absolute(read.out)), "response-cache")
  end
  if read.cache and type(read.cache) ~= "string" then
    check.fail "design: cache must be the path of a folder, or false; true needs `out`, and puts it beside the run"
  end
  read.cache = read.cache and { folder = read.cache, bytes = read.cache_size * 1e6 } --[[@as any]]
  return read
end

--- What a run records of them.
---@param read table
---@return table
function options.settings(read)
  local fitted = read.fitted and read.fitted.run and read.fitted.run.folder
  local settings = { fitted = fitted and onda.fs.absolute(fitted) or read.fitted and true or nil }
  for _, name in ipairs(lists.join({ "method", "max_gain", "latency" }, OWN[read.method])) do
    settings[name] = name ~= "loss" and read[name] or nil
  end
  return settings
end

return options
