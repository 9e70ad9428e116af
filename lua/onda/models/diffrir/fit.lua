--- Fitting a model to a room's training recordings.
---@package
local Scene = require "onda.models.diffrir.scene"
local capture = require "onda.models.diffrir.capture"
local check = require "onda.check"
local geometry = require "onda.models.diffrir.geometry"
local locate = require "onda.models.diffrir.locate"
local objective = require "onda.models.diffrir.objective"
local onda = require "onda"
local receivers = require "onda.models.diffrir.receivers"
local store = require "onda.models.diffrir.store"
local terminal = require "onda.internal.terminal"
local validate = require "onda.models.diffrir.validate"

local fit = {}

local SHORTEST, LONGEST_SECONDS = 4096, 2
local MOST_TOLERANCE = 10

local COMMON = {
  model = "physical", length = false, batch_size = 4, seed = 1, loss = false, transmission = false, axial = true,
  validation = 0, responses = false, data = false, splits = false, align = false,
}
local RUNNING = { out = false, overwrite = false, resume = false, quiet = false }

-- What each model trains with, beyond its own SETTINGS.
local RECIPES = {}

RECIPES.paper = {
  defaults = { epochs = 1000, hop1 = true, regularizer = "pink", music = {} },

  sample_loss = function(model, settings, custom)
    local loss = custom or function(a, b) return objective.paper(a, b, { hop1 = settings.hop1 }) end
    local music = {}
    check.choose("fit", "regularizer", settings.regularizer, { pink = true, music = true, none = true })
    if (settings.regularizer == "music") ~= (#settings.music > 0) then
      check.fail "fit: the regularizer \"music\" and a list of music files go together"
    end
    for i, path in ipairs(settings.music) do
      music[i] = onda.audio.read(path, { sample_rate = model.rate }):mean(1)
    end
    local excerpt = settings.regularizer ~= "none" and objective.excerpts(model.rate, music[1] and music)
    return function(item, epoch)
      local prediction = item.predict()
      local value = loss(prediction, item.target)
      if excerpt and epoch > settings.epochs / 2 then
        item.spectra = item.spectra or {}
        value = value + 0.2 * objective.heard(loss, prediction, item.target, excerpt(), item.spectra)
      end
      return value
    end
  end,
}

RECIPES.hybrid = {
  defaults = { epochs = 100 },

  sample_loss = function(model, _, custom, items)
    local energies = {}
    for i, item in ipairs(items) do
      energies[i] = item.response:norm():item()
    end
    local loss = custom or objective.hybrid(model.rate, onda.median(energies):item())
    return function(item)
      return loss(item.predict(), item.target) + model:prior() / #items
    end
  end,

  schedule = function(optimizer, epochs)
    return onda.optim.LambdaLR(optimizer, function(done) return 0.51 + 0.49 * math.cos(math.pi * done / epochs) end)
  end,
}

RECIPES.physical = {
  defaults = { epochs = 100, wall_tolerance = 1 }, sample_loss = RECIPES.hybrid.sample_loss,
  schedule = RECIPES.hybrid.schedule,
}

-- The recorded settings, and the options that only say how to run.
function fit.read_options(given)
  local asked = type(given) == "table" and given or {}
  -- A run that is resumed or repeated keeps its model, whatever is the default now.
  local earlier = require("onda.experiment.folder").earlier(asked.out, asked.resume, store.KIND)
  local name = asked.model or earlier and earlier.model or COMMON.model
  local recipe, defaults = check.choose("fit", "model", name, RECIPES), {}
  for _, part in ipairs { COMMON, RUNNING, recipe.defaults, Scene.model_class(name).SETTINGS } do
    for key, value in pairs(part) do
      defaults[key] = value
    end
  end
  local settings, options = check.options(("fit, with the %s model"):format(name), given, defaults), {}
  for _, key in ipairs { "out", "overwrite", "resume", "quiet", "loss", "responses" } do
    options[key], settings[key] = settings[key] or nil, nil
  end
  if options.loss and type(options.loss) ~= "function" then
    check.fail("fit: loss must be a function (prediction, target), got %s", type(options.loss))
  end
  settings.model = name
  if name == "physical" then -- kriging would put back what an ablation leaves out
    settings.kriging = settings.kriging and settings.directivity and settings.source_response and settings.residual
    if not (settings.wall_tolerance >= 0 and settings.wall_tolerance <= MOST_TOLERANCE) then
      check.fail("fit: wall_tolerance must be from 0 to %g m, got %g", MOST_TOLERANCE, settings.wall_tolerance)
    end
  end
  settings.loss = options.loss and "custom" or "standard"
  check.count("fit", "epochs", settings.epochs, 0)
  return settings, options, recipe
end

-- Moves `count` training points, spread evenly through the list, to the validation set.
local function hold_out(recorded, count)
  local total = #recorded.train
  if check.count("fit", "validation", count, 0) >= total then
    check.fail("fit: holding out %d of %d training measurements leaves none", count, total)
  end
  for k = count, 1, -1 do
    table.insert(recorded.valid, 1, table.remove(recorded.train, math.ceil((k - 0.5) * total / count)))
  end
end

local function warn(warnings)
  for _, warning in ipairs(warnings) do
    terminal.warn("%s", warning)
  end
end

local function tell(quiet, format, ...)
  if not quiet then
    io.stderr:write(format:format(...), "\n")
  end
end

local function find_source(recorded, settings, quiet)
  local room, unknown = recorded.room, {}
  for _, point in ipairs(recorded.train) do
    unknown[#unknown + 1] = not point.source and point or nil
  end
  if room.source or #unknown == 0 then
    return
  end
  local source, warnings, latency = locate(room, unknown)
  recorded.room, settings.latency = room:with { source = source }, latency
  tell(quiet, "Located the source at (%.2f, %.2f, %.2f).", unpack(source))
  if latency then
    validate.advance(recorded, function() return latency end)
    tell(quiet, "The recordings share a latency of %.2f ms, which is removed.", 1000 * latency / room.sample_rate)
  end
  warn(warnings)
end

local function place_walls(recorded, settings, quiet)
  local room, items, points = recorded.room, {}, { recorded.room.source }
  if not (room.box and settings.geometry and (settings.wall_tolerance or 0) > 0 and #recorded.train >= 4) then
    return
  end
  for _, split in ipairs { "train", "valid", "test" } do
    for _, point in ipairs(recorded[split]) do
      points[#points + 1] = point.position
      points[#points + 1] = point.source
      items[#items + 1] = split == "train" and geometry.item(room, point.source or room.source,
        receivers.position(point), receivers.timing(point, point.read())) or nil
    end
  end
  settings.placed = geometry.place(room, items, settings.wall_tolerance, points)
  if settings.placed then
    recorded.room = room:offset(settings.placed)
    local lower, upper = recorded.room:bounds()
    tell(quiet, "The echoes place the box from (%.2f, %.2f, %.2f) to (%.2f, %.2f, %.2f).", lower[1], lower[2], lower[3],
      unpack(upper))
  end
end

-- The aim that the source's pattern is fitted in: the room's, or else the first that a measurement states.
local function stated_aim(recorded)
  local aim = recorded.room.aim
  for _, point in ipairs(recorded.train) do
    aim = aim or point.aim
  end
  return aim
end

-- The distinct source positions of the training points.
local function list_sources(recorded)
  local sources, seen = {}, {}
  for _, point in ipairs(recorded.train) do
    local source = point.source or recorded.room.source
    local key = table.concat(source, " ")
    sources[#sources + 1], seen[key] = not seen[key] and source or nil, true
  end
  return sources
end

local function choose_length(recorded, length)
  local longest = 0
  for _, point in ipairs(recorded.train) do
    longest = math.max(longest, point.read():size(-1))
  end
  return check.count("fit", "length",
    length or math.max(math.min(longest, LONGEST_SECONDS * recorded.room.sample_rate), SHORTEST), SHORTEST)
end

-- An item has the recording as its `target`, and `predict`. Starting values come from its `response`, which is that of
-- an omnidirectional microphone or a stand-in for it, with the `paths` and the `view` there.
local function make_items(scene, points)
  local items, model = {}, scene.model
  for i, point in ipairs(points) do
    local item = { target = point.read():resize(model.length):contiguous() }
    local first = receivers.microphones(scene, point, item.target)[1]
    local turn = scene:environment "fit":turn(first.source)
    item.paths = scene:trace(first.capsule.position, point.source)
    item.response, item.is_omni = receivers.as_omni(first, item.paths)
    function item.prepare() item.view = scene:view(item.paths, turn) end
    function item.predict()
      local heard = receivers.is_plain(point) and model(item.view) or receivers.response(scene, point)
      return model.gain and heard * model:gain(i) or heard
    end
    item.prepare()
    items[i] = item
  end
  return items
end

--- Everything up to the training loop: the untrained scene, its items, and the loss of one item at an epoch.
function fit.prepare(room, given)
  local settings, options, recipe = fit.read_options(given)
  local recorded = capture.open(room,
    { responses = options.responses, data = settings.data, splits = settings.splits, align = settings.align })
  if #recorded.train == 0 then
    check.fail("%s: it has no training measurements to fit", recorded.room.name)
  end
  hold_out(recorded, settings.validation)
  find_source(recorded, settings, options.quiet)
  settings.length = choose_length(recorded, settings.length)
  warn(validate.recordings(recorded, settings.length))
  place_walls(recorded, settings, options.quiet)
  settings.sources, settings.microphones, settings.aim = list_sources(recorded), #recorded.train, stated_aim(recorded)
  settings.data = settings.data and onda.fs.absolute(settings.data)
  settings.splits = settings.data and onda.fs.absolute(recorded.inputs[1])

  local scene = Scene.new(recorded.room, settings)
  local model, items = scene.model, make_items(scene, recorded.train)
  function scene.recordings() return recorded end
  if model.start_from then
    onda.no_grad(model.start_from, model, scene.room, items)
    for _, item in ipairs(items) do
      item.prepare()
    end
  end
  scene:requires_grad().model:train()
  return scene, items, recipe.sample_loss(model, settings, options.loss, items), options, recipe
end

function fit.run(room, given)
  local scene, items, sample_loss, options, recipe = fit.prepare(room, given)
  local settings, model, recorded = scene.settings, scene.model, scene.recordings()
  local held_out = { unpack(recorded.valid, 1, settings.validation) }
  local optimizer = onda.optim.Adam(model:groups())
  local run = onda.experiment.train {
    kind = store.KIND,
    settings = settings,
    inputs = recorded.inputs,
    model = model,
    optimizer = optimizer,
    schedule = recipe.schedule and recipe.schedule(optimizer, math.max(settings.epochs, 1)),
    data = items,
    loss = function(item, context) return sample_loss(item, context.epoch) end,
    validate = held_out[1] and function()
      local total = 0
      scene:krige()
      for _, point in ipairs(held_out) do
        total = total + onda.metrics.mag(receivers.response(scene, point), point.read():resize(model.length))
      end
      scene.residual = nil
      return { loss = total / #held_out }
    end,
    epochs = settings.epochs,
    batch_size = settings.batch_size,
    reduction = "sum",
    seed = settings.seed,
    out = options.out,
    overwrite = options.overwrite,
    resume = options.resume,
    quiet = options.quiet,
    prepare = function(run) store.write_room(run, scene) end,
  }
  scene.run, scene.loss = run, options.loss
  scene:requires_grad(false):krige()
  if run.folder then
    onda.parallel.once(store.write_residual, run, scene)
  end
  return scene
end

--- A quiet fit with a scene's settings to some of its training points.
function fit.again(scene, points)
  local recipe, options = RECIPES[scene.settings.model], { responses = {}, loss = scene.loss, quiet = true }
  if not recipe then
    check.fail "evaluate: an imported model cannot be fitted again, so it cannot be cross-validated"
  elseif scene.settings.loss == "custom" and not scene.loss then
    check.fail("evaluate: cross-validating needs the loss of your own that this run was fitted with: call evaluate "
      .. "on the scene that `fit` returns")
  end
  for _, part in ipairs { recipe.defaults, Scene.model_class(scene.settings.model).SETTINGS,
    { model = true, length = true, batch_size = true, seed = true, transmission = true, axial = true } } do
    for key in pairs(part) do
      options[key] = scene.settings[key]
    end
  end
  local measurements = {}
  for i, point in ipairs(points) do
    measurements[i], options.responses[i] = receivers.describe(point), point.read()
  end
  return fit.run(scene.room:with { measurements = measurements }, options)
end

return fit
