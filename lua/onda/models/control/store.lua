--- A design as a run folder that stands alone: its setup, filters and responses.
---@private
local check = require "onda.check"
local onda = require "onda"
local setups = require "onda.models.control.setup"

local store = {}

local FORMAT, KIND = "1", "control"
local SETUP, FILTERS, RESPONSES = "setup.json", "filters.safetensors", "responses.safetensors"

-- Takes the folder before any long work. Every file that the setup names is an input.
function store.begin(setup, settings, options)
  local inputs, seen = {}, {}
  local function add(path)
    inputs[#inputs + 1], seen[path or ""] = path and not seen[path] and path or nil, true
  end
  add(setup.path)
  add(setup.room and setup.room.path)
  add(settings.fitted)
  for _, zone in ipairs(setup.zones) do
    for _, path in ipairs(zone.measured or {}) do
      add(path)
    end
  end
  return onda.experiment.create { out = options.out, overwrite = options.overwrite, kind = KIND, settings = settings,
    inputs = inputs }
end

-- The filters come last, so a folder that has them is whole.
function store.save(design, run)
  local tensors = {}
  for i, sets in ipairs(design:zones()) do
    for kind, set in pairs(sets) do
      for _, key in ipairs { "responses", "wanted" } do
        tensors[("%d.%s.%s"):format(i, kind, key)] = set[key]
      end
    end
  end
  onda.json.write(run:path(SETUP), setups.describe(design:setup()))
  onda.save(run:path(RESPONSES), tensors, { metadata = { onda_format = FORMAT } })
  onda.save(run:path(FILTERS), { filters = design.filters }, { metadata = { onda_format = FORMAT,
    design = onda.json.encode { sample_rate = design.sample_rate, latency_samples = design.latency_samples,
      regularizer = design.regularizer, refined = design.refined } } })
end

local function load(run, name)
  local path = run:path(name)
  if not onda.fs.exists(path) then
    check.fail("%s has no %s: its design did not finish, or the file was removed", run.folder, name)
  end
  local tensors, metadata = onda.load(path)
  local format = (metadata or {}).onda_format
  if format ~= FORMAT then
    check.fail("%s has format %s, and this Onda reads %s: upgrade it", path, tostring(format), FORMAT)
  end
  return function(key)
    return tensors[key] or metadata[key] or check.fail("%s is damaged: it has no %q", path, key)
  end
end

-- The fields of the design in a folder, with its `run`.
function store.open(folder)
  local run = onda.experiment.open(folder)
  if run.kind ~= KIND then
    check.fail("%s is not a control design, but a run of kind %q", folder, run.kind or "")
  end
  local stored = load(run, FILTERS)
  local fields = onda.json.decode(stored "design", run:path(FILTERS))
  fields.filters, fields.run = stored "filters", run
  return fields
end

function store.setup(run, fitted)
  return setups.read(run:path(SETUP), fitted)
end

function store.zones(run, setup)
  local stored, zones = load(run, RESPONSES), {}
  for i, zone in ipairs(setup.zones) do
    zones[i] = {}
    for _, kind in ipairs { "monitors", "between" } do
      local prefix = ("%d.%s."):format(i, kind)
      zones[i][kind] = zone[kind][1]
        and { points = zone[kind], responses = stored(prefix .. "responses"), wanted = stored(prefix .. "wanted") }
    end
  end
  return zones
end

return store
