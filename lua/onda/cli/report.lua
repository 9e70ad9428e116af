--- `onda report`: runs side by side on one HTML page.
local command = require "onda.cli.command"
local onda = require "onda"
local terminal = require "onda.terminal"

return function(words)
  local parser = command.parser("onda report",
    "Writes one self-contained HTML page with the settings, curves, scores, pictures and sounds of runs.",
    "onda report runs/standard runs/custom --out comparison.html")
  parser:argument("runs", "run folders"):argname("RUN"):args "+"
  parser:option("--out", "the page (default: report.html)"):argname "FILE"
  parser:option("--title", "its heading"):argname "TEXT"
  local given = command.parse(parser, words)
  local path = given.out or "report.html"
  local runs = {}
  for i, folder in ipairs(given.runs) do
    runs[i] = onda.experiment.open(folder)
    if runs[i].kind == "diffrir" then
      local ok, problem = pcall(function() onda.models.diffrir.open(folder):illustrate() end)
      if not ok then
        terminal.warn("%s gets no new pictures: %s", folder, problem)
      end
    end
  end
  onda.experiment.report(runs, path, { title = given.title })
  io.stdout:write(path, "\n")
end
