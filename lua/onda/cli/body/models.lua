--- The models that `onda body` can train and open.
local onda = require "onda"

local models = { NAMES = { "bodies", "primitives" } }

--- The module of the model in a run or a checkpoint, and its network.
function models.open(path)
  local model = onda.fs.is_folder(path) and onda.experiment.open(path).kind == "primitives" and onda.models.primitives
    or onda.models.bodies
  return model, model.load(path)
end

return models
