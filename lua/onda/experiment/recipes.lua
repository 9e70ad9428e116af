--- What the models share in opening their runs and in training.
---@private
local check = require "onda.check"
local onda = require "onda"

local recipes = {}

--- A run, or the run in a folder, which must be of the given kind.
---@param source Run|string
---@param kind string
---@return Run
function recipes.open(source, kind)
  local run = type(source) == "string" and onda.experiment.open(source) or source
  if type(run) ~= "table" or not run.weights then
    check.fail("expected a run or its folder, got %s", type(run))
  elseif run.kind ~= kind then
    check.fail("%s is a run of %s, not of %s", run.folder or "this", run.kind or "a script", kind)
  end
  return run
end

--- The schedule that a model's settings name: nil for "constant", and for "cosine" one that first warms up.
---@param optimizer Optimizer
---@param settings table with `schedule`, `epochs`, `batch_size` and perhaps `accumulate`
---@param items integer in an epoch
---@return Schedule?
function recipes.schedule(optimizer, settings, items)
  local steps = math.max(settings.epochs * math.ceil(items / (settings.batch_size * (settings.accumulate or 1))), 1)
  return settings.schedule == "cosine"
    and onda.optim.CosineAnnealingLR(optimizer, { T_max = steps, warmup = math.floor(steps / 50), every = "step" })
    or nil
end

return recipes
