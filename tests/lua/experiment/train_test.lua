local onda = require "onda"
local support = require "tests.support"
local experiment = onda.experiment

-- Trains one weight, from 0, on the loss (w - item)^2.
local function fit(options)
  local w = onda.nn.parameter(onda.tensor(0, "float64"))
  local all = {
    optimizer = onda.optim.SGD({ w }, { lr = 0.1 }), data = { 1, 2, 3, 4, 5 }, shuffle = false, quiet = true,
    loss = function(item) return (w - item):square() end,
  }
  for key, value in pairs(type(options) == "function" and options(w, all.optimizer) or options) do
    all[key] = value
  end
  local run = experiment.train(all)
  return w:item(), run
end

describe("onda.experiment.train", function()
  it("steps on the mean or the sum of a batch, however it is accumulated or collated", function()
    -- Batches {1, 2, 3} and {4, 5}. Mean: w = 0.2 * 2, then w += 0.2 * (4.5 - w). Sum: 1.2, then += 0.2 * (9 - 2w).
    local w, run = fit { batch_size = 3 }
    support.close({ w, run.history[1].loss }, { 1.22, (14 + 3.6 ^ 2 + 4.6 ^ 2) / 5 }, 1e-12)
    support.close(fit { batch_size = 1, accumulate = 3 }, 1.22, 1e-12)
    support.close(fit { batch_size = 3, reduction = "sum" }, 2.52, 1e-12)
    support.close(fit { batch_size = 3, clip = 1 }, 0.2)
    local collated, other = fit(function(x)
      return { batch_size = 3, collate = true, loss = function(batch) return (x - batch:double()):square():mean() end }
    end)
    support.close({ collated, other.history[1].loss }, { w, run.history[1].loss }, 1e-12)
    support.close(fit(function(x)
      return {
        data = { { y = 1 }, { y = 2 }, { y = 6 } }, batch_size = 2, accumulate = 2, collate = true,
        loss = function(batch) return (x - batch.y):square():mean() end,
      }
    end), 0.6)
  end)

  it("meets every item once an epoch, in an order and with random numbers that the seed sets", function()
    local function observe(seed, prefetch)
      local seen = { {}, {} }
      fit(function(w)
        return {
          data = { size = 20, get = function(i) return { i, onda.rand() } end },
          shuffle = true, epochs = 2, batch_size = 3, seed = seed, prefetch = prefetch,
          loss = function(item, context)
            assert.equal(item[1], context.index)
            table.insert(seen[context.epoch], { item[1], item[2]:item(), onda.rand():item() })
            return w:square()
          end,
        }
      end)
      return onda.tensor(seen)
    end
    local seen = observe(1, 0)
    local order, draws = seen:select(3, 1), seen:narrow(3, 2, 2):flatten():sort()
    assert.is_true(order:sort():equal(onda.arange(20):expand(2, 20)))
    assert.is_false(order[1]:equal(order[2]))
    assert.is_true(draws:diff():gt(0):all():item())
    assert.is_true(seen:equal(observe(1, 2)))
    assert.is_false(seen:equal(observe(2, 0)))
  end)

  it("loads the next step in another process while this one computes", function()
    local folder, waited = support.folder(), false
    local function get(i)
      onda.fs.write(folder .. "/" .. i, "")
      return assert(i < 3, "no third item")
    end
    support.fails(function()
      fit(function(w)
        return { data = { size = 3, get = get }, prefetch = 1, loss = function()
          waited = waited or support.shell(("timeout 20 sh -c 'until [ -e %s/2 ]; do :; done'"):format(folder)).status
          return w:square()
        end }
      end)
    end, "no third item")
    assert.equal(0, waited)
  end)

  it("validates without gradients, keeps the best weights, and advances schedules", function()
    local weights = {}
    local _, run = fit(function(w, optimizer)
      return {
        epochs = 5, validate_every = 2, out = support.folder(),
        schedule = onda.optim.ExponentialLR(optimizer, { gamma = 0.5 }),
        validate = function(context)
          assert.is_false(onda.is_grad_enabled())
          weights[context.epoch] = w:item()
          return ({ [2] = 0 / 0, [4] = 1, [5] = 2 })[context.epoch]
        end,
      }
    end)
    assert.same({ "2", "4", "5" }, onda.check.keys(weights))
    for _, each in ipairs { run, experiment.open(run.folder) } do
      assert.same({ weights[4], weights[5] }, { each:weights("best")["1"]:item(), each:weights()["1"]:item() })
      assert.same({ 5, 25, 0.1 / 16, 2 },
        { each.history[5].epoch, each.history[5].step, each.history[5].lr, each.history[5].validation.loss })
    end
    local _, stepped = fit(function(_, optimizer)
      return { schedule = onda.optim.ExponentialLR(optimizer, { gamma = 0.5, every = "step" }) }
    end)
    assert.equal(0.1 / 32, stepped.history[1].lr)
  end)

  it("stops at a loss or a gradient that is not finite", function()
    support.fails(function() fit(function(w) return { loss = function(item) return w / (item - 3) end } end) end,
      "inf for item 3 in epoch 1, step 3", "detect_anomaly")
    support.fails(function() fit(function(w) return { loss = function() return w:sqrt() end } end) end,
      "the gradient of parameter 1 is not finite")
  end)

  it("keeps the last good checkpoint when a step makes the weights infinite", function()
    local out = support.folder()
    support.fails(function()
      fit(function(w)
        return { out = out, checkpoint_seconds = 0, optimizer = onda.optim.SGD({ w }, { lr = 1e300 }),
          data = { 1e-300, 1e10, 1 }, loss = function(item) return -w * item end }
      end)
    end, "parameter 1 is no longer finite after step 2")
    support.close(experiment.open(out):weights()["1"], 1)
  end)

  it("refuses mistakes before it writes anything", function()
    local out = support.folder() .. "/run"
    support.fails(function() fit { epoch = 2, out = out } end, "train_test.lua:", 'did you mean "epochs"')
    support.fails(function() fit { data = {}, out = out } end, "the number of items in data")
    support.fails(function() fit { batch_size = 0.5, out = out } end, "batch_size must be a whole number")
    support.fails(function() fit { inputs = { "none.wav" }, out = out } end, "none.wav: No such file")
    support.fails(function() fit { settings = { loss = print }, out = out } end, "settings.loss is a function")
    assert.is_false(onda.fs.exists(out))
    support.fails(function() fit { loss = function() return onda.ones(2) end } end, "one element, got shape [2]")
  end)
end)

