local Workspace = require "tests.lua.experiment.workspace"
local onda = require "onda"
local support = require "tests.support"

local HOSTILE = [[<img src=x onerror="document.title='run'">&amp; %s ../'é]]

-- Runs in a page that frames the report, and says what the browser made of it.
local PROBE = [[
<iframe src="report.html"></iframe><pre></pre>
<script>
onload = () => {
  const page = frames[0].document, all = selector => [...page.querySelectorAll(selector)];
  document.querySelector("pre").textContent = encodeURIComponent(JSON.stringify({
    title: page.title,
    rows: all("tr").map(row => [...row.children].map(cell => cell.textContent)),
    differing: all(".differs th").map(cell => cell.textContent),
    widths: all("img").map(image => image.naturalWidth),
    seconds: all("audio").map(player => player.duration),
    fetched: frames[0].performance.getEntriesByType("resource").length,
  }));
};
</script>]]

describe("onda report", function()
  it("shows runs side by side in Chromium, with users' text as text #slow", function()
    if support.shell("command -v chromium").status ~= 0 then
      pending "chromium is not installed"
    end
    local space = Workspace.new()
    space:run("ONDA train.lua --out a && ONDA train.lua --lr 0.01 --out " .. support.quote(HOSTILE:gsub("%.%./", "")))
    local run = onda.experiment.open(space.folder .. "/a")
    run:save_scores { model = { mag = 0.123456, [HOSTILE] = HOSTILE, t30 = 0 / 0 } }
    run:add_picture(HOSTILE, onda.plot.curves({ y = { 1, 2 } }, { width = 200 }))
    run:add_audio("tone", onda.arange(12001):sin():expand(2, -1) / 2, 48000)
    space:run(("ONDA report a '<'* --title %s"):format(support.quote(HOSTILE)))
    space:run "rm -r a '<'*"
    space:write("probe.html", PROBE)
    local dom = space:run("timeout 100 chromium --headless --no-sandbox --user-data-dir=profile --dump-dom "
      .. "--allow-file-access-from-files --disable-background-networking --host-resolver-rules='MAP * ~NOTFOUND' "
      .. "probe.html")
    local seen = onda.json.decode((dom:match("<pre>(.-)</pre>"):gsub("%%(%x%x)", function(code)
      return string.char(tonumber(code, 16))
    end)))
    local rows = {}
    for _, row in ipairs(seen.rows) do
      rows[row[1]] = { unpack(row, 2) }
    end
    assert.equal(HOSTILE, seen.title)
    assert.same({ "a", (HOSTILE:gsub("%.%./", "")) }, rows[""])
    assert.same({ { HOSTILE, "" }, { "0.12346", "" }, { "missing", "" }, { "0.05", "0.01" }, { "", "" } },
      { rows["model." .. HOSTILE], rows["model.mag"], rows["model.t30"], rows.lr, rows[HOSTILE] })
    assert.same({ "lr" }, seen.differing)
    assert.same({ 1200, 1200, 1200, 1200, 1200, 400 }, seen.widths) -- five curves and the picture
    support.close(seen.seconds, { 12001 / 48000 }, 1e-4)
    assert.equal(0, seen.fetched)
  end)

  it("embeds the very bytes of what a run without a folder holds", function()
    local run, folder = onda.experiment.create { settings = { note = "<b>" } }, support.folder()
    run:add_audio("x", onda.arange(5) / 9, 8000)
    onda.experiment.report(run, folder .. "/x.html", { labels = { "mine" } })
    onda.audio.write(folder .. "/x.wav", onda.arange(5) / 9, 8000)
    local page = support.read(folder .. "/x.html")
    assert.equal(support.shell("base64 -w0 " .. folder .. "/x.wav").out, page:match 'audio/wav;base64,(.-)"')
    assert.matches(">mine<.*&#60;b&#62;", page)
    support.fails(function() run:add_audio("bad", onda.tensor { 0 / 0 }, 8000) end, "audio/bad.wav: sample 1")
  end)

  it("refuses what is not a run", function()
    local result = support.onda { "report", "docs", "--out", support.folder() .. "/x.html" }
    assert.same({ 1, "onda: docs is not a run: it has no run.json of Onda's\n" }, { result.status, result.err })
  end)
end)
