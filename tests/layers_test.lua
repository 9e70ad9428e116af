-- Dependencies point one way.
local onda = require "onda"
local support = require "tests.support"

local function each_file(folder, pattern, visit)
  local count = 0
  for _, name in ipairs(onda.fs.list(folder)) do
    local path = folder .. "/" .. name
    if onda.fs.is_folder(path) then
      count = count + each_file(path, pattern, visit)
    elseif name:match(pattern) then
      visit(path, support.read(path))
      count = count + 1
    end
  end
  return count
end

describe("the engine", function()
  local HEIGHT = {
    core = 1, kernels = 1, autograd = 2, ops = 3, signal = 4, spherical = 5, room = 5, io = 5, bind = 6, app = 7,
  }

  it("includes only from its own layer and those below, and knows Lua only at the top", function()
    assert.is_true(50 < each_file("engine", "%.[ch]$", function(path, text)
      local layer = path:match "^engine/(%w+)/"
      for other in (layer and text or ""):gmatch '#include "(%w+)/' do
        assert(other == layer or HEIGHT[other] < HEIGHT[layer] or HEIGHT[other] == 1, path .. " includes " .. other)
      end
      assert(layer and HEIGHT[layer] >= HEIGHT.bind or not text:find "#include <lua", path .. " knows Lua")
    end))
  end)

  it("never exits, aborts or jumps", function()
    each_file("engine", "%.[ch]$", function(path, text)
      for _, call in ipairs(path:match "^engine/app/" and {} or { "exit", "abort", "longjmp", "assert" }) do
        assert(not text:find("[^%w_]" .. call .. "%("), path .. " calls " .. call)
      end
    end)
  end)
end)

describe("the library", function()
  -- From the bottom. A part uses only those in earlier rows. A module belongs to the longest name that it starts with.
  local LAYERS = {
    "check internal.invocation internal.polygon internal.terminal internal.utf8 internal.values internal.chance "
      .. "internal.memo",
    "fs process watch internal.arguments internal.barrier internal.guard internal.operands internal.wire",
    "autograd json signal internal.atomic internal.lists internal.ops internal.signatures internal.text",
    "acoustics formats image linalg mesh nn sofa internal.hrir_interpolation internal.schema internal.serial",
    "hrtf hub losses optim parallel spherical",
    "ambisonics audio metrics progress vision",
    "directivity play video",
    "room.description",
    "render",
    "room",
    "plot",
    "experiment help show",
    "body internal.missing",
    "models internal.repl",
    "cli internal.host",
  }
  -- The encoders are the renderer's last stage. What describes a room lies below the renderer, and Room above it.
  local PART_OF = {
    spatial = "render", ["room.materials"] = "room.description", ["room.measurements"] = "room.description",
  }
  -- The one use that points up: once a script has called a name that does not exist, the help suggests others.
  local UPWARD = { ["internal.guard"] = "internal.missing" }

  local height = {}
  for i, row in ipairs(LAYERS) do
    for name in row:gmatch "%S+" do
      height[name] = i
    end
  end

  -- Each model is a part of its own, in the layer of all models.
  local function part_of(module)
    local first, two = module:match "^[%w_]+", module:match "^[%w_]+%.[%w_]+"
    if first == "models" and two then
      return two, height.models
    end
    local name = PART_OF[two] or height[two] and two or PART_OF[first] or first
    return name, height[name]
  end

  -- The modules that some code requires, or reaches through `onda`.
  local function used_by(text)
    local code, used = text:gsub("%-%-[^\n]*", ""), {}
    for module in code:gmatch '%f[%w]require%s*%(?"onda%.([%w_.]+)' do
      used[#used + 1] = module ~= "native" and module or nil
    end
    for module in code:gmatch 'package%.loaded%["onda%.([%w_.]+)' do
      used[#used + 1] = module
    end
    for path in code:gsub('"[^"\n]*"', ""):gmatch "%f[%w_]onda%.([%w_.]+)" do
      local name = path:match "^[%w_]+"
      local home = getmetatable(onda).homes[name]
      local is_module = package.searchpath("onda." .. name, package.path) or package.preload["onda." .. name]
      used[#used + 1] = home and home:match "^onda%.(.*)" or is_module and (name == "models" and path or name) or nil
    end
    return used
  end

  local function faults_in(module, text)
    local own, level = part_of(module)
    local faults = { not level and module .. " is in no layer" or nil }
    for _, other in ipairs(level and used_by(text) or {}) do
      local part, its_level = part_of(other)
      if part ~= own and part ~= UPWARD[own] and not (its_level and its_level < level) then
        faults[#faults + 1] = module .. " uses " .. other
      end
    end
    return table.concat(faults, "\n")
  end

  it("uses only its own part and the layers below, so that it has no cycle and no model uses another", function()
    local faults = {}
    assert.is_true(200 < each_file("lua/onda", "%.lua$", function(path, text)
      local module = path:match "^lua/onda/(.*)%.lua$":gsub("/", "."):gsub("%.init$", "")
      local found = module ~= "init" and faults_in(module, text) or ""
      faults[#faults + 1] = found ~= "" and found or nil
    end))
    assert.equal("", table.concat(faults, "\n"))
  end)

  it("would be told of a use that points up or sideways", function()
    assert.equal("mesh.faces uses room.geometry", faults_in("mesh.faces", 'local g = require "onda.room.geometry"'))
    assert.equal("experiment uses cli", faults_in("experiment", 'return package.loaded["onda.cli"]'))
    assert.equal("fs uses autograd", faults_in("fs", "onda.no_grad(f) onda.zeros(1) -- onda.room"))
    assert.equal("models.upmix uses models.control.new", faults_in("models.upmix", "onda.models.control.new()"))
    assert.equal("room uses text", faults_in("room", 'require("onda.text")'))
  end)

  it("keeps private helpers in internal/", function()
    for _, name in ipairs(onda.fs.list "lua/onda") do
      local stem = name:gsub("%.lua$", "")
      local is_public = require("onda.help.catalogue").read().by_name["onda." .. stem]
      assert(is_public or stem == "init" or stem == "internal" or stem == "cli", name .. " has no public name")
    end
  end)
end)
