-- Busted's output: a line for each file, the failures and skips, and "N passed, N failed".
local busted = require "busted"
local onda = require "onda"
local support = require "tests.support"

return function()
  local handler = require "busted.outputHandlers.base"()
  local started, earlier

  busted.subscribe({ "file", "start" }, function()
    started, earlier = onda.clock(), handler.successesCount
    return nil, true
  end)

  busted.subscribe({ "test", "start" }, function()
    onda.seed(1)
    return nil, true
  end)

  busted.subscribe({ "file", "end" }, function(file)
    print(("%-52s %4d ok %6.1f s"):format(file.name, handler.successesCount - earlier, onda.clock() - started))
    io.stdout:flush()
    return nil, true
  end)

  busted.subscribe({ "exit" }, function()
    support.clean_up()
    for _, skip in ipairs(handler.pendings) do
      print(("skipped: %s: %s"):format(skip.name, tostring(skip.message)))
    end
    for _, list in ipairs { handler.failures, handler.errors } do
      for _, failure in ipairs(list) do
        print(("\nFAILED: %s\n%s"):format(failure.name, tostring(failure.message)))
      end
    end
    local skipped = handler.pendingsCount > 0 and (", %d skipped"):format(handler.pendingsCount) or ""
    local failed = #handler.failures + #handler.errors
    print(("%d passed, %d failed%s"):format(handler.successesCount, failed, skipped))
    io.stdout:flush() -- a sanitizer's report would end the process without it
    if failed > 0 then
      os.exit(1, true)
    end
    return nil, true
  end)

  return handler
end
