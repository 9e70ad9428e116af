--- A picture, ready to be written as PNG or SVG.
local Canvas = require "onda.plot.canvas"
local check = require "onda.check"
local fs = require "onda.fs"

--- What the functions of `onda.plot` return. It keeps its own copy of the data.
---@class Figure
---@field width integer in points; a PNG has two pixels to a point
---@field height integer
local Figure = {}
Figure.__index = Figure

--- The options of one kind of figure over its defaults, with those that all kinds have.
---@package
function Figure.options(caller, given, defaults)
  defaults.title, defaults.width, defaults.height = false, defaults.width or 720, defaults.height or 400
  local options = check.options(caller, given, defaults)
  for _, key in ipairs { "width", "height" } do
    if check.count(caller, key, options[key], 160) > 8000 then
      check.fail("%s: %s must be at most 8000 points, got %g", caller, key, options[key])
    end
  end
  options.kind = caller
  return options
end

--- A figure that `draw(canvas)` draws.
---@package
function Figure.new(options, draw)
  return setmetatable({ kind = options.kind, title = options.title or nil, width = options.width,
    height = options.height, draw = draw }, Figure)
end

--- The bytes of a PNG file.
---@return string
---@usage #onda.plot.curves { y = { 3, 1, 2 } }:png()
function Figure:png()
  return Canvas.render("png", self.width, self.height, self.draw)
end

--- The text of an SVG file. Letters are outlines, so it looks the same without the font.
---@return string
---@usage #onda.plot.curves { y = { 3, 1, 2 } }:svg()
function Figure:svg()
  return Canvas.render("svg", self.width, self.height, self.draw)
end

--- Writes the figure, whole or not at all.
---@param path string ending in .png or .svg
---@usage onda.plot.curves { y = { 3, 1, 2 } }:save "curve.svg"
function Figure:save(path)
  local format = type(path) == "string" and fs.extension(path)
  if format ~= "png" and format ~= "svg" then
    check.fail("save: expected a path that ends in .png or .svg, got %s", tostring(path))
  end
  fs.write(path, self[format](self))
end

function Figure:__tostring()
  return ("Figure: %s%s, %d x %d. Write it with :save \"name.png\""):format(self.kind,
    self.title and (" %q"):format(tostring(self.title)) or "", self.width, self.height)
end

return Figure
