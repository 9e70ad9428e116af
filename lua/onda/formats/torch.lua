--- What torch.save writes: a zip file since PyTorch 1.6, and a row of pickles before. Devices are ignored.
local Bytes = require "onda.formats.bytes"
local internal = require("onda.native").internal
local onda = require "onda"
local pickle = require "onda.formats.pickle"

local torch = {}

local STORAGES = {
  Bool = "b1", Char = "i1", Short = "i2", Int = "i4", Long = "i8", Byte = "u1", Half = "f2", BFloat16 = "bf2",
  Float = "f4", Double = "f8", ComplexFloat = "c8", ComplexDouble = "c16",
}

local function as_table(items)
  return type(items) == "table" and items or {}
end

-- Python 2 passed an OrderedDict its items as a list of pairs.
local function ordered_dict(items)
  local map = {}
  for _, pair in ipairs(as_table(items)) do
    if type(pair) == "table" and type(pair[1]) == "string" then
      map[pair[1]] = pair[2]
    end
  end
  return map
end

local function rebuild_tensor(file, storage, offset, shape, strides, flags)
  local count = file:count(shape)
  local valid = onda.is_tensor(storage) and storage:dim() == 1 and Bytes.is_count(offset)
    and type(strides) == "table" and #strides == #shape
  local last = offset
  for i = 1, #shape do
    valid = valid and Bytes.is_count(strides[i])
    last = valid and last + (shape[i] - 1) * strides[i]
  end
  if not valid or count > 0 and last >= #storage then
    file:refuse "damaged: a tensor lies outside its storage"
  end
  file:expand(count * Bytes.WIDTHS[Bytes.ENCODINGS[storage.dtype]])
  local x = internal.restride(storage, offset, { unpack(shape) }, { unpack(strides) })
  x = as_table(flags).conj and x:conj() or x
  return as_table(flags).neg and -x or x
end

-- The names that a checkpoint may import, and what stands in for each.
local function importer(file, rebuild)
  local function tensor(storage, offset, shape, strides, _, _, flags)
    return rebuild(file, storage, offset, shape, strides, flags)
  end
  local function itself(value)
    return value or file:refuse "damaged: a value is missing"
  end
  local allowed = {
    ["collections.OrderedDict"] = ordered_dict,
    ["torch._utils._rebuild_tensor"] = tensor,
    ["torch._utils._rebuild_tensor_v2"] = tensor,
    ["torch._utils._rebuild_parameter"] = itself,
    ["torch.device"] = itself,
    ["torch.Size"] = as_table,
    ["builtins.set"] = as_table,
    ["__builtin__.set"] = as_table,
  }
  return function(name)
    return allowed[name] or STORAGES[name:match "^torch%.(%w+)Storage$" or name:match "^torch%.cuda%.(%w+)Storage$"]
      or file:refuse("it asks for %s, and only tensors and plain containers are read: save a state_dict()", name)
  end
end

-- Turns persistent ids, { "storage", encoding, key, device, count }, into flat tensors. Each is read once.
local function fetcher(file, read)
  local storages = {}
  return function(id)
    local encoding, key, count = id[2], id[3], id[5]
    if id[1] ~= "storage" or not Bytes.WIDTHS[encoding] or type(key) ~= "string" or not Bytes.is_count(count) then
      file:refuse "damaged: it refers to something that is not a storage"
    end
    storages[key] = storages[key] or read(key, encoding, count)
    return storages[key]
  end
end

local function folder_of(archive)
  for _, name in ipairs(archive.names) do
    if name:find "^[^/]*/data%.pkl$" then
      return name:sub(1, -#"data.pkl" - 1)
    end
  end
end

--- Whether a zip file is a checkpoint.
---@package
function torch.owns(archive)
  return folder_of(archive) ~= nil
end

---@package
function torch.read_archive(archive)
  local folder, file = folder_of(archive), archive.file
  local order = archive.entries[folder .. "byteorder"] and archive:read(folder .. "byteorder")
  local layout = { big_endian = order and order:text(0, order.size) == "big" }
  local fetch = fetcher(file, function(key, encoding, count)
    return archive:read(folder .. "data/" .. key):tensor(0, encoding, { count }, layout)
  end)
  return (pickle.read(archive:read(folder .. "data.pkl"), 0, importer(file, rebuild_tensor), fetch))
end

--- The older layout: three pickles of versions, the content, a list of keys, and then the storages in that order.
--- A first pass over the content learns their sizes.
---@package
function torch.read(file)
  local sizes, starts, places, value = {}, { 0 }, {}, nil
  local survey = fetcher(file, function(key, encoding, count)
    sizes[key] = count * Bytes.WIDTHS[encoding]
    return true
  end)
  for i = 1, 5 do
    value, starts[i + 1] = pickle.read(file, starts[i], importer(file, function() return true end), survey)
  end
  local place = starts[6]
  for _, key in ipairs(as_table(value)) do
    places[key], place = place + 8, place + 8 + (sizes[key] or 0)
  end
  local fetch = fetcher(file, function(key, encoding, count)
    return file:tensor(places[key] or file:refuse("damaged: the storage %q is missing", key), encoding, { count })
  end)
  return (pickle.read(file, starts[4], importer(file, rebuild_tensor), fetch))
end

return torch
