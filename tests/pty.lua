-- Runs the program on a pseudo-terminal, and types to it.
local ffi = require "ffi"
local onda = require "onda"
local support = require "tests.support"

ffi.cdef [[
int posix_openpt(int);
int unlockpt(int);
char *ptsname(int);
int pty_poll(void *, unsigned long, int) __asm__("poll");
long pty_read(int, void *, size_t) __asm__("read");
long pty_write(int, const void *, size_t) __asm__("write");
int pty_close(int) __asm__("close");
]]

local C = ffi.C
local OPEN_FLAGS = 2 + 0x100 + 0x80000 -- O_RDWR, O_NOCTTY, O_CLOEXEC
local PATIENCE = 30 -- seconds

local Pty = {}
Pty.__index = Pty

-- `words` are as for support.onda, and `history` names the history file.
function Pty.start(words)
  local master, command = C.posix_openpt(OPEN_FLAGS), { support.quote(support.program) }
  assert(master >= 0 and C.unlockpt(master) == 0)
  for i, word in ipairs(words) do
    command[i + 1] = support.quote(word)
  end
  local shell = "TERM=xterm NO_COLOR= ONDA_HISTORY=%s setsid -c -w %s <>%s >&0 2>&0; echo $?"
  local process = assert(io.popen(shell:format(
    support.quote(words.history or ""), table.concat(command, " "), ffi.string(C.ptsname(master)))))
  return setmetatable({ master = master, process = process, unread = "" }, Pty)
end

function Pty:send(keys)
  assert(C.pty_write(self.master, keys, #keys) == #keys)
  return self
end

-- Waits for a text, and returns what came before it.
function Pty:expect(text)
  local deadline, buffer = onda.clock() + PATIENCE, ffi.new "char[4096]"
  local watch = ffi.new("struct { int descriptor; short wanted, found; }", self.master, 1)
  while not self.unread:find(text, 1, true) do
    if onda.clock() > deadline then
      error(("waited in vain for %q after %q"):format(text, self.unread), 2)
    elseif C.pty_poll(watch, 1, 100) > 0 then
      local count = math.max(tonumber(C.pty_read(self.master, buffer, 4096)), 0)
      self.unread = self.unread .. ffi.string(buffer, count):gsub("\r", "")
    end
  end
  local first, last = self.unread:find(text, 1, true)
  local before = self.unread:sub(1, first - 1)
  self.unread = self.unread:sub(last + 1)
  return before
end

-- Types a line at the prompt, and returns what is printed between its echo and the next prompt.
function Pty:enter(keys)
  self:send(keys .. "\n")
  return self:expect "\n> ":match "\n(.*)$" or ""
end

-- Lets the program get on with something that it cannot announce.
function Pty.pause(_, seconds)
  C.pty_poll(nil, 0, seconds * 1000)
end

-- Waits for the program to end, and returns its status.
function Pty:status()
  return self.process:read "*n"
end

-- Hangs up, which ends the program if it still runs.
function Pty:close()
  C.pty_close(self.master)
  self.process:close()
end

return Pty
