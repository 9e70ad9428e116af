--- `onda report`: runs side by side on one HTML page.
local command = require "onda.cli.command"
local onda = require "onda"

return function(words)
  local parser = command.parser("onda report",
    "Writes one self-contained HTML page with the settings, curves, scores, pictures and sounds of runs.",
    "onda report runs/standard runs/custom --out comparison.html")
  parser:argument("runs", "run folders"):argname("RUN"):args "+"
  parser:option("--out", "the page (default: report.html)"):argname "FILE"
  parser:option("--title", "its heading"):argname "TEXT"
  local arguments = command.parse(parser, words)
  local path = arguments.out or "report.html"
  onda.experiment.report(arguments.runs, path, { title = arguments.title })
  io.stdout:write(path, "\n")
end
