--- Objects with fields that are worked out when they are first read.
---@private
local onda = require "onda"

--- The metatable of such objects. A field keeps its gradient even if it is first read under `no_grad`, since its next
--- reader may need that.
---@param derived table<string, fun(object: table): any> what works out each field
---@param methods? table<string, function>
---@return table metatable
return function(derived, methods)
  return {
    __index = function(object, key)
      if not derived[key] then
        return methods and methods[key]
      end
      local earlier = onda.set_grad_enabled(true)
      local ok, value = pcall(derived[key], object)
      onda.set_grad_enabled(earlier)
      object[key] = (ok or error(value, 0)) and value
      return value
    end,
  }
end
