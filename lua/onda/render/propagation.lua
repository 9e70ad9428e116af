--- What a search finds between a source and one point, and what each of its paths does to the sound.
---@package
local onda = require "onda"

local propagation = {}

--- Where patterns are sampled. Sources and microphones share these frequencies, so that they may change places.
propagation.HERTZ = { 125, 250, 500, 1000, 2000, 2800, 4000, 5600, 8000, 11300, 16000 }

--- The P paths to one point. The specular ones come first, in the order of `paths`.
---@class Propagation
---@field paths Paths
---@field length Tensor [P], metres
---@field exit Tensor [P, 3], in the room's frame
---@field arrival Tensor [P, 3]
---@field arrivals fun(rows: Tensor?): Arrivals the filters and delays of the paths with those numbers, or of all
---@field sum? fun(length: integer): Tensor? the sum of all paths at an omnidirectional point, where there is a shortcut
---@package

--- The gain of each path: the one formula of geometrical acoustics that every room shares.
---@param meetings Tensor [P, M], how often each path meets each material
---@param surfaces Tensor [M, B], the log of the pressure that each material passes on
---@param radiation Tensor|number|nil [P, B] or [P, 1], the log gain of the source, and of whatever else a path meets
---@param metres Tensor [P]
---@param air Tensor? [B], nepers of pressure a metre
---@return Tensor log_gains [P, B]
function propagation.log_gains(meetings, surfaces, radiation, metres, air)
  local travel = metres:to(surfaces.dtype):unsqueeze(2)
  local logs = meetings:matmul(surfaces) - travel:log()
  logs = radiation and logs + radiation or logs
  return air and logs - travel * air or logs
end

local FAINTEST = 1e-9

--- Real gains as logarithms and signs. The null of a pattern is moved off 0, and so keeps its gradient.
---@param gains Tensor [P, B]
---@return Tensor log_gains [P, B]
---@return Tensor inverted bool [P], by the sign of the sum over the bands
function propagation.signed_logs(gains)
  local nudged = gains + onda.where(gains:lt(0), -FAINTEST, FAINTEST)
  return nudged:abs():log():float(), nudged:sum(2):lt(0)
end

--- A source's gain along each of some directions in the room.
---@param source Source
---@param directions Tensor [P, 3]
---@param hertz number[]
---@return Tensor [P, #hertz] or [P, 1]
function propagation.radiated(source, directions, hertz)
  return source.pattern and source.pattern:gains(directions:matmul(source.frame:t()), hertz)
    or onda.ones({ #directions, 1 }, "float64")
end

return propagation
