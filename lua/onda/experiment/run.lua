--- A run: its record, history, weights, scores, pictures and sounds.
local check = require "onda.check"
local checkpoint = require "onda.experiment.checkpoint"
local fs = require "onda.fs"
local json = require "onda.json"
local onda = require "onda"
local parallel = require "onda.parallel"

---@class Run
---@field folder string? nil for a run that lives only in memory
---@field kind string?
---@field settings table
---@field history table[] for each epoch: `epoch`, `step`, `loss`, `lr`, the loss's further figures, and `validation`
---@field record table all of run.json
local Run = {}
Run.__index = Run

--- `kept` has the weights, and `attached` the files, that this process made.
---@package
function Run.new(folder, record, history)
  return setmetatable({
    folder = folder or nil, record = record, kind = record.kind, settings = record.settings or {}, history = history,
    kept = {}, attached = {},
  }, Run)
end

--- The path of a file in the run's folder.
---@param name string
---@return string
---@usage onda.experiment.create({ out = "run" }):path "notes.txt"
function Run:path(name)
  return fs.join(self.folder or check.fail "path: this run has no folder: give it one with `out`", name)
end

--- The model's weights, for `load_state_dict`. Without validation, the best are the latest.
---@param which? "latest"|"best" "latest" by default
---@return table<string, Tensor>
---@usage onda.experiment.create({ out = "run", model = onda.nn.Linear(3, 2) }):weights "latest"
function Run:weights(which)
  local best = check.choose("weights", "checkpoint", which or "latest", { latest = false, best = true })
  if not self.kept.latest then
    return checkpoint.read_weights(self.folder, best)
  end
  local copies = {}
  for name, x in pairs(best and self.kept.best or self.kept.latest) do
    copies[name] = x:clone()
  end
  return copies
end

-- Only the first rank writes. The others, and a run with no folder, keep the bytes in memory.
local function attach(self, name, bytes)
  if self.folder and parallel.rank() == 1 then
    fs.make_folder(fs.dirname(self:path(name)))
    fs.write(self:path(name), bytes)
  else
    self.attached[name] = bytes
  end
end

local function fetch(self, name)
  return self.attached[name] or self.folder and fs.exists(self:path(name)) and fs.read(self:path(name)) or nil
end

--- Stores scores, in place of any earlier ones.
---@param scores table numbers by name, in nested tables
---@usage onda.experiment.create({ out = "run" }):save_scores { model = { mag = 0.86 }, nearest = { mag = 0.91 } }
function Run:save_scores(scores)
  if type(scores) ~= "table" then
    check.fail("save_scores: expected a table, got %s", type(scores))
  end
  attach(self, "scores.json", json.encode(scores, { indent = true }) .. "\n")
end

--- The stored scores, if any.
---@return table?
---@usage onda.experiment.create({ out = "run" }):scores()
function Run:scores()
  local text = fetch(self, "scores.json")
  return text and json.decode(text, fs.join(self.folder or "", "scores.json"))
end

-- Any name makes one file inside the run.
local function file_name(caller, name)
  if type(name) ~= "string" or name == "" then
    check.fail("%s: the name must be a string that is not empty, got %s", caller, type(name))
  end
  local function escape(character) return ("%%%02X"):format(character:byte()) end
  return (name:gsub("[%c/\\%%]", escape):gsub("^%.", escape))
end

--- Stores a picture for the report.
---@param name string
---@param figure Figure
---@usage onda.experiment.create({ out = "run" }):add_picture("decay", onda.plot.curves { y = { 0, -20, -40 } })
function Run:add_picture(name, figure)
  if type(figure) ~= "table" or not figure.png then
    check.fail("add_picture: expected a figure from onda.plot, got %s", type(figure))
  end
  attach(self, "pictures/" .. file_name("add_picture", name) .. ".png", figure:png())
end

--- Stores a sound for the report.
---@param name string
---@param x Tensor [samples] or [channels, samples]
---@param rate integer
---@usage onda.experiment.create({ out = "run" }):add_audio("noise", onda.randn(4800) / 10, 48000)
function Run:add_audio(name, x, rate)
  name = "audio/" .. file_name("add_audio", name) .. ".wav"
  local scratch = os.tmpname()
  local ok, problem = pcall(onda.audio.write, scratch, x, rate)
  local bytes = ok and fs.read(scratch)
  fs.remove(scratch)
  attach(self, name, bytes or error((problem:gsub(scratch:gsub("%p", "%%%0"), { [scratch] = name })), 0))
end

--- The bytes of each of the run's "pictures" or "audio", by name.
---@package
function Run:attachments(kind, extension)
  local names, found = check.keys(self.attached), {}
  for _, name in ipairs(self.folder and fs.is_folder(self:path(kind)) and fs.list(self:path(kind)) or {}) do
    names[#names + 1] = kind .. "/" .. name
  end
  for _, path in ipairs(names) do
    local name = path:match("^" .. kind .. "/(.+)%." .. extension .. "$")
    if name then
      found[name:gsub("%%(%x%x)", function(code) return string.char(tonumber(code, 16)) end)] = fetch(self, path)
    end
  end
  return found
end

function Run:__tostring()
  local last, training = self.history[#self.history], self.record.training
  local state = training and ("%d of %d epochs"):format(#self.history, training.epochs) or "not trained here"
  return ("Run %s%s: %s%s"):format(self.folder or "in memory", self.kind and " (" .. self.kind .. ")" or "", state,
    last and type(last.loss) == "number" and (", loss %.5g"):format(last.loss) or "")
end

return Run
