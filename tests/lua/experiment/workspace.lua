-- A scratch folder with a copy of tests/fixtures/train.lua, and commands that run in it.
local support = require "tests.support"

local Workspace = {}
Workspace.__index = Workspace

function Workspace.new()
  local self = setmetatable({ folder = support.folder() }, Workspace)
  self:write("train.lua", support.read "tests/fixtures/train.lua")
  return self
end

function Workspace:write(name, bytes)
  support.write(self.folder .. "/" .. name, bytes)
end

-- Runs a shell command, in which ONDA is the program and MPIRUN keeps to this machine's shared memory and loopback.
function Workspace:shell(command)
  command = command:gsub("%f[%w_]%u+%f[^%w_]", {
    ONDA = support.quote(support.program),
    MPIRUN = "timeout 120 mpirun --allow-run-as-root --oversubscribe --mca pml ob1 --mca btl self,vader "
      .. "--mca oob_tcp_if_include lo",
  })
  return support.shell(("cd %s && %s; exit $?"):format(self.folder, command))
end

-- The same for a command that must succeed. Returns what it printed.
function Workspace:run(command)
  local result = self:shell(command)
  assert(result.status == 0, ("%s: status %d\n%s%s"):format(command, result.status, result.out, result.err))
  return result.out
end

-- Hashes of a run's results.
function Workspace:bits(run)
  return self:run(("cd %s && sha256sum *.safetensors metrics.jsonl scores.json && ls -A"):format(run))
end

return Workspace
