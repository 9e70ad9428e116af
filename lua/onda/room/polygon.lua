--- Arithmetic on points {x, y, z}, and what makes a list of them a usable polygon.
---@private
local polygon = {}

local FLATNESS = 1e-3 -- metres that a vertex may lie from its polygon's plane
local SMALLEST_AREA = 1e-8 -- square metres

-- a + t b
function polygon.step(a, t, b)
  return { a[1] + t * b[1], a[2] + t * b[2], a[3] + t * b[3] }
end

function polygon.dot(a, b)
  return a[1] * b[1] + a[2] * b[2] + a[3] * b[3]
end

local step, dot = polygon.step, polygon.dot

function polygon.distance(a, b)
  local between = step(a, -1, b)
  return math.sqrt(dot(between, between))
end

-- The normal of the triangle a b c, as long as twice its area.
local function span(a, b, c)
  local u, v = step(b, -1, a), step(c, -1, a)
  return { u[2] * v[3] - u[3] * v[2], u[3] * v[1] - u[1] * v[3], u[1] * v[2] - u[2] * v[1] }
end

-- The unit normal by the right-hand rule, and the area.
function polygon.normal(vertices)
  local sum = { 0, 0, 0 }
  for i = 3, #vertices do
    sum = step(sum, 0.5, span(vertices[1], vertices[i - 1], vertices[i]))
  end
  local area = math.sqrt(dot(sum, sum))
  return step({ 0, 0, 0 }, 1 / area, sum), area
end

function polygon.centre(vertices)
  local centre = { 0, 0, 0 }
  for _, vertex in ipairs(vertices) do
    centre = step(centre, 1 / #vertices, vertex)
  end
  return centre
end

local function straddles(a, b, c, d)
  return dot(span(a, b, c), span(a, b, d)) < -SMALLEST_AREA ^ 2
end

-- Why the vertices make no simple planar polygon, or nil when they do.
function polygon.problem(vertices)
  local count = #vertices
  for i = 1, count - 2 do
    for k = i + 2, i == 1 and count - 1 or count do
      local a, b, c, d = vertices[i], vertices[i + 1], vertices[k], vertices[k % count + 1]
      if straddles(a, b, c, d) and straddles(c, d, a, b) then
        return ("its edges %d and %d cross: list the vertices in order round the outline"):format(i, k)
      end
    end
  end
  local normal, area = polygon.normal(vertices)
  if area < SMALLEST_AREA then
    return "it has no area: its vertices lie on one line"
  end
  local centre, farthest = polygon.centre(vertices), 0
  for _, vertex in ipairs(vertices) do
    farthest = math.max(farthest, math.abs(dot(normal, step(vertex, -1, centre))))
  end
  if farthest > FLATNESS then
    return ("it is not planar: a vertex lies %.3g m from its plane, and %g m is allowed. Split it into triangles")
      :format(farthest, FLATNESS)
  end
end

return polygon
