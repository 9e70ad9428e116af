-- Batches of real transforms beside FFTW's measured plans, on one thread each.
local ffi = require "ffi"
local onda = require "onda"

ffi.cdef [[
void *fftwf_plan_many_dft_r2c(int rank, const int *n, int count, float *in, const int *in_embed, int in_stride,
  int in_gap,
                              void *out, const int *out_embed, int out_stride, int out_gap, unsigned flags);
void fftwf_execute(void *plan);
void *fftwf_malloc(size_t bytes);
]]

local SAMPLES, PATIENT = 2 ^ 18, 32

return function(bench)
  local fftw = ffi.load "libfftw3f.so.3"
  onda.set_threads(1)
  for _, size in ipairs { 256, 512, 1024, 2048, 4096, 1022 } do
    local rows, bins = math.floor(SAMPLES / size), size / 2 + 1
    local x, from, to = onda.randn(rows, size), fftw.fftwf_malloc(4 * rows * size), fftw.fftwf_malloc(8 * rows * bins)
    local plan = fftw.fftwf_plan_many_dft_r2c(1, ffi.new("int[1]", size), rows, from, nil, 1, size, to, nil, 1, bins,
      PATIENT)
    for i, value in ipairs(x:flatten():tolist()) do
      ffi.cast("float *", from)[i - 1] = value
    end
    local ours, theirs = bench.race(function() return { bench.time(function() onda.signal.rfft(x) end, 500) } end,
      function() return { bench.time(function() fftw.fftwf_execute(plan) end, 500) } end)
    for i, value in ipairs(onda.signal.rfft(x):view_as_real():flatten():tolist()) do
      assert(math.abs(value - ffi.cast("float *", to)[i - 1]) < 1e-3, "FFTW's bins differ")
    end
    bench.report { name = ("%d real FFTs of %d, one thread"):format(rows, size), seconds = ours[1], peer = theirs[1],
      against = "FFTW", flops = rows * 2.5 * size * math.log(size, 2) }
  end
end
