-- Fuzzes each target for some seconds. `./run fuzz` starts this under the sanitizers; see docs/testing.md.
package.path = "./?.lua;" .. package.path
local onda = require "onda"
onda.set_threads(1) -- a forked process has no pool

local command = require "onda.cli.command"
local parsers = require "tests.fuzz.parsers"
local watch = require "tests.fuzz.watch"

local parser = command.parser("./run fuzz", "Fuzzes parsers and the Lua API.", "./run fuzz obj,ply 60")
parser:argument("targets", "Names with commas between them, or all.", "all")
parser:argument("seconds", "For each target.", "600"):convert(command.number)
parser:option("--first", "The first round. A round's number decides its input.", "1"):convert(command.whole(1))
parser:option("--last", "The last round."):convert(command.whole(1))
parser:option("--folder", "Where inputs are written. The last ones stay there.", "build/fuzz")
local options = command.parse(parser, arg)

-- The targets in C are programs that libFuzzer drives, and keep what they learn in their folders.
local function libfuzzer(target, folder)
  if target.name == "truncation" then
    parsers.audio:write_samples(folder)
  elseif target.name == "netpbm" then
    onda.fs.write(folder .. "/x.ppm", "\0P6 # a comment\n1 2 65535\n" .. ("x"):rep(12))
  end
  local start = onda.clock()
  local status, _, log = onda.process.start { "build/fuzz/" .. target.name .. ".fuzzer", folder, "-timeout=25",
    "-max_len=4096", "-artifact_prefix=" .. folder .. "-", "-print_final_stats=1", "-verbosity=0",
    ("-max_total_time=%d"):format(math.max(options.seconds, 1)) }:finish()
  io.stdout:write(status ~= 0 and log or "")
  return { seconds = onda.clock() - start, inputs = log:match "executed_units: (%d+)", faults = status ~= 0 and 1 or 0 }
end

local targets = { { name = "bytes" }, { name = "netpbm" }, { name = "truncation" }, require "tests.fuzz.calls",
  require "tests.fuzz.allocations", unpack(parsers) }
local by_name, chosen = {}, {}
for _, target in ipairs(targets) do
  by_name[target.name] = target
end
for name in options.targets:gmatch "[^,]+" do
  chosen[#chosen + 1] = name ~= "all" and onda.check.choose("fuzz", "target", name, by_name) or nil
end

local faults = 0
for _, target in ipairs(chosen[1] and chosen or targets) do
  local folder = onda.fs.absolute(onda.fs.join(options.folder, target.name))
  if target.name == "calls" and onda.fs.exists(folder) then
    onda.fs.remove(folder, { recursive = true })
  end
  onda.fs.make_folder(folder)
  local result = (target.prepare and watch or libfuzzer)(target, folder, options.first, options.last or math.huge,
    options.seconds)
  print(("%s: %.0f s, %s inputs, %s%d faults"):format(target.name, result.seconds, result.inputs,
    result.next and ("%d refused, %d stopped, next round %d, "):format(result.refused, result.stopped, result.next)
      or "", result.faults))
  faults = faults + result.faults
end
os.exit(faults > 0 and 1 or 0, true) -- closing the state frees what the leak checker would report
