-- Runs the example of every public function, each in a new folder under arg[1], and lists those that fail there.
local lfs = require "lfs"
local onda = require "onda"

local failures, count = {}, 0
for i, entry in ipairs(require("onda.help.catalogue").read()) do
  if entry.example then
    assert(lfs.mkdir(arg[1] .. "/" .. i) and lfs.chdir(arg[1] .. "/" .. i))
    onda.seed(1)
    local scope = setmetatable({}, { __index = _G })
    local chunk, problem = load("return " .. entry.example, "=example", "t", scope)
    if not chunk then
      chunk, problem = load(entry.example, "=example", "t", scope)
    end
    local ok, result = pcall(function() return tostring((assert(chunk, problem)())) end)
    failures[#failures + 1], count = not ok and entry.name .. ": " .. tostring(result) or nil, count + 1
  end
end
onda.json.write(arg[1] .. "/results.json", { failures = failures, count = count })
