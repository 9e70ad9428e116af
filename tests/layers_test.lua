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
  it("uses no model or command, and no model uses another", function()
    assert.is_true(30 < each_file("lua/onda", "%.lua$", function(path, text)
      local code, own = text:gsub("%-%-[^\n]*", ""), path:match "^lua/onda/models/([%w_]+)/"
      if not path:match "^lua/onda/cli/" then
        assert(not code:find 'require%s*%(?"onda%.cli', path .. " uses a command")
        for model in code:gmatch "onda%.models%.([%w_]+)" do
          assert(model == own, path .. " uses the model " .. model)
        end
      end
    end))
  end)
end)
