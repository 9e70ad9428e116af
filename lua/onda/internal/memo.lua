--- Keeping a function's latest results, such as filter banks that depend only on a size and a rate.
---@private

local KEPT = 16

--- A function that gives the same result again for the same arguments, which are numbers or lists of numbers. Callers
--- share that result, so none may write to it.
---@generic F: function
---@param make F
---@return F
return function(make)
  local known, count = {}, 0
  return function(...)
    local words = { ... }
    for i, word in ipairs(words) do
      words[i] = type(word) == "table" and table.concat(word, ",") or word
    end
    local key = table.concat(words, " ")
    if known[key] == nil then
      if count == KEPT then
        known, count = {}, 0
      end
      known[key], count = make(...), count + 1
    end
    return known[key]
  end
end
