--- `onda room heatmap`: draws what a fit has learned.
local command = require "onda.cli.command"
local onda = require "onda"
local pictures = require "onda.models.diffrir.pictures"

return function(words)
  local parser = command.parser("onda room heatmap",
    "Draws the level of the response over a horizontal plane, the source's directivity, or the surfaces' reflections.",
    "onda room heatmap runs/lab --band 125 --out level.png")
  parser:argument("run", "A run folder.")
  parser:option("--out", "The picture to write: .png or .svg. For the level, .npy gives the numbers."):argname("FILE")
    :count(1)
  parser:option("--show", "What to draw.", "level"):choices { "level", "directivity", "reflection" }
  parser:option("--band", "An octave's centre. The level is otherwise broadband, and directivity at 2000 Hz.")
    :argname("HZ")
    :convert(command.number)
  parser:option("--height", "Of the plane; by default 1 m above the floor."):argname("METRES"):convert(command.number)
  parser:option("--spacing", "Of the grid.", "0.2"):argname("METRES"):convert(command.number)
  local given = command.parse(parser, words)
  local kind = given.out:lower():match "%.(%w+)$"
  if kind ~= "png" and kind ~= "svg" and (kind ~= "npy" or given.show ~= "level") then
    parser:error "--out must end in .png or .svg or, for the level, .npy"
  elseif (given.band or 1) <= 0 then
    parser:error "--band must be a positive frequency"
  end
  local scene = onda.models.diffrir.open(given.run)
  local grid = { band = given.band, height = given.height, spacing = given.spacing, quiet = false }
  if kind == "npy" then
    onda.save(given.out, (scene:heatmap(grid)))
  else
    local figure = given.show == "level" and pictures.heatmap(scene, grid)
      or pictures[given.show](scene, given.band or 2000)
    figure:save(given.out)
  end
end
