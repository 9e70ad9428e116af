local onda = require "onda"
local support = require "tests.support"
local fs = onda.fs

describe("onda.fs", function()
  it("reads back any bytes, and leaves no other file", function()
    local folder = support.folder()
    fs.write(folder .. "/a", "old")
    fs.write(folder .. "/a", "x\0y")
    fs.append(folder .. "/a", "\255")
    assert.equal("x\0y\255", support.read(folder .. "/a"))
    assert.equal("x\0y\255", fs.read(folder .. "/a"))
    assert.equal(4, fs.size(folder .. "/a"))
    assert.same({ "a" }, fs.list(folder))
  end)

  it("reads a pipe longer than its first buffer", function()
    local code = 'io.write(#onda.fs.read "/dev/stdin")'
    assert.equal("70000", support.onda { env = "head -c 70000 /dev/zero |", "-e", code }.out)
  end)

  it("keeps the old file when a write or an append does not fit", function()
    local folder = support.folder()
    for _, name in ipairs { "write", "append" } do
      local path = support.write(folder .. "/kept", "old")
      local result = support.onda {
        env = "trap '' XFSZ; ulimit -f 8;", "-e", ("onda.fs.%s(%q, ('x'):rep(1e5))"):format(name, path),
      }
      assert.matches(path .. ": File too large", result.err, 1, true)
      assert.equal("old", support.read(path))
      assert.same({ "kept" }, fs.list(folder))
    end
  end)

  it("names the path and the cause", function()
    local folder = support.folder()
    support.write(folder .. "/file", "")
    support.fails(function() fs.write("/dev/full", "x") end, "/dev/full: the disk is full")
    support.fails(function() fs.read(folder .. "/none") end, "fs_test.lua:", "/none: No such file")
    support.fails(function() fs.read(folder) end, "it is a folder")
    support.fails(function() fs.write(folder, "") end, "it is a folder")
    support.fails(function() fs.write(folder .. "/no/file", "") end, "/no/file: its folder does not exist")
    support.fails(function() fs.write(folder .. "/x", 1) end, "expected a string, got number")
    support.fails(function() fs.make_folder(folder .. "/file/sub") end, "/file: it is a file")
    support.fails(function() fs.remove(folder) end, "not empty")
  end)

  it("writes through a link, keeps the mode, and removes links without following them", function()
    local folder = support.folder()
    fs.make_folder(folder .. "/a/b/c/")
    support.shell("cd " .. folder .. "; mkdir kept; : >kept/x; chmod 600 kept/x; ln -s kept/x y; ln -s ../kept a/k")
    fs.write(folder .. "/y", "new")
    fs.remove(folder .. "/a", { recursive = true })
    assert.same({ "kept", "y" }, fs.list(folder))
    assert.equal("new", support.read(folder .. "/kept/x"))
    assert.equal("600\n", support.shell("stat -c %a " .. folder .. "/kept/x").out)
  end)

  it("takes paths apart as the shell's tools do", function()
    for _, path in ipairs { "a", "a/", "a/b", "a//b//", "/", "/a", "./a.b", "../a/../b c" } do
      local function tool(name) return support.shell(name .. " " .. support.quote(path)).out:sub(1, -2) end
      assert.equal(tool "dirname", fs.dirname(path))
      assert.equal(tool "basename", fs.basename(path))
      assert.equal(tool "realpath -m", fs.absolute(path))
    end
    assert.equal("a/b/c", fs.join("a/", "b", "", "c"))
    assert.equal("/b/c", fs.join("a", "/b", "c"))
    assert.equal("/b", fs.join("/", "b"))
    assert.same({ "wav", "", "" }, { fs.extension "a.b.WAV", fs.extension "a.b/c", fs.extension "a/.hidden" })
  end)

  it("hashes as sha256sum does", function()
    local bytes = ("0123456\0"):rep(100000)
    local path = support.write(support.folder() .. "/x", bytes)
    local expected = support.shell("sha256sum " .. path).out:sub(1, 64)
    assert.equal(expected, fs.hash(path))
    assert.equal(expected, fs.hash_bytes(bytes))
  end)
end)
