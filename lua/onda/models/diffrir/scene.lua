--- A fitted room: its geometry, its model, and what can be heard in it.
local Fitted = require "onda.models.diffrir.environment"
local Residual = require "onda.models.diffrir.residual"
local barrier = require "onda.internal.barrier"
local chance = require "onda.internal.chance"
local check = require "onda.check"
local onda = require "onda"
local receivers = require "onda.models.diffrir.receivers"
local specular = require "onda.models.diffrir.specular"

local spatial = onda.spatial

--- A fitted room, from `diffrir.fit`, `diffrir.open` or `diffrir.import`. Its model is frozen until
--- `Scene:requires_grad` is called.
---@class Scene
---@field room Room
---@field model table
---@field settings table
---@field run Run? the fit or the folder that it came from
---@field rotation Tensor|number[][]|nil how edits have turned the source
---@field late_change table? how edits have changed the late sound
---@field residual table? what the model leaves unexplained in the recordings, for the default model
local Scene = {}
Scene.__index = Scene

local MODELS = { physical = true, hybrid = true, paper = true, released = true }

---@package
function Scene.model_class(name)
  check.choose("diffrir", "model", name, MODELS)
  return require("onda.models.diffrir." .. name)
end

---@package
function Scene.new(room, settings, weights)
  local model = chance.with_seed(settings.seed or 1, Scene.model_class(settings.model), room, settings)
  if weights then
    model:load_state_dict(weights)
  end
  model:eval()
  local scene = { room = room, model = model, settings = settings, rotation = settings.rotation or nil,
    late_change = settings.late_change or nil }
  return setmetatable(scene, Scene):requires_grad(false)
end

--- Lets gradients reach the model's parameters from everything that the scene renders, or stops them again.
---@param required? boolean true by default
---@return Scene self
---@usage local scene = onda.models.diffrir.example():requires_grad()
--- scene:response { 3, 2, 1.5 }:square():sum():backward()
--- return scene.model.walls.grad.shape
function Scene:requires_grad(required)
  required = required == nil or check.flag("requires_grad", "required", required)
  for _, parameter in ipairs(self.model:parameters()) do
    parameter:requires_grad(required)
  end
  return self
end

