-- What a second thread gains in three training jobs, beside what it gains in a loop of pure multiply-adds; and what
-- their serial shares imply for more cores.
local Decoder = require "onda.models.bodies.decoder"
local onda = require "onda"
local settings = require "onda.models.upmix.settings"

local function diffrir(bench)
  local room = onda.room.load(bench.data "rooms/lab-mixed/room.json")
  return function() onda.models.diffrir.fit(room, { model = "paper", length = 96000, epochs = 20, quiet = true }) end
end

local function wavenet()
  local decoder, audio, condition = Decoder(), onda.randn(1, 49, 48000), onda.randn(1, 44, 30)
  return function() decoder(audio, condition):square():mean():backward() end
end

local function upmix()
  local network = onda.models.upmix.network { size = "paper", trunk = "none" }
  local frames, spectra = onda.rand(2, 8, 3, 300, 300), onda.signal.stft(onda.randn(2, 4, settings.WINDOW),
    settings.STFT)
  return function()
    onda.models.upmix.losses.combined(network(spectra:select(2, 1), frames), spectra:narrow(2, 2, 3)):backward()
  end
end

-- A job's seconds on one thread, and those that it would take on each number of cores if memory kept up and a pool
-- job's tasks were equal: Amdahl's law, with the whole rounds that the tasks need.
local function forecast(work, cores)
  local time_jobs = require("onda.native").internal.time_jobs
  onda.set_threads(1)
  time_jobs(true)
  local start = onda.clock()
  work()
  local whole, by_tasks = onda.clock() - start, time_jobs(false)
  local tasks, serial, seconds = onda.arange(#by_tasks), whole - by_tasks:sum():item(), {}
  for i, count in ipairs(cores) do
    seconds[i] = serial + by_tasks:dot((tasks / count):ceil() / tasks):item()
  end
  return whole, serial, seconds
end

return function(bench)
  local function compare(name, measure)
    local two, one = bench.race(function() return { measure(2) } end, function() return { measure(1) } end)
    bench.report { name = "Two threads: " .. name, seconds = two[1], peer = one[1], against = "one thread" }
  end
  compare("100 GFLOP of multiply-adds", function(threads) return 1e11 / bench.machine(threads).flops end)
  for _, job in ipairs { { "DiffRIR", diffrir }, { "WaveNet", wavenet }, { "MonoTo3D", upmix } } do
    local work = job[2](bench)
    compare(job[1] .. " training", function(threads)
      onda.set_threads(threads)
      return bench.time(work, 1)
    end)
    local cores = { 2, 8, 16 }
    local whole, serial, seconds = forecast(work, cores)
    for i, count in ipairs(cores) do
      bench.report { name = ("forecast for %d cores, %.1f%% being serial"):format(count, 100 * serial / whole),
        seconds = seconds[i], peer = whole, against = "one thread" }
    end
  end
end
