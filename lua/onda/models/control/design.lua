--- A finished design: its filters, and what they do.
local check = require "onda.check"
local onda = require "onda"
local responses = require "onda.models.control.responses"
local scores = require "onda.models.control.scores"
local setups = require "onda.models.control.setup"
local solver = require "onda.models.control.solver"
local store = require "onda.models.control.store"

--- Filters from sources to loudspeakers, from `control.design` or `control.open`.
---@class Design
---@field filters Tensor [loudspeakers, sources, taps]
---@field sample_rate integer
---@field latency number seconds by which the filters must hear a source before the room does
---@field latency_samples integer
---@field gain number the most that any filter amplifies any frequency, in decibels
---@field regularizer number
---@field refined { before: number, after: number }? the loss that refinement lowered
---@field notes string[]? what was wrong with the room's mesh, or lost in its simulation
---@field run Run?
local Design = {}
Design.__index = Design

local GROUP = 64 -- further points whose responses are held at once

--- `known` holds the `setup`, its `zones` and the `fitted` room, or is filled from the run when they are needed.
---@package
function Design.new(fields, known)
  fields.known, fields.latency = known, fields.latency_samples / fields.sample_rate
  fields.gain = solver.gain(fields.filters)
  return setmetatable(fields, Design)
end

---@package
function Design:setup()
  self.known.setup = self.known.setup or store.setup(self.run, self.known.fitted)
  return self.known.setup
end

---@package
function Design:zones()
  self.known.zones = self.known.zones or store.zones(self.run, self:setup())
  return self.known.zones
end

local function other_take(design, given, options)
  local setup = setups.read(given, design.known.fitted)
  local zones = responses.of_zones(setup, options)
  local loudspeakers, sources = unpack(design.filters.shape)
  if #setup.loudspeakers ~= loudspeakers or #setup.sources ~= sources or setup.sample_rate ~= design.sample_rate then
    check.fail("%s has %d sources and %d loudspeakers at %d Hz, but the filters are for %d and %d at %d Hz", setup.name,
      #setup.sources, #setup.loudspeakers, setup.sample_rate, sources, loudspeakers, design.sample_rate)
  end
  return setup, zones
end

--- Scores the filters by convolving them with the responses. `monitors` and `between` are the first zone's, and each
--- has `before` and `after`, with `sti`, `correlation` and `level`. docs/control.md has the rest.
---@param options? { setup: string|table, band: number[], quiet: boolean } another setup to score on, such as a second
--- take; the lowest and the highest frequency of the `contrast` between zones
---@return table scores
---@usage onda.models.control.example():evaluate().monitors
function Design:evaluate(options)
  options = check.options("evaluate", options, { setup = false, band = { 20, self.sample_rate / 2 }, quiet = true })
  local low, high = tonumber(options.band[1]), tonumber(options.band[2])
  if not (low and high and low < high) then
    check.fail "evaluate: band: expected a lower and a higher frequency"
  end
  local setup, zones
  if options.setup then
    setup, zones = other_take(self, options.setup, options)
  else
    setup, zones = self:setup(), self:zones()
  end
  local found = { latency = self.latency, gain = self.gain, regularizer = self.regularizer, taps = self.filters:size(3),
    zones = zones[2] and {}, contrast = scores.contrast(self, setup, zones, low, high) }
  for i, sets in ipairs(zones) do
    local means = { name = setup.zones[i].name }
    for _, kind in ipairs { "monitors", "between" } do
      means[kind] = sets[kind] and scores.mean(scores.of_points(self, sets[kind]))
      found[kind] = i == 1 and means[kind] or i > 1 and found[kind] or nil
    end
    table.insert(found.zones or {}, means)
  end
  return found
end

--- The scores of each of some further positions, under the first zone's target.
---@package
function Design:score_at(points, label, quiet)
  local setup, found = self:setup(), {}
  local zone = setup.zones[1]
  if not setup.room then
    check.fail "measured responses are known at their microphones alone"
  elseif self.run and self.run.settings.fitted and not setup.fitted then
    check.fail("%s was designed in a fitted room: open it with that room as `fitted`", self.run.folder)
  end
  zone = zone.target == "custom" and { target = "silence" } or zone -- which leaves the correlation undefined
  for first = 1, #points, GROUP do
    local some = { unpack(points, first, math.min(first + GROUP - 1, #points)) }
    local known = responses.at(setup, some,
      { quiet = quiet, label = ("%s, points %d to %d of %d"):format(label, first, first + #some - 1, #points) })
    for i, point in ipairs(scores.of_points(self, responses.set(setup, zone, some, known))) do
      found[first + i - 1] = point
    end
  end
  return found
end

--- How the scores fall as a listener leaves the first zone's monitors. Each monitor is left in a direction of its own,
--- which no robust design has used. It needs a simulated or a fitted room.
---@param distances number[] metres
---@param options? { quiet: boolean }
---@return table[] means for each distance: `distance`, `before` and `after`
---@usage onda.models.control.example():falloff { 0.02, 0.1 }
function Design:falloff(distances, options)
  local quiet, zone = check.options("falloff", options, { quiet = true }).quiet, self:setup().zones[1]
  if type(distances) ~= "table" or type(distances[1]) ~= "number" then
    check.fail "falloff: expected a list of distances in metres"
  end
  local points = self:score_at(self:setup().room and responses.displaced(zone, distances, 1e4) or {}, "falloff", quiet)
  local rows, count = {}, #zone.monitors
  for i, distance in ipairs(distances) do
    rows[i] = scores.mean { unpack(points, (i - 1) * count + 1, i * count) }
    rows[i].distance = distance
  end
  return rows
end

--- Adds to the run the pictures and the sounds of its report: the first zone before and after.
---@param options? { audio: Tensor, cells: integer, quiet: boolean } a dry sound [samples] at the design's rate, in
--- place of the bare responses; about how many cells a map has (120)
---@return Run
---@usage onda.experiment.report(onda.models.control.example():illustrate { cells = 4 }, "control.html")
function Design:illustrate(options)
  options = check.options("illustrate", options, { audio = false, cells = 120, quiet = true })
  check.count("illustrate", "cells", options.cells)
  self.run = self.run or onda.experiment.create { kind = "control" }
  require "onda.models.control.pictures"(self, options)
  return self.run
end

--- A convolver from blocks of the sources' signals to the loudspeakers'.
---@param options? { block: integer, with_sources: boolean } 512 samples; true puts the sources, delayed by the latency,
--- before the loudspeakers
---@return Convolver
---@usage onda.models.control.example():convolver { block = 64 }:process(onda.randn(64)).shape
function Design:convolver(options)
  options = check.options("convolver", options, { block = 512, with_sources = false })
  local filters = self.filters
  if options.with_sources then
    local delays = onda.eye(filters:size(2)):unsqueeze(3):pad { self.latency_samples, 0 }
    filters = onda.cat { delays:resize(filters:size(3)), filters }
  end
  return onda.signal.convolver(filters, { block = options.block })
end

function Design:__tostring()
  local loudspeakers, sources, taps = unpack(self.filters.shape)
  return ("%d x %d filters of %d taps at %d Hz: latency %.1f ms, gain %.1f dB, regularizer %.3g"):format(loudspeakers,
    sources, taps, self.sample_rate, 1000 * self.latency, self.gain, self.regularizer)
end

return Design
