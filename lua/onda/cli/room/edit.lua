--- `onda room edit`: changes a fitted room without refitting it.
local command = require "onda.cli.command"
local onda = require "onda"
local shared = require "onda.cli.shared"

-- A converter for "NAME=VALUE".
local function named(convert)
  return function(text)
    local name, rest = text:match "^([^=]+)=(.+)$"
    if not name then
      return nil, ("%q is not NAME=VALUE"):format(text)
    end
    local value, problem = convert(rest)
    return value and { name = name, value = value }, problem
  end
end

local function polygon(text)
  local vertices = {}
  for corner in text:gmatch "[^:]+" do
    local point, problem = command.point(corner)
    if not point then
      return nil, problem
    end
    vertices[#vertices + 1] = point
  end
  return vertices
end

local function material(text, scene)
  local run, name = text:match "^(.+):([^:]+)$"
  if scene:reflection()[text] then
    return text
  end
  return command.number(text) or run and { onda.models.diffrir.open(run), name } or text
end

return function(words)
  local parser = command.parser("onda room edit", "Writes a changed copy of a run, without refitting.",
    "onda room edit runs/lab --add board=2,1,0:2,3,0:2,3,2:2,1,2 --material board=runs/hall:panel --out runs/board")
  parser:argument("run", "A run folder.")
  shared.add_output(parser)
  parser:option("--rotate", "Turn the source anticlockwise, as seen from above."):argname("DEGREES")
    :convert(command.number)
  parser:option("--source", "Move the source here."):argname("X,Y,Z"):convert(command.point)
  parser:option("--add", "Insert a panel by its corners. It needs a --material."):argname("NAME=X,Y,Z:X,Y,Z:...")
    :convert(named(polygon)):count "*"
  parser:option("--move", "Shift a surface."):argname("NAME=DX,DY,DZ"):convert(named(command.point)):count "*"
  parser:option("--remove", "Take a surface away."):argname("NAME"):count "*"
  parser:option("--material", "Give a surface the material of another (OTHER), of one in another run (RUN:OTHER), or a "
    .. "reflection coefficient from 0 to 1."):argname("NAME=WHAT"):convert(named(tostring)):count "*"
  local given = command.parse(parser, words)
  local scene = onda.models.diffrir.open(given.run)
  local changes = { rotate = given.rotate and math.rad(given.rotate), source = given.source,
    remove = given.remove, add = {}, move = {}, materials = {} }
  for i, panel in ipairs(given.add) do
    changes.add[i] = { name = panel.name, vertices = panel.value }
  end
  for _, shift in ipairs(given.move) do
    changes.move[shift.name] = shift.value
  end
  for _, choice in ipairs(given.material) do
    changes.materials[choice.name] = material(choice.value, scene)
  end
  scene:edit(changes):save(given.out, { overwrite = given.overwrite })
  io.stderr:write("Wrote ", given.out, ".\n")
end
