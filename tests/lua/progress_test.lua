local support = require "tests.support"

-- 100 steps of 2 seconds each on a made-up clock, after 20 that an earlier attempt did.
local SCRIPT = [[
local now = 0
onda.clock = function() return now end
local bar = onda.progress.bar(120, { label = "fit", done = 20 })
for i = 1, 100 do
  now = now + 2
  bar:update(nil, { loss = onda.tensor(1 / i) })
end
bar:finish()
]]

describe("onda.progress", function()
  it("writes a plain line every ten seconds to a log", function()
    local result = support.onda { "-e", SCRIPT }
    assert.equal("", result.out)
    assert.matches("^fit  17%%  21/120  loss 1  3:18 left\n", result.err)
    assert.matches("\nfit 100%%  120/120  loss 0.01  in 3:20\n$", result.err)
    assert.equal(21, select(2, result.err:gsub("\n", "")))
    assert.not_matches("[\r\27]", result.err)
  end)

  it("follows a change of pace", function()
    local result = support.onda { "-e", (SCRIPT:gsub("now %+ 2", "now + (i <= 40 and 1 or 10)")) }
    assert.matches("90/120  loss 0.01429  5:00 left", result.err, 1, true)
  end)

  it("redraws one line in a terminal", function()
    local command = support.quote(support.program) .. " " .. support.write(support.folder() .. "/bar.lua", SCRIPT)
    local screen = support.shell("TERM=xterm script -qec " .. support.quote(command) .. " /dev/null").out
    local half = ("█"):rep(10) .. ("░"):rep(10)
    assert.matches("\rfit " .. half .. "  50%  60/120  loss 0.025  2:00 left", screen, 1, true)
    assert.equal(1, select(2, screen:gsub("\n", "")))
  end)
end)
