--- Telling UTF-8 from other bytes.
---@private
local utf8 = {}

local WELL_FORMED = {
  "^[\194-\223].", "^\224[\160-\191].", "^[\225-\236\238]..", "^\237[\128-\159].", "^\239[^\183\191].",
  "^\239\183[^\144-\175]", "^\239\191[^\190\191]", "^\240[\144-\191].[^\190\191]", "^\240[\144-\191][^\191].",
}

-- The text with the replacement character for each sequence of bytes that is not a character.
function utf8.repair(text)
  return (text:gsub("[\128-\255][\128-\191]*", function(bytes)
    for _, pattern in ipairs(WELL_FORMED) do
      if bytes:match(pattern) == bytes then
        return bytes
      end
    end
    return "\239\191\189"
  end))
end

return utf8
