--- Scores on held-out recordings, beside two baselines that interpolate the training responses.
---@package
local capture = require "onda.models.diffrir.capture"
local check = require "onda.check"
local onda = require "onda"

local metrics, signal = onda.metrics, onda.signal

local evaluate = {}

local PARAMETERS = { "edt", "c50", "t30" }
local NEIGHBOURS = 4

-- The data set's binaural microphone faces +y, so its left ear lies towards -x.
local FACING, EAR_OFFSETS = { 0, 1, 0 }, { -0.07, 0.07 }

-- Each method is a function from a position and a source to a mono response.
local function baselines(recorded, length)
  local places, responses, usual = {}, {}, recorded.room.source or { 0, 0, 0 }
  for i, point in ipairs(recorded.train) do
    places[i], responses[i] = { point.position, point.source or usual }, point.read():resize(length)
  end
  places, responses = onda.tensor(places, "float64"), onda.stack(responses)
  local function nearest(count, position, source)
    return (places - { position, source or usual }):norm { dim = 3 }:sum(2):topk(math.min(count, #places), 1, false)
  end
  return {
    nearest = function(position, source) return responses[select(2, nearest(1, position, source)):item()] end,
    linear = function(position, source)
      local distances, indices = nearest(NEIGHBOURS, position, source)
      local weights = 1 / distances:clamp(1e-12)
      return (weights / weights:sum()):float():matmul(responses[indices])
    end,
  }
end

local Tally = {}
Tally.__index = Tally

-- A value of nil counts as one that the method's response could not support.
function Tally:add(key, value)
  local entry = self.entries[key] or { sum = 0, count = 0, missing = 0 }
  self.entries[key] = entry
  if value then
    entry.sum, entry.count = entry.sum + value, entry.count + 1
  else
    entry.missing = entry.missing + 1
  end
end

function Tally:means()
  local scores = {}
  for key, entry in pairs(self.entries) do
    scores[key] = entry.count > 0 and entry.sum / entry.count or nil
    scores[key .. "_missing"] = entry.missing > 0 and entry.missing or nil
  end
  return scores
end

local function analyze(response, rate)
  local bands = onda.acoustics.bands("octave", rate, 250, 4000)
  return response:any():item() and onda.acoustics.analyze(response, { sample_rate = rate, bands = bands, sti = false })
    or { broadband = {}, bands = {} }
end

local function add_parameters(tally, found, wanted)
  local function add(key, a, b)
    if b then
      tally:add(key, a and math.abs(a - b))
    end
  end
  for _, key in ipairs(PARAMETERS) do
    add(key, found.broadband[key], wanted.broadband[key])
    for i, band in ipairs(wanted.bands) do
      add(key .. "_bands", (found.bands[i] or {})[key], band[key])
    end
  end
end

-- Songs [songs, ..., T] as heard through a response [..., T], cut to the length of their recordings.
local function play(dry, response, recorded)
  dry = dry:dim() < recorded:dim() and dry:unsqueeze(2) or dry
  return signal.fftconvolve(dry:float(), response, recorded:size(-1)), recorded:float()
end

local function score_point(point, methods, tallies, arrays, length, rate)
  local target = point.read():resize(length)
  local wanted = analyze(target, rate)
  for name, method in pairs(methods) do
    local response, tally = method(point.position, point.source), tallies[name]
    tally:add("mag", metrics.mag(response, target))
    tally:add("env", metrics.env(response, target))
    add_parameters(tally, analyze(response, rate), wanted)
    if arrays.music and arrays.music_dls then
      local rendered, recorded = play(arrays.music_dls[point.row], response, arrays.music[point.row])
      tally:add("music_mag", metrics.mag(rendered, recorded))
      tally:add("music_env", metrics.env(rendered, recorded))
    end
  end
end

-- A method with no head has two mono responses for ears.
local function score_ears(binaural, methods, tallies, arrays)
  for row, position in ipairs(arrays.bin_RIRs and arrays.bin_xyzs:tolist() or {}) do
    for name, method in pairs(methods) do
      local ears = {}
      for i, offset in ipairs((name ~= "model" or not binaural) and EAR_OFFSETS or {}) do
        ears[i] = method { position[1] + offset, position[2], position[3] }
      end
      ears = ears[1] and onda.stack(ears) or binaural(position)
      tallies[name]:add("left_right", metrics.left_right(ears, arrays.bin_RIRs[row]:float():resize(ears:size(2))))
      if arrays.bin_music and arrays.bin_music_dls then
        tallies[name]:add("music_left_right",
          metrics.left_right(play(arrays.bin_music_dls[row], ears, arrays.bin_music[row])))
      end
    end
  end
end

local function recordings(scene, options)
  if options.room or options.data or options.splits or options.responses then
    return capture.open(options.room or scene.room, options)
  end
  return scene.recordings and scene.recordings()
    or check.fail("%s has no recordings of its own: give a room file with measurements, or a data folder",
      scene.run and scene.run.folder or "this scene")
end

--- Scores a model: `length`, `mono(position, source)`, and `binaural(position)` where it has a head.
function evaluate.model(model, recorded, options)
  local splits = { train = recorded.train, valid = recorded.valid, test = recorded.test }
  local points = check.choose("evaluate", "split", options.split, splits)
  if #points == 0 then
    check.fail("%s: no measurement has the split %q, so there is nothing to score", recorded.room.name, options.split)
  end
  local methods, tallies = recorded.train[1] and baselines(recorded, model.length) or {}, {}
  methods.model = model.mono
  for name in pairs(methods) do
    tallies[name] = setmetatable({ entries = {} }, Tally)
  end
  local bar = onda.progress.bar(#points, { label = "scoring", quiet = options.quiet })
  for i, point in ipairs(points) do
    score_point(point, methods, tallies, recorded.dataset or {}, model.length, recorded.room.sample_rate)
    bar:update(i)
  end
  bar:finish()
  score_ears(model.binaural, methods, tallies, recorded.dataset or {})
  local scores = {}
  for name, tally in pairs(tallies) do
    scores[name] = tally:means()
  end
  return scores, #points
end

function evaluate.scene(scene, options)
  options = check.options("evaluate", options,
    { room = false, responses = false, data = false, splits = false, split = "test", quiet = true })
  local recorded, rate = recordings(scene, options), scene.room.sample_rate
  if recorded.room.sample_rate ~= rate then
    check.fail("%s is at %d Hz, but the model at %d", recorded.room.name, recorded.room.sample_rate, rate)
  end
  local scores, count = evaluate.model({
    length = scene.model.length,
    mono = function(position, source) return scene:response(position, { source = source }) end,
    binaural = function(position) return scene:response(position, { binaural = true, facing = FACING }) end,
  }, recorded, options)
  if scene.run and options.split == "test" and not (options.room or options.data or options.responses) then
    pcall(scene.run.save_scores, scene.run, scores) -- a run that cannot be written to can still be scored
  end
  return scores, count
end

return evaluate