-- Interpolates what the model leaves unexplained in the training recordings, where the settings ask for that.
---@package
function Scene:krige()
  self.residual = nil
  local recorded, microphones = self.settings.kriging and self.recordings and self.recordings(), {}
  for _, point in ipairs(recorded and recorded.train or {}) do
    for _, one in ipairs(receivers.microphones(self, point, point.read():resize(self.model.length))) do
      microphones[#microphones + 1] = one
    end
  end
  self.residual = recorded and onda.no_grad(Residual.learn, self:environment "fit", microphones) or nil
  return self
end

-- Directions in the room, as the source sees them from the way that it was turned.
local function in_source_frame(scene, directions, turn)
  turn = turn or scene.rotation
  return turn and directions:matmul(turn) or directions
end

--- Where the source stands: the room's position, or else that of the first training measurement.
---@return number[] position
---@usage onda.models.diffrir.example():source()
function Scene:source()
  return self.room.source or self.settings.sources[1]
end

-- The paths to one listener or a list of them.
---@package
function Scene:trace(listeners, source)
  local options = { source = source or not self.room.source and self:source(),
    transmission = self.settings.transmission }
  if self.settings.axial == false then
    options.axial = false
  end
  local paths = self.room:trace(listeners, options)
  for _, one in ipairs(options.transmission and (paths.count and { paths } or paths) or {}) do
    self.room:check_inside(one.listener, "listener")
  end
  return paths
end

---@package
function Scene:view(paths, turn)
  return self.model:prepare(paths, in_source_frame(self, paths.exit, turn))
end

--- The scene as `onda.render` takes it.
---@package
function Scene:environment(caller, options)
  return Fitted.new(caller, self, options)
end

local RENDERING = { source = false, pattern = false, aim = false, facing = false, binaural = false, hrtf = false,
  ambisonic = false, encoder = false }

-- The encoder that rendering options ask for, or nil for plain mono.
---@package
function Scene:encoder(options)
  if options.ambisonic and (options.binaural or options.hrtf) then
    check.fail "choose binaural or ambisonic, not both"
  elseif options.encoder and (options.ambisonic or options.hrtf or options.binaural) then
    check.fail "an encoder takes the place of binaural, hrtf and ambisonic: give one of them"
  elseif options.encoder then
    return options.encoder
  elseif options.ambisonic then
    return spatial.ambisonic(options.ambisonic)
  elseif not options.binaural and not options.hrtf then
    return nil
  end
  local key = options.hrtf or ""
  self.ears = self.ears or {}
  self.ears[key] = self.ears[key] or spatial.binaural(
    type(key) == "table" and key or onda.hrtf.load(options.hrtf or nil, { sample_rate = self.room.sample_rate }))
  return self.ears[key]
end

-- The source and the receiver of `onda.render` that rendering options describe.
local function ends_of(scene, caller, listener, options)
  if type(listener) == "table" and type(listener[1]) == "table" or onda.is_tensor(listener) and listener:dim() > 1 then
    check.fail("%s: expected one position {x, y, z}, got several", caller)
  end
  options = check.options(caller, options, RENDERING)
  return { position = options.source, pattern = options.pattern, aim = options.aim },
    { position = listener, aim = options.facing, encoder = scene:encoder(options) or false }
end

--- The room impulse response (RIR) at a position: mono, binaural (a BRIR) or ambisonic. Gradients reach the positions,
--- the aims and a pattern, and after `requires_grad` the model, as docs/rendering.md describes.
---@param listener number[]|Tensor {x, y, z}
---@param options? table `binaural = true`, or `hrtf` (a SOFA file or a loaded set), or `ambisonic` (an order), or an
--- `encoder` from `onda.spatial`; `facing` ({1, 0, 0}); `source`, in place of the room's; `aim`, for the main lobe of
--- the fitted loudspeaker; and `pattern`, which replaces that loudspeaker by a source with a gain of 1 at 1 m
---@return Tensor [samples] for mono, else [channels, samples]
---@usage onda.models.diffrir.example():response({ 3, 2, 1.5 }, { binaural = true }).shape
function Scene:response(listener, options)
  local source, receiver = ends_of(self, "response", listener, options)
  return (onda.render.response(self, source, receiver))
end

--- The energy of that response in each octave from 125 Hz to 16 kHz and each 2 ms, as `Room:echogram` gives it.
---@param listener number[]|Tensor
---@param options? table as for `response`, and `bin_width` in seconds
---@return Tensor [8, bins] for mono, else [channels, 8, bins]
---@usage onda.models.diffrir.example():echogram { 3, 2, 1.5 }:sum(-1)
function Scene:echogram(listener, options)
  local own, others = check.split_options("echogram", options, { bin_width = 0.002 })
  local source, receiver = ends_of(self, "echogram", listener, others)
  return (onda.render.echogram(self, source, receiver, own))
end

--- Dry sound as it is heard at a position, with its whole tail.
---@param dry Tensor [samples], at the room's sample rate
---@param listener number[]|Tensor
---@param options? table as for `response`
---@return Tensor [samples] for mono, else [channels, samples]
---@usage onda.models.diffrir.example():render(onda.randn(4800), { 3, 2, 1.5 }).shape
function Scene:render(dry, listener, options)
  if check.tensor("render", "dry", dry):dim() ~= 1 then
    check.fail("render: the dry sound must be [samples], but has shape %s", check.shape(dry))
  end
  return onda.signal.fftconvolve(dry, self:response(listener, options))
end

--- Dry sound as a moving listener hears it. `onda.render.play` also moves sources.
---@param dry Tensor [samples], at the room's sample rate
---@param route { time: number, position: number[], facing: number[]? }[] joined by straight lines; where `facing` is
--- left out, the listener looks the way they go
---@param options? table those of `response`; `binaural` is true unless another output is chosen
---@return Tensor [channels, samples]
---@usage local route = { { time = 0, position = { 3, 1, 1.5 } }, { time = 1, position = { 3, 2, 1.5 } } }
--- return onda.models.diffrir.example():walk(onda.randn(48000), route).shape
function Scene:walk(dry, route, options)
  local given, others = check.split_options("walk", options, { binaural = true })
  others.binaural = given.binaural and not (others.ambisonic or others.encoder) or (options or {}).binaural
  local source, receiver = ends_of(self, "walk", nil, others)
  source.sound, receiver.route = check.tensor("walk", "dry", dry), route or {}
  receiver.encoder = receiver.encoder or spatial.mono()
  return (onda.render.play(self, source, receiver, nil, "walk"))
end

--- What the room does to an even source with a gain of 1 at 1 m, in place of the loudspeaker that it was fitted with.
---@param source number[]
---@param listener number[]
---@param with_late? boolean
---@return { paths: Paths, arrivals: table, late: Tensor? } the paths, their filters and delays as for
--- `onda.spatial.encode`, and the sound without direction [samples]
---@usage onda.models.diffrir.example():echoes({ 1, 1, 1 }, { 3, 2, 1.5 }, true).late.shape
function Scene:echoes(source, listener, with_late)
  local environment, ends = self:environment "echoes", require "onda.render.ends"
  local even = ends.sources("echoes", environment, { position = source, pattern = "omni" })[1]
  local _, positions = ends.capsules((ends.receivers("echoes", environment.rate, { position = listener })))
  local found = environment:propagate(even, positions)[1]
  return { paths = found.paths, arrivals = { log_spectra = found.even.log_spectra, delays = found.even.delays,
    window = found.even.window, fractions = found.even.fractions },
    late = with_late and environment:late(even, found) or nil }
end

--- The share of pressure that each surface reflects, in the octaves from 32 Hz to 16 kHz.
---@return table<string, number[]> by surface name, number[] hertz
---@usage onda.models.diffrir.example():reflection().floor
function Scene:reflection()
  local by_name = {}
  for i, row in ipairs(self.model.walls:sigmoid():sqrt():tolist()) do
    by_name[self.room.surfaces[i].name] = row
  end
  return barrier.raise("reflection", by_name, self.model.walls), { unpack(specular.BANDS) }
end

--- How far the fit moved each surface along its normal, in metres. A box's normals point into it.
---@return table<string, number> by surface name
---@usage onda.models.diffrir.example():offsets()
function Scene:offsets()
  local by_name = {}
  for i, surface in ipairs(self.room.surfaces) do
    by_name[surface.name] = (self.model.offsets and self.model.offsets[i]:item() or 0)
      + ((self.settings.placed or {})[surface.name] or 0)
  end
  return barrier.raise("offsets", by_name, self.model.offsets)
end

--- The source's gain in decibels, in the octaves from 32 Hz to 16 kHz. Only its differences have a meaning.
---@param directions Tensor [N, 3], in the room
---@return Tensor [N, 10]
---@usage onda.models.diffrir.example():directivity(onda.eye(3))
function Scene:directivity(directions)
  directions = require("onda.internal.values").tensor(directions)
  local units = in_source_frame(self, directions / directions:norm { dim = -1, keepdim = true })
  return self.model:radiation(units) * (20 / math.log(10))
end

--- A changed copy, without refitting. Changes to the surfaces also change the level and the decay of the late sound.
--- Any number may be a tensor that requires a gradient.
---@param changes table any of: `source` (a new position); `rotate` (radians about +z, or {angle, axis}); `add` (a list
--- of {name, vertices}); `move` ({name = {dx, dy, dz}}); `remove` (a list of names); and `materials` ({name = what}),
--- where `what` is another surface's name, {scene, name} for one of another scene, or a reflection coefficient
---@return Scene
---@usage local panel = { name = "panel", vertices = { { 2, 1, 0 }, { 2, 3, 0 }, { 2, 3, 2 }, { 2, 1, 2 } } }
--- return onda.models.diffrir.example():edit { rotate = math.pi / 2, add = { panel }, materials = { panel = "floor" } }
function Scene:edit(changes)
  local room, settings, weights, live = require "onda.models.diffrir.edit"(self, changes)
  local scene = Scene.new(room, settings, weights)
  for name, parameter in pairs(scene.model:named_parameters()) do
    parameter:copy_(weights[name]) -- again, so that gradients pass
  end
  scene.rotation, scene.late_change, scene.residual = live.rotation, live.late_change, self.residual
  return scene
end

--- Scores the model on the test recordings, beside baselines that learn nothing. A fit with no test recordings is
--- cross-validated.
---@param options? table `room`, `responses`, `data` and `splits` for other recordings than the fit's own; `split`
--- ("test", "valid" or "train"); and `folds`, to cross-validate on the training recordings in any case
---@return table scores by method, then by key: see docs/rooms.md
---@return integer count of the positions
---@return integer? folds where it cross-validated
---@usage onda.models.diffrir.example():evaluate().model.mag
function Scene:evaluate(options)
  return require("onda.models.diffrir.evaluate").scene(self, options)
end

--- The level of the response over a horizontal grid, in decibels. Places outside the room are NaN.
---@param options? { height: number, spacing: number, band: number? } 1 m above the floor, every 0.2 m, and broadband
--- unless `band` gives the centre of an octave
---@return Tensor levels [y, x], table extent `x_range` and `y_range`
---@usage onda.models.diffrir.example():heatmap { spacing = 2, band = 1000 }
function Scene:heatmap(options)
  local levels, extent = onda.no_grad(require("onda.models.diffrir.pictures").levels, self, options)
  return require("onda.internal.barrier").raise("heatmap", levels, self.model, self.room.live), extent
end

--- How unsure the default model is over a horizontal grid, and where to measure next. The values are the expected error
--- of an octave's level in the direct sound and the early reflections, in decibels. Places outside the room are NaN.
---@param options? { height: number, spacing: number, count: integer } by default the median height of the training
--- positions, every 0.2 m, and 3 positions
---@return Tensor errors [y, x]
---@return table extent `x_range` and `y_range`
---@return number[][] positions the most useful first
---@usage local example = onda.models.diffrir.example()
--- local responses = onda.models.diffrir.simulate(example.room, { length = 4096, max_order = 3 })
--- local scene = onda.models.diffrir.fit(example.room, { responses = responses, epochs = 1, quiet = true })
--- return select(3, scene:uncertainty { spacing = 0.5 })
function Scene:uncertainty(options)
  local errors, extent, positions = onda.no_grad(require("onda.models.diffrir.pictures").errors, self, options)
  return barrier.raise("uncertainty", errors, self.model, self.room.live), extent, positions
end

--- Stores in the scene's run what a report shows: scores, a level map, directivity, reflection curves, and a measured
--- response beside the model's.
---@return Run
---@usage onda.experiment.report(onda.models.diffrir.example():illustrate(), "report.html")
function Scene:illustrate()
  self.run = self.run or require("onda.models.diffrir.store").save(self)
  local recorded = self.recordings and self.recordings()
  if recorded and recorded.test[1] then
    self:evaluate()
  end
  onda.no_grad(require("onda.models.diffrir.pictures").illustrate, self, recorded)
  return self.run
end

--- Writes the scene as a run folder.
---@param out string
---@param options? { overwrite: boolean }
---@return Scene self
---@usage onda.models.diffrir.example():save "example-run"
function Scene:save(out, options)
  options = check.options("save", options, { overwrite = false })
  self.run = require("onda.models.diffrir.store").save(self, out, options.overwrite)
  return self
end

function Scene:__tostring()
  return ("Scene: %s model, %d samples%s\n%s"):format(self.settings.model, self.model.length,
    self.run and self.run.folder and ", in " .. self.run.folder or "", tostring(self.room))
end

return Scene
