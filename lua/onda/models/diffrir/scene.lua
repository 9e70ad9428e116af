--- A fitted room: its geometry, its model, and what can be heard in it.
local chance = require "onda.chance"
local check = require "onda.check"
local onda = require "onda"
local specular = require "onda.models.diffrir.specular"

local signal, spatial = onda.signal, onda.spatial

--- A fitted room, from `diffrir.fit`, `diffrir.open` or `diffrir.import`.
---@class Scene
---@field room Room
---@field model table
---@field settings table
---@field run Run? the fit or the folder that it came from
local Scene = {}
Scene.__index = Scene

local MODELS = { hybrid = true, paper = true, released = true }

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
  return setmetatable({ room = room, model = model, settings = settings }, Scene)
end

-- Directions in the room, as the source sees them from the way that it was turned.
local function in_source_frame(scene, directions)
  return scene.settings.rotation and directions:matmul(scene.settings.rotation) or directions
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
  local options = { source = source or self:source(), transmission = self.settings.transmission }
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
function Scene:view(paths)
  return self.model:prepare(paths, in_source_frame(self, paths.exit))
end

local RENDERING = { source = false, facing = { 1, 0, 0 }, binaural = false, hrtf = false, ambisonic = false }

-- The encoder that rendering options ask for, or nil for plain mono.
---@package
function Scene:encoder(options)
  if options.ambisonic and (options.binaural or options.hrtf) then
    check.fail "choose binaural or ambisonic, not both"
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

local function respond(scene, listener, options)
  local paths, encoder = scene:trace(listener, options.source or nil), scene:encoder(options)
  local model, view = scene.model, scene:view(paths)
  if not encoder then
    return model(view)
  end
  local colour, heard_from = model:colour(), paths.arrival:matmul(onda.spherical.frame(options.facing):t())
  local summed = spatial.encode(encoder, model:arrivals(view), heard_from, model.length + colour.lead)
  return specular.apply(colour, summed, model.length) + encoder.diffuse(model:late(view), model.rate)
end

--- The impulse response at a position: mono, binaural or ambisonic.
---@param listener number[] {x, y, z}
---@param options? table `binaural = true`, or `hrtf` (a SOFA file or a loaded set), or `ambisonic` (an order);
--- `facing` ({1, 0, 0}); and `source`, in place of the room's
---@return Tensor [samples] for mono, else [channels, samples]
---@usage onda.models.diffrir.example():response({ 3, 2, 1.5 }, { binaural = true }).shape
function Scene:response(listener, options)
  if type(listener) == "table" and type(listener[1]) == "table" or onda.is_tensor(listener) and listener:dim() > 1 then
    check.fail "response: expected one position {x, y, z}, got several"
  end
  return onda.no_grad(respond, self, listener, check.options("response", options, RENDERING))
end

--- Dry sound as it is heard at a position, with its whole tail.
---@param dry Tensor [samples], at the room's sample rate
---@param listener number[]
---@param options? table as for `response`
---@return Tensor [samples] for mono, else [channels, samples]
---@usage onda.models.diffrir.example():render(onda.randn(4800), { 3, 2, 1.5 }).shape
function Scene:render(dry, listener, options)
  if check.tensor("render", "dry", dry):dim() ~= 1 then
    check.fail("render: the dry sound must be [samples], but has shape %s", check.shape(dry))
  end
  return signal.fftconvolve(dry, self:response(listener, options))
end

--- Dry sound as a moving listener hears it. See docs/rooms.md for the method.
---@param dry Tensor [samples], at the room's sample rate
---@param route { time: number, position: number[], facing: number[]? }[] joined by straight lines; where `facing` is
--- left out, the listener looks the way they go
---@param options? table `binaural` (true), `hrtf`, `ambisonic` and `source`, as for `response`
---@return Tensor [channels, samples]
---@usage local route = { { time = 0, position = { 3, 1, 1.5 } }, { time = 1, position = { 3, 2, 1.5 } } }
--- return onda.models.diffrir.example():walk(onda.randn(48000), route).shape
function Scene:walk(dry, route, options)
  local binaural = not (type(options) == "table" and options.ambisonic)
  options = check.options("walk", options, { source = false, binaural = binaural, hrtf = false, ambisonic = false })
  local encoder = self:encoder(options) or spatial.mono()
  return onda.no_grad(require "onda.models.diffrir.walk", self, dry, route, encoder, options.source or nil)
end

--- What the room does to an even source with a gain of 1 at 1 m, in place of the loudspeaker that it was fitted with.
---@param source number[]
---@param listener number[]
---@param with_late? boolean
---@return { paths: Paths, arrivals: table, late: Tensor? } the paths, their filters and delays as for
--- `onda.spatial.encode`, and the sound without direction [samples]
---@usage onda.models.diffrir.example():echoes({ 1, 1, 1 }, { 3, 2, 1.5 }, true).late.shape
function Scene:echoes(source, listener, with_late)
  return onda.no_grad(require "onda.models.diffrir.echoes", self, source, listener, with_late)
end

--- The share of pressure that each surface reflects, in the octaves from 32 Hz to 16 kHz.
---@return table<string, number[]> by surface name, number[] hertz
---@usage onda.models.diffrir.example():reflection().floor
function Scene:reflection()
  local by_name = {}
  for i, row in ipairs(self.model.walls:sigmoid():sqrt():tolist()) do
    by_name[self.room.surfaces[i].name] = row
  end
  return by_name, { unpack(specular.BANDS) }
end

--- How far the fit moved each surface along its normal, in metres. A box's normals point into it.
---@return table<string, number> by surface name
---@usage onda.models.diffrir.example():offsets()
function Scene:offsets()
  local by_name = {}
  for i, surface in ipairs(self.room.surfaces) do
    by_name[surface.name] = self.model.offsets and self.model.offsets[i]:item() or 0
  end
  return by_name
end

--- The source's gain in decibels, in the octaves from 32 Hz to 16 kHz. Only its differences have a meaning.
---@param directions Tensor [N, 3], in the room
---@return Tensor [N, 10]
---@usage onda.models.diffrir.example():directivity(onda.eye(3))
function Scene:directivity(directions)
  directions = onda.tensor(directions)
  local units = in_source_frame(self, directions / directions:norm { dim = -1, keepdim = true })
  return self.model:radiation(units):detach() * (20 / math.log(10))
end

--- A changed copy, without refitting.
---@param changes table any of: `source` (a new position); `rotate` (radians about +z, or {angle, axis}); `add` (a list
--- of {name, vertices}); `move` ({name = {dx, dy, dz}}); `remove` (a list of names); and `materials` ({name = what}),
--- where `what` is another surface's name, {scene, name} for one of another scene, or a reflection coefficient
---@return Scene
---@usage local panel = { name = "panel", vertices = { { 2, 1, 0 }, { 2, 3, 0 }, { 2, 3, 2 }, { 2, 1, 2 } } }
--- return onda.models.diffrir.example():edit { rotate = math.pi / 2, add = { panel }, materials = { panel = "floor" } }
function Scene:edit(changes)
  return Scene.new(require "onda.models.diffrir.edit"(self, changes))
end

--- Scores the model, and the nearest-neighbour and linear baselines, on the test recordings.
---@param options? table `room`, `responses`, `data` and `splits` for other recordings than the fit's own, and `split`
--- ("test", "valid" or "train")
---@return table scores by method, then by key: see docs/rooms.md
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
  return onda.no_grad(require("onda.models.diffrir.pictures").levels, self, options)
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
  require("onda.models.diffrir.pictures").illustrate(self, recorded)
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
