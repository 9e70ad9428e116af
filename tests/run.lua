-- Runs every *_test.lua under tests/, or the given files and folders, with busted.
package.path = "./?.lua;" .. package.path
require "tests.support"

local words = { "--pattern=_test%.lua$", "--no-auto-insulate", "--output=tests/output.lua" }
local has_path = false
for _, word in ipairs(arg) do
  words[#words + 1] = word
  has_path = has_path or word:sub(1, 1) ~= "-"
end
words[#words + 1] = not has_path and "tests" or nil
for i, word in ipairs(words) do
  rawset(arg, i, word)
end
require "busted.runner" { standalone = false }
