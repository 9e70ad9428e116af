-- A BVH file of someone who faces +x and raises the left arm from the side to the front, in any axes, unit and
-- channels.
return function(axes, unit, six)
  local lines, values = { "HIERARCHY" }, {}
  local function vector(x, y, z) return table.concat(axes(x / unit, y / unit, z / unit), " ") end
  local function open(name, x, y, z)
    local order = name == "LeftArm" and axes("Xrotation", "Yrotation", "Zrotation")
      or { "Zrotation", "Xrotation", "Yrotation" }
    local up = ({ "X", "Y", "Z" })[axes(1, 2, 3)[2] == 3 and 2 or 3]
    order = name == "LeftArm" and { up .. "rotation", "Xrotation", up == "Y" and "Zrotation" or "Yrotation" } or order
    local moves = six or name == "Hips"
    lines[#lines + 1] = ("%s rig:%s\n{\nOFFSET %s\nCHANNELS %s %s"):format(name == "Hips" and "ROOT" or "JOINT", name,
      vector(x, y, z), moves and "6 Xposition Yposition Zposition" or "3", table.concat(order, " "))
    values[#values + 1] = (moves and vector(x, y, z) .. " " or "") .. (name == "LeftArm" and "-90 0 0" or "0 0 0")
  end
  local function shut(count) lines[#lines + 1] = "End Site\n{\nOFFSET 0 0 0\n}" .. ("\n}"):rep(count) end
  open("Hips", 0, 0, 0.91)
  for _, side in ipairs { "Left", "Right" } do
    local sign = side == "Left" and 1 or -1
    open(side .. "UpLeg", 0, 0.1 * sign, 0)
    open(side .. "Leg", 0, 0, -0.42)
    open(side .. "Foot", 0, 0, -0.42)
    shut(3)
    open(side .. "Arm", 0, 0.2 * sign, 0.5)
    open(side .. "ForeArm", 0, 0.3 * sign, 0)
    open(side .. "Hand", 0, 0.3 * sign, 0)
    shut(3)
  end
  open("Head", 0, 0, 0.65)
  shut(2)
  local frame = table.concat(values, " ") .. "\n"
  return table.concat(lines, "\n") .. "\nMOTION\nFrames: 13\nFrame Time: .0166667\n"
    .. frame:gsub("%-90 0 0", "0 0 0") .. frame:rep(12)
end
