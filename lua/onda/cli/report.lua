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
  local runs = {}
  for i, folder in ipairs(arguments.runs) do
    runs[i] = onda.experiment.open(folder)
    if runs[i].kind == "diffrir" then
      local ok, problem = pcall(function() onda.models.diffrir.open(folder):illustrate() end)
      io.stderr:write(ok and "" or ("warning: %s gets no new pictures: %s\n"):format(folder, problem))
    end
  end
  onda.experiment.report(runs, path, { title = arguments.title })
  io.stdout:write(path, "\n")
end
