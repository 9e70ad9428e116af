--- Many arrivals that differ only in their gain and their delay, by a Farrow structure (Farrow 1988). The taps of a
--- fractional delay are a polynomial in the fraction. So each power of the fractions makes one train of impulses, which
--- goes through one fixed filter, and the cost hardly grows with the number of arrivals.
---@package
local memo = require "onda.internal.memo"
local onda = require "onda"

local signal = onda.signal

local farrow = {}

--- The polynomials' coefficients. With eight, the taps are within 1e-5 of the exact ones.
farrow.TERMS = 8

--- The sum that a family of filters gives.
---@param filters_at fun(fractions: Tensor): Tensor from [N] fractions of a sample, within a half, to taps [N, taps]
---@return fun(gains: Tensor, starts: Tensor, fractions: Tensor, length: integer): Tensor sum from three tensors [P] to
--- [length]; `starts` are whole samples, and none lies more than the taps before the result or after it
function farrow.new(filters_at)
  local spectra_at = memo(function(size)
    local degrees = onda.arange(0, farrow.TERMS - 1, 1, "float64")
    local nodes = ((degrees + 0.5) * (math.pi / farrow.TERMS)):cos() / 2 -- Chebyshev's, where the error is least
    return signal.rfft(onda.linalg.solve(nodes:unsqueeze(2) ^ degrees, filters_at(nodes)):float(), size)
  end)
  local taps
  return function(gains, starts, fractions, length)
    taps = taps or filters_at(onda.zeros({ 1 }, "float64")):size(2)
    local size, terms = signal.fast_size(length + taps), { gains }
    for degree = 2, farrow.TERMS do
      terms[degree] = terms[degree - 1] * fractions
    end
    -- A start before 0 wraps round to the end, from where its taps wrap back.
    local trains = onda.zeros(farrow.TERMS, size):index_add(2, starts % size + 1, onda.stack(terms))
    return signal.irfft((signal.rfft(trains) * spectra_at(size)):sum(1), size):resize(length)
  end
end

return farrow
