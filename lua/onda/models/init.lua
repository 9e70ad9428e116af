--- The models, one folder a paper. Each loads on first use, as in `onda.models.diffrir`.
return setmetatable({}, {
  __index = function(_, name)
    local module = "onda.models." .. tostring(name)
    return tostring(name):match "^%a[%w_]*$" and package.searchpath(module, package.path) and require(module) or nil
  end,
})
