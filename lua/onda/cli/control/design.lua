--- `onda control design`: solves for filters, and writes them as a run.
local command = require "onda.cli.command"
local onda = require "onda"
local shared = require "onda.cli.shared"

local function function_in(path)
  local chunk, problem = loadfile(path, "t")
  local value = (chunk or onda.fail("%s", problem))()
  return type(value) == "function" and value
    or onda.fail("%s: it must return a function, but gave %s", path, type(value))
end

return function(words)
  local parser = command.parser("onda control design",
    "Gets the responses of a setup, and solves for filters from its sources to its loudspeakers. docs/control.md "
      .. "describes the setup file.", "onda control design hall-setup.json --max-gain 12 --out runs/hall")
  parser:argument("setup", "A setup file.")
  shared.add_output(parser)
  local function number(name, help, unit)
    return parser:option(name, help):argname(unit):convert(unit == "N" and command.whole(1) or command.number)
  end
  parser:option("--target", "For the first zone: direct, flat, silence, unchanged, or a .lua file that returns a "
    .. "function."):argname "TARGET"
  parser:mutex(
    number("--max-gain", "The limit on any filter's gain, which chooses the regularizer; 20 by default.", "DB"),
    number("--regularizer", "The weight of the loudspeakers' power against the error.", "LAMBDA"))
  number("--taps", "The filters' length; by default twice the responses'.", "N")
  number("--latency", "How far ahead the filters hear a source: 0 for a live one. By default, as far as helps.",
    "SECONDS")
  number("--robust", "Design for positions up to this far from each monitor too.", "METRES")
  number("--robust-points", "How many for each; 6 by default.", "N")
  number("--refine", "Steps of gradient descent on the filters.", "N")
  parser:option("--loss", "A .lua file that returns their loss; by default the squared error."):argname "FILE"
  number("--lr", "Their size, as a share of the taps' root mean square; 0.03 by default.", "SHARE")
  parser:option("--fitted", "Render the responses in this fitted room, in place of simulating."):argname "RUN"
  parser:mutex(parser:option("--cache", "Where simulated responses are kept; by default response-cache, beside the "
    .. "run."):argname "FOLDER", parser:flag("--no-cache", "Keep none."):target "cache":action "store_false")
  local given = command.parse(parser, words)
  local setup, target = given.setup, given.target
  given.setup = nil
  given.target = target and onda.fs.extension(target) == "lua" and function_in(target) or target
  given.loss = given.loss and function_in(given.loss)
  given.fitted = given.fitted and onda.models.diffrir.open(given.fitted)
  local design = onda.models.control.design(setup, given)
  onda.parallel.once(function()
    for _, note in ipairs(design.notes or {}) do
      io.stderr:write("note: ", note, "\n")
    end
    io.stdout:write(tostring(design), "\n")
    local refined = design.refined
    if refined then
      io.stdout:write(("Refinement took the loss from %.4g to %.4g.\n"):format(refined.before, refined.after))
    end
  end)
end
