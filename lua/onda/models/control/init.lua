--- Sound field control (Tang, Morales and Manocha, ACM Multimedia 2018): filters that make loudspeakers turn what a
--- zone hears of a source into what it should hear. docs/control.md is the guide.
local Design = require "onda.models.control.design"
local check = require "onda.check"
local onda = require "onda"
local responses = require "onda.models.control.responses"
local setups = require "onda.models.control.setup"
local solver = require "onda.models.control.solver"
local store = require "onda.models.control.store"

local control = {}

local MAX_GAIN = 20 -- decibels

local function read_options(given)
  local options = check.options("design", given, { target = false, regularizer = false, max_gain = false, taps = false,
    latency = false, robust = 0, robust_points = 6, refine = 0, loss = false, lr = 0.03, fitted = false, out = false,
    overwrite = false, cache = false, quiet = false })
  for name, least in pairs { regularizer = 0, max_gain = -200, latency = 0, robust = 0, lr = 0 } do
    local value = options[name]
    if value and not (type(value) == "number" and value >= least and value < math.huge) then
      check.fail("design: %s must be a number of at least %d, got %s", name, least, tostring(value))
    end
  end
  check.count("design", "taps", options.taps or 1)
  check.count("design", "robust_points", options.robust_points)
  check.count("design", "refine", options.refine, 0)
  if options.regularizer and options.max_gain then
    check.fail "design: give a regularizer or max_gain, not both: the limit on the gain chooses the regularizer"
  elseif options.loss and (type(options.loss) ~= "function" or options.refine == 0) then
    check.fail "design: a loss must be a function, and needs `refine`, a number of steps"
  end
  options.max_gain = not options.regularizer and (options.max_gain or MAX_GAIN)
  if options.out and (given.cache == nil or given.cache == true) then
    options.cache = onda.fs.join(onda.fs.dirname(onda.fs.absolute(options.out)), "response-cache")
  end
  return options
end

-- What the run records of the options.
local function settings_of(options)
  local fitted = options.fitted and options.fitted.run and options.fitted.run.folder
  local settings = { fitted = fitted and onda.fs.absolute(fitted) or options.fitted and true or nil }
  for _, name in ipairs { "regularizer", "max_gain", "taps", "latency", "robust", "robust_points", "refine", "lr" } do
    settings[name] = options[name] or nil
  end
  return settings
end

-- The sets of points that the filters must satisfy. A robust design shares each monitor's weight with points that lie
-- at even steps of distance from it.
local function equations(setup, zones, options)
  local sets, distances = {}, {}
  for i = 1, options.robust > 0 and options.robust_points or 0 do
    distances[i] = options.robust * i / options.robust_points
  end
  for i, zone in ipairs(setup.zones) do
    local function add(set)
      sets[#sets + 1] = { responses = set.responses, wanted = set.wanted, zone = zone.name,
        weight = zone.weight / (1 + #distances) }
    end
    add(zones[i].monitors)
    if distances[1] then
      local points = responses.displaced(zone, distances, 1)
      for _, point in ipairs(points) do
        setup.room:check_inside(point, ("zone %q: a monitor, moved for robustness"):format(zone.name))
      end
      add(responses.set(setup, zone, points,
        responses.at(setup, points, { cache = options.cache, quiet = options.quiet, label = "robustness" })))
    end
  end
  return sets
end

local function solve(setup, sets, options)
  local samples = 0
  for _, set in ipairs(sets) do
    samples = math.max(samples, set.responses:size(3))
  end
  local latency = options.latency and math.floor(options.latency * setup.sample_rate + 0.5)
  local taps = options.taps or samples + math.max(latency or 0, samples)
  if latency and latency >= taps then
    check.fail("design: a latency of %g s is %d samples, but the filters have only %d taps", options.latency, latency,
      taps)
  end
  local system = solver.new(#setup.loudspeakers, taps, samples)
  for _, set in ipairs(sets) do
    solver.add(system, set, set.weight)
  end
  return solver.solve(system, { sample_rate = setup.sample_rate, regularizer = options.regularizer,
    max_gain = options.max_gain, latency = latency })
end

--- Designs the filters for a setup.
---@param setup string|table a setup file, or a table with its keys, whose `room` may be a room and targets functions
---@param options? table `target`, in place of the first zone's; `regularizer` or `max_gain` (20 dB); `taps`; `latency`
--- in seconds; `robust`, a radius in metres, with `robust_points` (6); `refine`, a number of steps, with `loss` and
--- `lr`; `fitted`, a fitted room in place of the setup's; `out` (a run folder), `overwrite`, `cache` and `quiet`
---@return Design
---@usage return onda.models.control.design({
---   room = { box = { 5, 4, 3 }, source = { 1, 1, 1.5 }, sample_rate = 8000, materials = { default = "curtain" } },
---   simulation = { rays = 200 }, loudspeakers = { { 3, 1, 2 }, { 4.5, 2, 1 }, { 3, 3.5, 2 } },
---   zones = { { center = { 3.5, 2.5, 1.2 }, size = { 0.2, 0.2, 0 }, monitors = 2, target = "silence" } },
--- }, { max_gain = 6, quiet = true })
function control.design(setup, options)
  options = read_options(options)
  setup = setups.read(setup, options.fitted)
  setup.zones[1].target = options.target and setups.target(options.target, "design: target") or setup.zones[1].target
  if options.robust > 0 and not setup.room then
    check.fail "design: robust needs a room: with measured responses, list neighbouring microphones as monitors"
  elseif options.out then
    store.check_folder(options.out, options.overwrite)
  end
  local zones = responses.of_zones(setup, options)
  local sets = equations(setup, zones, options)
  local fields = solve(setup, sets, options)
  if options.refine > 0 then
    fields.filters, fields.refined = require "onda.models.control.refine"(fields, sets, options)
  end
  fields.notes = setup.notes
  local design = Design.new(fields, { setup = setup, zones = zones, fitted = options.fitted })
  design.run = options.out and store.save(design, settings_of(options), options) or nil
  return design
end

--- Opens a design's run folder.
---@param folder string
---@param options? { fitted: Scene } the fitted room that it was designed in, which only maps and `falloff` need
---@return Design
---@usage onda.models.control.example { out = "saved-design" }
--- return onda.models.control.open "saved-design"
function control.open(folder, options)
  return Design.new(store.open(folder), check.options("open", options, { fitted = false }))
end

--- A small design to try things on: four loudspeakers clear the speech at two points of a simulated room.
---@param options? table as for `design`
---@return Design
---@usage onda.models.control.example()
function control.example(options)
  return control.design({
    room = { box = { 6, 4, 3 }, source = { 1, 1.2, 1.5 }, sample_rate = 24000, max_order = 2,
      materials = { default = { absorption = 0.3, scattering = 0.4 } } },
    simulation = { rays = 300, length = 8000 },
    loudspeakers = { { 3.4, 1.4, 1.9 }, { 5.3, 1.6, 0.8 }, { 3.5, 3.4, 0.9 }, { 5.2, 3.3, 2.1 } },
    zones = { { center = { 4.4, 2.4, 1.3 }, size = { 0.3, 0.3, 0 }, monitors = 2 } },
  }, options or { quiet = true })
end

return control
