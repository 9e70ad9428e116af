--- Changing a fitted room without refitting it (Wang et al. 2024, appendix C.3).
---@package
local check = require "onda.check"
local onda = require "onda"

-- The weights that have a row for each surface, and what a new surface gets.
local BY_SURFACE = { walls = 0, transmission = -20, offsets = 0 }

-- The matrix that turns column vectors about an axis, by Rodrigues' formula.
local function rotation(turn)
  local angle, axis = unpack(type(turn) == "table" and turn or { turn })
  if type(angle) ~= "number" or angle - angle ~= 0 then
    check.fail "edit: rotate must be an angle in radians, or {angle, axis}"
  end
  local unit, identity = onda.spherical.frame(axis or { 0, 0, 1 })[1]:double(), onda.eye(3, 3, "float64")
  local cross = identity:cross(unit)
  return identity + math.sin(angle) * cross + (1 - math.cos(angle)) * cross:matmul(cross)
end

local function numbers(room)
  local by_name = {}
  for i, surface in ipairs(room.surfaces) do
    by_name[surface.name] = i
  end
  return by_name
end

local function edit_surfaces(room, changes)
  local known, removed, surfaces = numbers(room), {}, {}
  for _, name in ipairs(changes.remove) do
    removed[check.choose("edit: remove", "surface", name, known)] = true
  end
  for name in pairs(changes.move) do
    check.choose("edit: move", "surface", name, known)
  end
  for i, surface in ipairs(room.surfaces) do
    local vertices = (onda.tensor(surface.vertices, "float64") + (changes.move[surface.name] or 0)):tolist()
    surfaces[#surfaces + 1] = not removed[i] and { name = surface.name, vertices = vertices } or nil
  end
  for _, panel in ipairs(changes.add) do
    if type(panel) ~= "table" or changes.materials[panel.name] == nil then
      check.fail("edit: add: the new surface %q needs a material",
        tostring(type(panel) == "table" and panel.name or panel))
    end
    surfaces[#surfaces + 1] = panel
  end
  return surfaces, removed
end

-- The room's axial setting, without pairs that lost a surface.
local function edit_axial(room, removed)
  local known, pairs = numbers(room), {}
  if not (room.axial and room.axial.pairs) then
    return room.axial
  end
  for _, pair in ipairs(room.axial.pairs) do
    pairs[#pairs + 1] = not (removed[known[pair[1]]] or removed[known[pair[2]]]) and pair or nil
  end
  return pairs[1] and { pairs = pairs, max_order = room.axial.max_order } or false
end

local function set_material(weights, row, scene, material)
  if type(material) == "number" then
    if not (material >= 0 and material <= 1) then
      check.fail("edit: materials: a reflection coefficient lies from 0 to 1, but this is %g", material)
    end
    local energy = math.min(math.max(material ^ 2, 1e-9), 1 - 1e-6)
    weights.walls[row] = math.log(energy / (1 - energy))
    return
  end
  local lender, name = scene, material
  if type(material) == "table" then
    lender, name = unpack(material)
  end
  if type(lender) ~= "table" or not lender.model then
    check.fail "edit: materials: expected a surface's name, {scene, name} or a reflection coefficient"
  end
  local from = check.choose("edit: materials", "surface", name, numbers(lender.room))
  for _, key in ipairs { "walls", "transmission" } do
    if weights[key] and lender.model[key] then
      weights[key][row] = lender.model[key]:detach()[from]
    end
  end
end

--- The room, settings and weights of the changed scene. Its recordings no longer describe it, so it has none.
return function(scene, changes)
  changes = check.options("edit", changes,
    { source = false, rotate = false, add = {}, move = {}, remove = {}, materials = {} })
  local surfaces, removed = edit_surfaces(scene.room, changes)
  local room = scene.room:with {
    box = false,
    surfaces = surfaces,
    axial = edit_axial(scene.room, removed),
    source = changes.source or scene:source(),
    measurements = false,
    materials = false,
  }

  local settings, weights = {}, {}
  for key, value in pairs(scene.settings) do
    settings[key] = key ~= "data" and key ~= "splits" and value
  end
  if changes.rotate then
    settings.rotation = rotation(changes.rotate):matmul(settings.rotation or onda.eye(3)):tolist()
  end

  local old, rows = numbers(scene.room), {}
  for i, surface in ipairs(room.surfaces) do
    rows[i] = i <= #surfaces - #changes.add and old[surface.name] or #scene.room.surfaces + 1
  end
  for name, value in pairs(scene.model:state_dict()) do
    local extended = BY_SURFACE[name] and value:detach():pad({ 0, 0, 0, 1 }, { value = BY_SURFACE[name] })
    weights[name] = extended and extended:index_select(1, rows) or value
  end
  for name, material in pairs(changes.materials) do
    set_material(weights, check.choose("edit: materials", "surface", name, numbers(room)), scene, material)
  end
  return room, settings, weights
end
