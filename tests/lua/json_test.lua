local onda = require "onda"
local support = require "tests.support"
local json = onda.json

describe("onda.json", function()
  it("sorts keys, and writes tensors as lists and what is not finite as null", function()
    local value = { b = { 1, 0.1, 0 / 0, -1 / 0, json.null }, a = 'é"\n\1', c = onda.eye(2), d = false, [125] = {} }
    assert.equal(
      '{"125": [], "a": "é\\"\\n\\u0001", "b": [1, 0.1, null, null, null], "c": [[1, 0], [0, 1]], "d": false}',
      json.encode(value))
    assert.equal('{\n  "a": [\n    [1, 2]\n  ]\n}', json.encode({ a = { { 1, 2 } } }, { indent = true }))
  end)

  it("round-trips doubles and bytes exactly", function()
    onda.seed(1)
    local wide = { dtype = "float64" }
    local values = (onda.randn({ 2000 }, wide) * (onda.randn({ 2000 }, wide) * 100):exp()):tolist()
    for i = 0, 255 do
      values[#values + 1] = string.char(i)
    end
    values[#values + 1] = { 2 ^ 53, 5e-324, 1.7976931348623157e308 }
    assert.same(values, json.decode(json.encode(values, { indent = true })))
  end)

  it("reads a file in UTF-8, and refuses one in a code page", function()
    local path = support.folder() .. "/x.json"
    json.write(path, { "Büro 室 😀" })
    assert.same({ "Büro 室 😀" }, json.read(path))
    support.write(path, '["é",\n"B\252ro"]')
    support.fails(function() json.read(path) end, "x.json: line 2, column 3: this is not UTF-8")
  end)

  it("reads UTF-8 and UTF-16 with a byte-order mark", function()
    assert.same({ "é", json.null }, json.decode '\239\187\191["é", null]')
    assert.same({ "é😀" }, json.decode '\255\254[\0"\0\233\0\61\216\0\222"\0]\0')
    assert.same({ "é" }, json.decode '\254\255\0[\0"\0\233\0"\0]')
  end)

  it("names the file, the line and the fault", function()
    for text, message in pairs {
      ['{\n  "a": 1,\n}'] = "line 3, column 1: JSON allows no comma after the last item: remove the one before this",
      ["[1] // one"] = "line 1, column 5: JSON has no comments: remove this one",
      ["[1,\r\n 2 3]"] = "line 2, column 4: expected comma or array end but found a number",
      ["{} x"] = 'line 1, column 4: expected the end but found "x"',
      ["[1]\0x"] = "line 1, column 4: a zero byte",
      ["[NaN]"] = 'line 1, column 2: expected value but found "NaN"',
      ['{"a": [1,'] = "line 1, column 10: expected value but found the end of the text",
      [""] = "line 1, column 1: expected value but found the end of the text",
      [("["):rep(1000)] = "line 1",
    } do
      support.fails(function() json.decode(text, "room.json") end, "room.json: " .. message)
    end
  end)

  it("refuses what JSON cannot hold, and says where it is", function()
    local cycle = {}
    cycle.inner = { cycle }
    support.fails(function() json.encode { loss = print } end, "value.loss is a function")
    support.fails(function() json.encode(cycle) end, "value.inner[1] is a cycle")
    support.fails(function() json.encode { [true] = 1 } end, "the key true")
  end)
end)
