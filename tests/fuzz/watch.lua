-- Runs the rounds of a fuzzing target in forked processes, and stops those that take too much time or memory.
local ffi = require "ffi"
local onda = require "onda"

ffi.cdef [[
  int fork(void); int waitpid(int, int *, int); int kill(int, int); void _exit(int); int usleep(unsigned);
  void *mmap(void *, size_t, int, int, int, long);
]]

local C = ffi.C
local SECONDS, PAGES = 4, 1.5e9 / 4096 -- for one round, in the CPU's time: a busy machine is no fault
local STALLED = 120 -- seconds by the clock, for a round that only waits
local READ_WRITE, SHARED_ANONYMOUS, NO_HANG, KILL = 3, 0x21, 1, 9

local shared = ffi.cast("struct { double round, tried, refused; bool ended; char fault[400]; } *",
  C.mmap(nil, 4096, READ_WRITE, SHARED_ANONYMOUS, -1, 0))

local function work(try, first, last, deadline, ends)
  for round = first, last do
    shared.round = round
    local ok, refused = pcall(try, round)
    shared.tried = shared.tried + (refused == nil and 0 or 1)
    if not ok then
      ffi.copy(shared.fault, tostring(refused):sub(1, 399))
      break
    end
    shared.refused = shared.refused + (refused and 1 or 0)
    shared.ended = ends and not refused
    if shared.ended or onda.clock() > deadline then
      break
    end
  end
  C._exit(0)
end

-- The CPU's seconds and the pages of memory that a child has.
local function usage(child)
  local file, fields = assert(io.open(("/proc/%d/stat"):format(child))), {}
  for word in file:read "*a":match ".*%) (.*)":gmatch "%S+" do
    fields[#fields + 1] = word
  end
  file:close()
  return (fields[12] + fields[13]) / 100, tonumber(fields[22])
end

-- Waits for a child, and gives what went wrong, if anything, and whether that was only a lack of time or memory.
local function wait(child)
  local status, round, since, before = ffi.new "int[1]", nil, nil, nil
  while C.waitpid(child, status, NO_HANG) == 0 do
    local seconds, pages = usage(child)
    if round ~= shared.round then
      round, since, before = shared.round, onda.clock(), seconds
    end
    local excess = (seconds - before > SECONDS or onda.clock() - since > STALLED) and "out of time"
      or pages > PAGES and "out of memory"
    if excess then
      C.kill(child, KILL)
      C.waitpid(child, status, 0)
      return excess, true
    end
    C.usleep(10000)
  end
  return status[0] ~= 0 and ("crashed with wait status %d"):format(status[0])
    or shared.fault[0] ~= 0 and ffi.string(shared.fault)
end

-- Tries rounds from `first` to `last` or for some seconds, prints each fault, and gives the counts. A target that
-- `ends` does so at the first round that it does not refuse.
return function(target, folder, first, last, seconds)
  local try, describe = target:prepare(folder)
  local start, batch, faults, stopped = onda.clock(), target.batch or 5000, 0, 0
  shared.tried, shared.refused, shared.ended = 0, 0, false
  while first <= last and not shared.ended and onda.clock() < start + seconds do
    shared.round, shared.fault[0] = first, 0
    io.stdout:flush()
    local child, batch_end = C.fork(), math.min(math.ceil(first / batch) * batch, last)
    assert(child >= 0, "cannot fork")
    if child == 0 then
      work(try, first, batch_end, math.min(start + seconds, onda.clock() + SECONDS / 2), target.ends or false)
    end
    local problem, exhausted = wait(child)
    if problem then
      print(("%s: round %d%s: %s"):format(target.name, shared.round, describe and ", " .. describe(shared.round) or "",
        problem))
      local allowed = exhausted and target.may_exhaust
      faults, stopped = faults + (allowed and 0 or 1), stopped + (allowed and 1 or 0)
    end
    first = (target.batch and (exhausted or not problem) and batch_end or shared.round) + 1
  end
  return { seconds = onda.clock() - start, inputs = shared.tried, refused = shared.refused, stopped = stopped,
    faults = faults, next = first }
end
