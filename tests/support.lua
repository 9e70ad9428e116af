-- Assertions and fixtures that tests share.
local onda = require "onda"

local support = {}

function support.quote(word)
  return "'" .. tostring(word):gsub("'", "'\\''") .. "'"
end

function support.read(path)
  local file = assert(io.open(path, "rb"))
  local bytes = file:read "*a"
  file:close()
  return bytes
end

function support.write(path, bytes)
  local file = assert(io.open(path, "wb"))
  assert(file:write(bytes))
  file:close()
  return path
end

-- The rows of a CSV file that have a number in their second cell.
function support.csv(path)
  local rows = {}
  for line in io.lines(path) do
    local cells = {}
    for cell in line:gmatch "[^,;\r]+" do
      cells[#cells + 1] = tonumber(cell) or cell
    end
    rows[#rows + 1] = type(cells[2]) == "number" and cells or nil
  end
  return rows
end

local function first_line(command)
  local pipe = assert(io.popen(command))
  local line = pipe:read "*l"
  pipe:close()
  return line
end

-- The program under test, by its full path.
support.program = first_line("realpath " .. support.quote(arg[-1]))

local scratch, folders = nil, 0

-- A new empty folder, removed when the tests end.
function support.folder()
  scratch, folders = scratch or first_line "mktemp -d", folders + 1
  local path = scratch .. "/" .. folders
  assert(os.execute("mkdir " .. support.quote(path)) == 0)
  return path
end

function support.clean_up()
  if scratch then
    os.execute("rm -rf " .. support.quote(scratch))
  end
end

-- Runs a shell command, and returns { status, out, err }.
function support.shell(command)
  local folder = support.folder()
  local status = first_line(("(%s) </dev/null >%s/out 2>%s/err; echo $?"):format(command, folder, folder))
  return { status = tonumber(status), out = support.read(folder .. "/out"), err = support.read(folder .. "/err") }
end

-- Runs the program with a list of arguments; `env` in the list is a prefix such as "ONDA_THREADS=1".
function support.onda(words)
  local parts = { words.env or "", support.quote(support.program) }
  for _, word in ipairs(words) do
    parts[#parts + 1] = support.quote(word)
  end
  return support.shell(table.concat(parts, " "))
end

-- Runs the program, and asserts that it ends well.
function support.succeeds(words)
  local result = support.onda(words)
  assert(result.status == 0, result.err)
  return result
end

-- Runs the program, and asserts its status and a message that holds the text and no line of the library.
function support.refuses(words, status, text)
  local result = support.onda(words)
  assert(result.status == status and result.err:find(text, 1, true) and not result.err:find "%.lua:%d",
    ("expected status %d and %q, got %d and: %s"):format(status, text, result.status, result.err))
end

-- The path of a file under ../shared/data. Where that is absent, skips the test through busted's `pending`.
function support.data(path)
  local full = "../shared/data/" .. path
  local file = io.open(full)
  if not file then
    getfenv(2).pending(full .. " is not there")
  end
  file:close()
  return full
end

-- The file of a pretrained model, fetched by its name. Where it is not to be had, skips the test.
function support.weights(name)
  local ok, result = pcall(onda.hub.find, name)
  if not ok then
    getfenv(2).pending(result)
  end
  return result
end

-- Prints a figure that the docs quote, when ONDA_FIGURES is set.
function support.figure(format, ...)
  if os.getenv "ONDA_FIGURES" then
    print(format:format(...))
  end
end

local function widen(x)
  local complex = onda.is_tensor(x) and x:is_complex()
  return onda.tensor(x, complex and "complex128" or "float64")
end

-- The largest difference, as a share of the largest expected magnitude. Tensors, tables and numbers all serve.
function support.error(actual, expected)
  actual, expected = widen(actual), widen(expected)
  local shape = require("onda.check").shape
  if shape(actual) ~= shape(expected) then
    error(("expected shape %s, got %s"):format(shape(expected), shape(actual)), 3)
  elseif expected:numel() == 0 then
    return 0
  end
  local scale = expected:abs():max():item()
  return (actual - expected):abs():max():item() / (scale > 0 and scale or 1)
end

function support.close(actual, expected, tolerance)
  local found = support.error(actual, expected)
  if found > (tolerance or 1e-5) or found ~= found then
    local text = "relative error %.3g is over %.3g\nexpected %s\ngot %s"
    error(text:format(found, tolerance or 1e-5, tostring(widen(expected)), tostring(widen(actual))), 2)
  end
end

-- Asserts that f raises a message that holds each of the given texts, and returns the message.
function support.fails(f, ...)
  local ok, message = pcall(f)
  if ok then
    error("expected an error that says: " .. table.concat({ ... }, " ... "), 2)
  end
  for _, text in ipairs { ... } do
    if not tostring(message):find(text, 1, true) then
      error(("expected the error to say %q, but it was: %s"):format(text, tostring(message)), 2)
    end
  end
  return message
end

-- Calls f under each instruction set that the CPU has.
function support.each_isa(f)
  local usual, supported = onda.isa()
  for _, name in ipairs(supported) do
    onda.set_isa(name)
    local ok, problem = pcall(f, name)
    onda.set_isa(usual)
    if not ok then
      error(("with %s kernels: %s"):format(name, type(problem) == "table" and problem.message or problem), 0)
    end
  end
end

-- Asserts that the tensors which f returns have the same bits at 1, 2 and 8 threads.
function support.same_at_any_thread_count(f)
  local usual, results = onda.threads(), {}
  for i, count in ipairs { 1, 2, 8 } do
    onda.set_threads(count)
    onda.seed(1)
    results[i] = { f() }
    onda.set_threads(usual)
    for k, x in ipairs(results[i]) do
      if not x:equal(results[1][k]) then
        error(("result %d differs at %d threads"):format(k, count), 2)
      end
    end
  end
end

return support
