--- Convolution of a stream with long filters, a block at a time and with no delay beyond the block.
---
--- The start of the filters is cut into partitions of one block, and the rest goes to stages with longer partitions.
--- Each stage starts late enough in the filters to spread its work over several blocks.
local barrier = require "onda.internal.barrier"
local check = require "onda.check"
local internal = require("onda.native").internal
local onda = require "onda"
local values = require "onda.internal.values"

local GROWTH = 8
local MOST_BLOCKS = 512 -- in a partition: one transform is never split, and must take a small part of a block's time
local LONGEST = 32768   -- samples in a partition, unless the block is longer
local RUN = 16          -- bins that the engine reads together
local STEP_BYTES = 4096 -- of output, for each step of the collector
local COMPLEX = { dtype = "complex64" }

--- What `onda.signal.convolver` returns.
---@class Convolver
---@field inputs integer
---@field outputs integer
---@field taps integer
---@field block integer
local Convolver = {}
Convolver.__index = Convolver

local function add_stage(self, filters, size)
  local parts, runs = math.ceil(filters:size(3) / size), math.ceil((size + 1) / RUN)
  local spectra = onda.zeros({ runs, self.outputs, self.inputs, parts, RUN }, COMPLEX)
  for output = 1, self.outputs do -- one at a time, so that what lies between stays in the cache
    local bins = onda.signal.rfft(filters[output]:resize(parts * size):reshape(self.inputs, parts, size), 2 * size)
    spectra:select(2, output):copy_(bins:resize(runs * RUN):reshape(self.inputs, parts, runs, RUN):permute(3, 1, 2, 4))
  end
  table.insert(self.filters, spectra)
  table.insert(self.histories, onda.zeros({ runs, self.inputs, parts, RUN }, COMPLEX))
  table.insert(self.sums, onda.zeros({ self.outputs, size + 1 }, COMPLEX))
end

---@package
function Convolver.new(filters, block)
  if check.tensor("convolver", "filters", filters):dim() > 3 or filters:dim() == 0 or filters:numel() == 0
    or filters:is_complex() then
    check.fail("convolver: the filters must be real, and [taps], [outputs, taps] or [outputs, inputs, taps], but are "
      .. "%s %s", filters.dtype, check.shape(filters))
  end
  local tracked = values.tracked(filters) and filters or nil
  local taps, outputs = filters:size(-1), filters:dim() > 1 and #filters or 1
  filters = filters:detach():float():reshape(outputs, -1, taps)
  local self = { outputs = outputs, inputs = filters:size(2), taps = taps, block = block, filters = {}, histories = {},
    sums = {}, steps = 0, garbage = 0, tracked = tracked }
  local start, size, rings = 0, block, 0
  while true do
    local growth = math.min(GROWTH, math.floor(math.min(MOST_BLOCKS * block, LONGEST) / size))
    local longer = growth * size
    local stop = start + longer
    local last = growth < 2 or taps <= stop + longer
    add_stage(self, filters[{ {}, {}, { start + 1, last and taps or stop } }], size)
    rings = rings + 2 * size
    if last then
      break
    end
    start, size = stop, longer
  end
  self.heard = onda.zeros(self.inputs, 3 * size + block)
  self.pending = onda.zeros(outputs, rings + RUN) -- the extra keeps the rows from competing for one set of the cache
  return setmetatable(self, Convolver)
end

--- Lua's collector sees only the blocks' handles, so they would pile up until the engine ordered a whole collection,
--- which can take longer than a block lasts. This does that work a little at a time.
---@param self Convolver
local function collect_some(self)
  self.garbage = self.garbage + 4 * self.outputs * self.block
  if self.garbage >= STEP_BYTES and collectgarbage "isrunning" then
    collectgarbage("step", math.floor(self.garbage / STEP_BYTES))
    self.garbage = self.garbage % STEP_BYTES
  end
end

--- The next block of the output. Blocks of zeros bring out the filters' tails. It has no gradient.
---@param block Tensor [inputs, block], or [block] for one input
---@return Tensor float32 [outputs, block]
---@usage local convolver = onda.signal.convolver(onda.tensor { 1, 0, 0, 0.5 }, { block = 2 })
--- return convolver:process(onda.tensor { 1, 2 }), convolver:process(onda.zeros(2))
function Convolver:process(block)
  local dim = check.tensor("process", "block", block):dim()
  if dim < 1 or dim > 2 or (dim == 1 and 1 or #block) ~= self.inputs or block:size(dim) ~= self.block then
    check.fail("process: the block must be [%d, %d], but is %s", self.inputs, self.block, check.shape(block))
  elseif block:is_complex() then
    check.fail("process: the block must be real, but is %s", block.dtype)
  end
  local out = internal.partitioned_step(block, self.heard, self.pending, self.filters, self.histories, self.sums,
    self.steps)
  self.steps = self.steps + 1
  collect_some(self)
  return (self.tracked or block:needs_grad()) and barrier.raise("process", out, block, self.tracked) or out
end

return Convolver
