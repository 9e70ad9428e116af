-- Cut and mutated files either open or give one line that names the file. ONDA_FUZZ sets how many are tried of each.
local fixtures = require "tests.fixtures.init"
local meshes = require "tests.lua.meshes"
local onda = require "onda"
local support = require "tests.support"

local ROUNDS = tonumber(os.getenv "ONDA_FUZZ") or 150

local function draw(first, last)
  return onda.randint(first, last):item()
end

-- Headers are at the two ends, so half the changes go there.
local function mutate(bytes)
  if draw(1, 6) == 1 then
    return bytes:sub(1, draw(0, #bytes - 1))
  end
  for _ = 1, draw(1, 3) do
    local edge = draw(1, math.min(#bytes, 160))
    local place = ({ edge, #bytes + 1 - edge })[draw(1, 4)] or draw(1, #bytes)
    local patch = ({ "\0", "\255", "\255\255\255\127", "9" })[draw(1, 8)] or string.char(draw(0, 255))
    bytes = bytes:sub(1, place - 1) .. patch .. bytes:sub(place + #patch)
  end
  return bytes
end

local function copy_of(name)
  return function(path) support.write(path, support.read(fixtures.path(name))) end
end

local function tensors(path)
  onda.save(path, { a = onda.randn(2, 3), b = onda.randperm(4), c = onda.randn(2, { dtype = "complex64" }) })
end

local function sound(path)
  onda.audio.write(path, onda.rand(2, 200), 8000)
end

local function mesh(kind)
  return function(path) support.write(path, meshes[kind](meshes.box { 5, 4, 3 })) end
end

describe("a damaged file", function()
  for _, case in ipairs {
    { "x.npy", function(path) onda.save(path, onda.randn(2, 3)) end, onda.load },
    { "x.npz", tensors, onda.load },
    { "x.safetensors", tensors, onda.load },
    { "zip.pt", copy_of "checkpoint.pt", onda.load },
    { "legacy.pt", copy_of "legacy.pt", onda.load },
    { "x.wav", sound, onda.audio.read },
    { "x.rf64", sound, onda.audio.read },
    { "x.aiff", sound, onda.audio.read },
    { "x.caf", sound, onda.audio.read },
    { "x.flac", sound, onda.audio.read },
    { "x.sofa", copy_of "delayed.sofa", onda.hrtf.load },
    { "x.obj", mesh "obj", onda.mesh.load },
    { "text.ply", mesh "ply", onda.mesh.load },
    { "binary.ply", mesh "big_endian_ply", onda.mesh.load },
    { "text.stl", mesh "stl", onda.mesh.load },
    { "binary.stl", mesh "binary_stl", onda.mesh.load },
    { "x.json", function(path) onda.json.write(path, { a = { 1.5, "é\n", true }, b = {} }) end, onda.json.read },
  } do
    local name, write, read = unpack(case)
    it(name .. " gives one clear message", function()
      local path, refused = support.folder() .. "/" .. name, 0
      onda.seed(1)
      write(path)
      local whole = support.read(path)
      for round = 1, ROUNDS do
        support.write(path, mutate(whole))
        local ok, message = pcall(read, path)
        if not ok then
          refused = refused + 1
          assert(message:find(path .. ": ", 1, true) and not message:find "\n", ("round %d: %s"):format(round, message))
        end
      end
      assert.is_true(refused > ROUNDS / 10)
    end)
  end
end)
