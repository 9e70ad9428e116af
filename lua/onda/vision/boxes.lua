--- Boxes {left, top, right, bottom}, in shares of the image.
local onda = require "onda"

local boxes = {}

local function area(box)
  return math.max(box[3] - box[1], 0) * math.max(box[4] - box[2], 0)
end

--- The intersection over the union.
---@param a number[]
---@param b number[]
---@return number
---@usage onda.vision.boxes.overlap({ 0, 0, 0.5, 1 }, { 0.25, 0, 0.75, 1 })
function boxes.overlap(a, b)
  local shared = area { math.max(a[1], b[1]), math.max(a[2], b[2]), math.min(a[3], b[3]), math.min(a[4], b[4]) }
  return shared > 0 and shared / (area(a) + area(b) - shared) or 0
end

--- The object whose box overlaps a given one most, if any does.
---@param box number[]
---@param objects { box: number[] }[]
---@return table? object, number overlap
---@usage onda.vision.boxes.match({ 0, 0, 0.5, 1 }, { { box = { 0.4, 0, 1, 1 } }, { box = { 0, 0, 0.4, 1 } } })
function boxes.match(box, objects)
  local best, most = nil, 0
  for _, object in ipairs(objects) do
    local overlap = boxes.overlap(box, object.box)
    if overlap > most then
      best, most = object, overlap
    end
  end
  return best, most
end

--- The box at any time, along straight lines between a few, and held before the first and after the last.
---@param keys { time: number, box: number[] }[] in order of time
---@param time number
---@return number[]
---@usage local keys = { { time = 0, box = { 0, 0, 0.2, 1 } }, { time = 2, box = { 0.8, 0, 1, 1 } } }
--- return onda.vision.boxes.interpolate(keys, 1)
function boxes.interpolate(keys, time)
  local after = 1
  while after < #keys and keys[after].time < time do
    after = after + 1
  end
  local a, b, box = keys[math.max(after - 1, 1)], keys[after], {}
  local share = b.time > a.time and math.min((time - a.time) / (b.time - a.time), 1) or 1
  for i = 1, 4 do
    box[i] = a.box[i] + share * (b.box[i] - a.box[i])
  end
  return box
end

--- The pixels of a box, at least one, as a view.
---@param image Tensor [..., height, width]
---@param box number[]
---@return Tensor
---@usage onda.vision.boxes.crop(onda.eye(4), { 0.5, 0.5, 1, 1 })
function boxes.crop(image, box)
  for i = 1, 2 do
    local size = image:size(-i)
    local first = math.min(math.max(math.floor(box[i] * size + 0.5), 0), size - 1)
    image = image:narrow(-i, first + 1, math.max(math.min(math.floor(box[i + 2] * size + 0.5), size) - first, 1))
  end
  return image
end

--- The box around each connected region of equal values other than 0.
---@param labels Tensor [height, width]
---@return number[][]
---@usage onda.vision.boxes.of_regions(onda.tensor { { 1, 1, 0, 1 }, { 0, 1, 0, 0 } })
function boxes.of_regions(labels)
  local height, width, found = #labels, labels:size(2), {}
  -- A border of zeros spares the checks at the edges.
  local cells, stride = onda.pad(labels:float(), { 1, 1, 1, 1 }):flatten():tolist(), width + 2
  local steps = { -stride - 1, -stride, -stride + 1, -1, 1, stride - 1, stride, stride + 1 }
  for start, label in ipairs(cells) do
    if label ~= 0 then
      local waiting, left, top, right, bottom = { start }, width, height, 1, 1
      cells[start] = 0
      while waiting[1] do
        local cell = table.remove(waiting)
        local row, column = math.floor((cell - 1) / stride), (cell - 1) % stride
        left, top, right, bottom = math.min(left, column), math.min(top, row), math.max(right, column),
          math.max(bottom, row)
        for _, step in ipairs(steps) do
          if cells[cell + step] == label then
            waiting[#waiting + 1], cells[cell + step] = cell + step, 0
          end
        end
      end
      found[#found + 1] = { (left - 1) / width, (top - 1) / height, right / width, bottom / height }
    end
  end
  return found
end

return boxes