describe("a run's folder", function()
  it("is replaced only when asked, and only if it is a run that nothing needs", function()
    local out, prepared = support.folder() .. "/a/run", 0
    local function prepare(run)
      prepared = prepared + 1
      support.write(run:path "kept.txt", "1")
    end
    local _, run = fit { out = out, prepare = prepare }
    run:save_scores { a = 1 }
    support.fails(function() fit { out = out } end, "already holds a run", "--overwrite", "--resume")
    support.fails(function() fit { out = out, overwrite = true, inputs = { out .. "/kept.txt" } } end, "needs")
    support.fails(function() fit { out = out, resume = true, batch_size = 2 } end, "batch_size was 1 and is now 2")
    support.fails(function() fit { out = out, resume = true, epochs = 0 } end, "more than 0 epochs")
    fit { out = out, resume = true, epochs = 2, prepare = prepare }
    assert.same({ 1, { a = 1 } }, { prepared, experiment.open(out):scores() })
    fit { out = out, overwrite = true }
    assert.is_nil(experiment.open(out):scores())

    local other = support.folder()
    support.write(other .. "/run.json", '{"format": 1}')
    support.fails(function() fit { out = other, overwrite = true } end, "is not a run, so it is left alone")
    support.fails(function() experiment.open(other) end, "is not a run")
    assert.same({ "run.json" }, onda.fs.list(other))
  end)

  it("is not shared by two trainings at once", function()
    local out = support.folder()
    local function intrude() fit { out = out, resume = true } end
    support.fails(function() fit { out = out, validate = intrude } end, "in use by another run")
    intrude()
  end)

  it("holds weights that were not trained here, and refuses a later format", function()
    local out, model = support.folder(), onda.nn.Linear(3, 2)
    experiment.create { out = out, model = model, kind = "import", settings = { from = "x.pt" } }
    local run = experiment.open(out)
    assert.same({ "import", { from = "x.pt" }, {} }, { run.kind, run.settings, run.history })
    assert.is_true(run:weights("best").weight:equal(model.weight))
    support.write(out .. "/run.json", (support.read(out .. "/run.json"):gsub('"format": 1', '"format": 2')))
    support.fails(function() experiment.open(out) end, "has format 2", "upgrade")
  end)
end)

describe("onda.experiment.settings", function()
  local script = [[
    print(onda.json.encode(onda.experiment.settings {
      batch_size = 4, lr = { default = 0.5, help = "learning rate" }, noise = true, plot = false, bands = { 125, 250 },
      loss = { default = "l1", choices = { "l1", "l2" } },
    }))]]
  local function run(...)
    return support.onda { support.write(support.folder() .. "/x.lua", script), ... }
  end

  it("takes overrides of every type", function()
    assert.same({ batch_size = 4, lr = 0.5, noise = true, plot = false, bands = { 125, 250 }, loss = "l1" },
      onda.json.decode(run("--resume").out))
    assert.same({ batch_size = 8, lr = -1e-3, noise = false, plot = true, bands = { -1, 2, 3 }, loss = "l2" },
      onda.json.decode(
        run("--batch-size", "8", "--lr", "-1e-3", "--no-noise", "--plot", "--bands", "-1,2,3", "--loss=l2").out))
  end)

  it("explains itself, and ends with status 2 at a mistake", function()
    assert.matches("--lr N%s+learning rate %(default: 0.5%)", run("--help").out)
    for message, words in pairs {
      ["Did you mean '--lr'"] = { "--lrr", "1" }, ['"fast" is not a number'] = { "--lr", "fast" },
      ["must be one of 'l1', 'l2'"] = { "--loss", "l3" },
    } do
      local result = run(unpack(words))
      assert.equal(2, result.status)
      assert.matches(message, result.err, 1, true)
    end
  end)
end)
