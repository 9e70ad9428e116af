-- What else may go on in the engine's process: signals, forks, locales, finalizers and many threads.
local support = require "tests.support"

-- What a script prints, in a process of its own.
local function printed(code, env)
  local result = support.succeeds { env = (env or "") .. " timeout 60", "-e", code }
  assert.equal("", result.err)
  return result.out
end

local C = [[
  local ffi = require "ffi"
  ffi.cdef "void *signal(int, void *); int siginterrupt(int, int), getpid(void), ualarm(int, int);"
  local C, SIGALRM, SIGCHLD, IGNORE = ffi.C, 14, 17, ffi.cast("void *", 1)
]]

describe("a signal", function()
  it("of the host's does not fail a read or a write", function()
    local folder = support.folder()
    support.write(folder .. "/slow.sh", [[
      sleep .1; (printf a; sleep .1; printf b) >there
      sleep .1; count=$( (sleep .1; wc -c) <back); echo $count >count
    ]])
    local code = C .. [[
      C.signal(SIGALRM, C.getpid) C.siginterrupt(SIGALRM, 1) C.ualarm(5000, 5000)
      onda.fs.write("back", onda.fs.read("there"):rep(1e5))
      local count = onda.fs.read "count"
      C.ualarm(0, 0)
      io.write(count)
    ]]
    assert.equal("200000\n", printed(code, "cd " .. folder .. "; mkfifo there back count; timeout 60 sh slow.sh &"))
  end)

  it("that is ignored does not hide how a child ended", function()
    local damaged = support.write(support.folder() .. "/x.sofa", "\137HDF\r\n\26\n" .. ("text"):rep(100))
    local code = C .. ([[
      C.signal(SIGCHLD, IGNORE)
      onda.hrtf.load "tests/fixtures/delayed.sofa"
      print(pcall(onda.hrtf.load, %q))
    ]]):format(damaged)
    assert.matches("NetCDF: HDF error", printed(code))
    code = "local i = require('onda.native').internal print((i.wait(i.start { 'sh', '-c', 'exit 3' })))"
    assert.equal("3\n", support.succeeds({ env = "env --ignore-signal=CHLD", "-e", code }).out)
  end)
end)

describe("a forked process", function()
  it("starts a pool of its own", function()
    assert.equal("2\n", printed [[
      local internal = require("onda.native").internal
      onda.set_threads(2)
      local x = (onda.ones(1e5) + 1):clone()
      local id, pipe = internal.fork()
      if id == 0 then
        onda.set_threads(2)
        x:sum()
        internal.send(pipe, tostring(#onda.fs.list "/proc/self/task"))
        internal.stop_worker(0)
      end
      print(internal.receive(pipe))
    ]])
  end)
end)

describe("the count of allocated bytes", function()
  it("does not depend on what blocks were freed before", function()
    assert.equal("1\n", printed [[
      local function cost()
        local before = onda.memory().allocated
        local x = onda.zeros(1e6)
        return onda.memory().allocated - before, x
      end
      local fresh, kept = cost()
      onda.zeros(1.8e6) collectgarbage()
      print(cost() / fresh + kept:sum():item())
    ]])
  end)
end)

describe("a locale with a decimal comma", function()
  it("leaves the default arguments as they are", function()
    local folder = support.folder()
    support.write(folder .. "/source", 'LC_NUMERIC\ndecimal_point ","\nthousands_sep ""\ngrouping -1\nEND LC_NUMERIC\n')
    support.shell(("localedef -c -i %s/source %s/comma"):format(folder, folder))
    if not io.open(folder .. "/comma/LC_NUMERIC") then
      pending "localedef cannot make a locale here"
    end
    local code = "assert(os.setlocale('comma', 'numeric')) print(onda.leaky_relu(onda.tensor(-100)):round():item())"
    assert.equal("-1\n", printed(code, "LOCPATH=" .. folder))
  end)
end)

describe("a finalizer", function()
  -- After `soon(f)`, the next thing that Lua allocates runs f.
  local SOON = [[
    local function soon(f)
      collectgarbage("setpause", 0) collectgarbage("setstepmul", 0) collectgarbage()
      getmetatable(newproxy(true)).__gc = f
    end
  ]]

  -- A later LuaJIT prints such an error, where this one raises it.
  local function last_word(code) return support.succeeds({ "-e", SOON .. code }).out:match "(%S+)%s*$" end

  it("that raises inside an op leaks nothing", function()
    assert.equal("0", last_word [[
      local x = onda.ones(1000)
      local function live() collectgarbage() collectgarbage() return onda.memory().live end
      local before = live()
      pcall(function() soon(error) local _ = x:sin() end)
      print(live() - before)
    ]])
  end)

  it("that raises inside backward leaves gradients working", function()
    assert.equal("true", last_word [[
      local x = onda.ones(1):requires_grad()
      local y = onda.op { forward = function(v) return v end, backward = function(grad) return grad end }(x)
      pcall(function() soon(error) y:backward(nil, true) end)
      x.grad = nil
      y:backward()
      print(onda.is_grad_enabled() and x.grad:item() == 1)
    ]])
  end)

  it("does not change the message of a failure", function()
    assert.equal("-1", last_word [[
      local x, y = onda.ones(2), onda.ones(3)
      print(pcall(function() soon(function() pcall(onda.zeros, -5) end) local _ = x + y end))
    ]])
  end)
end)

describe("OpenBLAS", function()
  it("gives the same bits on the pool's threads alone, in each build that is installed", function()
    local builds = support.shell("ls -d /usr/lib/*/openblas-*/").out
    for folder in (builds == "" and "/usr/lib" or builds):gmatch "%S+" do
      assert.equal("0\n", printed([[
        onda.set_threads(8)
        local a, b = onda.randn(40, 300, 500):sin(), onda.randn(500, 300)
        local before = #onda.fs.list "/proc/self/task" -- the pool, and any thread of a sanitizer
        onda.set_threads(1)
        local alone = a:matmul(b)
        onda.set_threads(8)
        for _ = 1, 5 do assert(a:matmul(b):equal(alone)) end
        print(#onda.fs.list "/proc/self/task" - before)
      ]], "OMP_NUM_THREADS=4 LD_LIBRARY_PATH=" .. folder))
    end
  end)

  it("is not entered by more threads than it has buffers for #slow", function()
    assert.equal("2000\n", printed [[
      onda.set_threads(256)
      local a = onda.ones(128, 2000):expand(1000, -1, -1)
      print(a:matmul(onda.ones(2000, 128)):mean():item())
    ]])
  end)
end)

describe("Open MPI", function()
  it("is told that the process has threads, and is not finished by a forked worker #slow", function()
    local Workspace = require "tests.lua.experiment.workspace"
    local space = Workspace.new()
    space:write("ranks.lua", [[
      local ffi, internal = require "ffi", require("onda.native").internal
      ffi.cdef "int MPI_Query_thread(int *level);"
      local level, rank = ffi.new "int[1]", onda.parallel.rank()
      ffi.load("libmpi.so.40").MPI_Query_thread(level)
      local id, pipe = internal.fork()
      if id == 0 then os.exit(0) end
      pcall(internal.receive, pipe)
      local total = onda.parallel.sum(onda.tensor(level[0]))
      if rank == 1 then print(total:item()) end
    ]])
    assert.equal("4\n", space:run "MPIRUN -n 2 ONDA ranks.lua") -- MPI_THREAD_SERIALIZED is 2
  end)
end)
