--- The safetensors format: a JSON header, then the tensors' bytes.
local Bytes = require "onda.formats.bytes"
local check = require "onda.check"
local json = require "onda.json"

local safetensors = {}

local ENCODINGS = {
  BOOL = "b1", I8 = "i1", I16 = "i2", I32 = "i4", I64 = "i8", U8 = "u1", U16 = "u2", U32 = "u4", U64 = "u8",
  F16 = "f2", BF16 = "bf2", F32 = "f4", F64 = "f8", C64 = "c8",
}
local NAMES = { bool = "BOOL", int64 = "I64", float32 = "F32", float64 = "F64" }

-- Most readers know no complex type. Such a tensor is stored as real [..., 2], and marked by this metadata key.
local COMPLEX = "onda.complex:"

local function locate(file, name, entry)
  local offsets = type(entry) == "table" and entry.data_offsets
  if type(offsets) ~= "table" or not (Bytes.is_count(offsets[1]) and Bytes.is_count(offsets[2])) then
    file:refuse("damaged: %q has no place in the file", name)
  end
  local encoding = ENCODINGS[entry.dtype] or file:refuse("%q has the unknown type %s", name, tostring(entry.dtype))
  if file:count(entry.shape) * Bytes.WIDTHS[encoding] ~= offsets[2] - offsets[1] then
    file:refuse("damaged: the shape of %q does not fit its bytes", name)
  end
  return offsets[1], encoding, entry.shape
end

---@package
function safetensors.read(file)
  local length = file:number(0, 8)
  local header = json.decode(file:text(8, length), ("load: %s: its header is damaged"):format(file.name))
  local tensors, metadata = {}, type(header.__metadata__) == "table" and header.__metadata__ or {}
  header.__metadata__ = nil
  for name, entry in pairs(header) do
    local offset, encoding, shape = locate(file, name, entry)
    if metadata[COMPLEX .. name] and shape[#shape] == 2 and (encoding == "f4" or encoding == "f8") then
      encoding, shape[#shape], metadata[COMPLEX .. name] = encoding == "f4" and "c8" or "c16", nil, nil
    end
    tensors[name] = file:tensor(8 + length + offset, encoding, shape)
  end
  return tensors, metadata
end

--- The strings and tensors that make up the file. Wider types come first, so that all are aligned.
---@package
function safetensors.parts(tensors, metadata)
  local header, notes, parts, offset = {}, {}, { "" }, 0
  for key, text in pairs(metadata) do
    if type(key) ~= "string" or type(text) ~= "string" then
      check.fail("save: metadata holds only named strings, but %s is a %s", tostring(key), type(text))
    end
    notes[key] = text
  end
  if tensors.__metadata__ then
    check.fail 'save: a tensor cannot be called "__metadata__"'
  end
  local names = check.keys(tensors)
  for _, dtype in ipairs { "float64", "int64", "float32", "bool" } do
    for _, name in ipairs(names) do
      local x = tensors[name]:detach()
      if x:is_complex() then
        x, notes[COMPLEX .. name] = x:view_as_real(), "true"
      end
      if x.dtype == dtype then
        local size = x:numel() * Bytes.WIDTHS[Bytes.ENCODINGS[dtype]]
        header[name] = { dtype = NAMES[dtype], shape = x.shape, data_offsets = { offset, offset + size } }
        parts[#parts + 1], offset = x, offset + size
      end
    end
  end
  header.__metadata__ = next(notes) and notes or nil
  local text = next(header) and json.encode(header) or "{}"
  text = text .. (" "):rep(-#text % 8)
  parts[1] = Bytes.pack(#text, 8) .. text
  return parts
end

return safetensors
