--- Pretrained weights, by their name on Hugging Face or from a folder.
local check = require "onda.check"
local fs = require "onda.fs"
local internal = require("onda.native").internal
local onda = require "onda"
local whole = require "onda.whole"

local hub = {}

local FILE = "model.safetensors"

local function variable(name)
  local value = os.getenv(name)
  return value ~= "" and value or nil
end

--- Where downloads and other files that can be made again are kept: ONDA_CACHE, or else "onda" in the user's cache.
---@return string
---@usage onda.hub.cache()
function hub.cache()
  return variable "ONDA_CACHE"
    or fs.join(variable "XDG_CACHE_HOME" or fs.join(variable "HOME" or ".", ".cache"), "onda")
end

-- The file takes its name only once it has arrived whole.
local function download(name, path)
  local host = (variable "HF_ENDPOINT" or "https://huggingface.co"):gsub("/+$", "")
  local address = ("%s/%s/resolve/main/%s"):format(host, name, FILE)
  whole.sweep(fs.dirname(path))
  if not pcall(onda.process.run, { "curl", "--version" }) then
    check.fail("fetching %s needs the package curl: install it, or save %s in a folder and name that", name, address)
  end
  io.stderr:write(("Fetching %s into %s\n"):format(name, fs.dirname(path)))
  local ok, problem = pcall(whole.file, path, function(partial)
    onda.process.run { "curl", "--silent", "--show-error", "--fail", "--location", "--proto", "=https,http",
      "--connect-timeout", 30, "--speed-limit", 1, "--speed-time", 300, "--output", partial, "--url", address }
    require("onda.formats.safetensors").read(require("onda.formats.bytes").open(partial))
  end)
  if not ok then
    check.fail("%s could not be fetched, and nothing was kept: %s\nTry again, or save %s in a folder and name that.",
      name, problem, address)
  end
end

--- The file with a model's weights. A name is fetched on first use, with curl, from HF_ENDPOINT or huggingface.co.
---@param source string a file; a folder with a model.safetensors; or a name such as "timm/resnet18.a1_in1k"
---@return string path
---@usage onda.save("model.safetensors", { weight = onda.ones(2) })
--- return onda.hub.find "."
function hub.find(source)
  if fs.exists(source) then
    return fs.is_folder(source) and fs.join(source, FILE) or source
  elseif not source:find "^%w[%w_.-]*/%w[%w_.-]*$" then
    check.fail("%s is neither a file, a folder nor a model's name such as timm/resnet18.a1_in1k", source)
  end
  local folder = fs.absolute(fs.join(hub.cache(), "models", source))
  local path = fs.join(folder, FILE)
  if not fs.exists(path) then
    fs.make_folder(folder)
    local lock = internal.lock(folder)
    if not lock then -- as when several ranks start together
      io.stderr:write(("Waiting for another process that is fetching %s\n"):format(source))
    end
    while not lock do
      onda.process.run { "sleep", 1 }
      lock = internal.lock(folder)
    end
    local ok, problem = pcall(function() return fs.exists(path) or download(source, path) end)
    internal.close(lock)
    if not ok then
      error(problem, 0)
    end
  end
  return path
end

return hub
