-- Images, boxes and masks, and the pretrained networks. tests/peers/vision_expected.py made the expected values.
local coco = require "onda.vision.coco"
local onda = require "onda"
local support = require "tests.support"

local image, boxes, close = onda.image, onda.vision.boxes, support.close

local expected = onda.json.read "tests/fixtures/vision.json"

describe("an image", function()
  it("comes back from a PNG to the nearest of 256 levels, and from a JPEG nearly", function()
    local path = support.folder() .. "/x"
    for channels = 1, 4 do
      local x = onda.rand(channels, 5, 7) * 1.2 - 0.1
      image.write(path .. ".png", x)
      close(image.read(path .. ".png"), (x:clamp(0, 1) * 255):round() / 255)
    end
    local ramp = onda.linspace(0, 1, 32):expand(3, 16, 32)
    image.write(path .. ".JPG", ramp)
    close(image.read(path .. ".JPG", { channels = 4 }), onda.cat { ramp, onda.ones(1, 16, 32) }, 0.02)
  end)

  it("is read with its rows from the top and red first", function()
    local path = support.write(support.folder() .. "/x.ppm", "P6 1 2 255\n\255\0\0\0\0\51")
    close(image.read(path), { { { 1 }, { 0 } }, { { 0 }, { 0 } }, { { 0 }, { 0.2 } } })
  end)

  it("names the cause of a failure", function()
    local path = support.folder() .. "/x.png"
    image.write(path, onda.rand(3, 40, 40))
    local whole = support.read(path)
    support.fails(function() image.write(path, onda.rand(5, 2, 2)) end, "1 to 4 channels", "[5, 2, 2]")
    support.fails(function() image.write(path, onda.zeros(1, 2, 2) / 0) end, "NaN")
    support.fails(function() image.write(path .. ".jpg", onda.rand(4, 2, 2)) end, "JPEG has no alpha")
    assert.equal(whole, support.read(path))
    support.fails(function() image.read(support.write(path, whole:sub(1, 900))) end, path, "truncated")
    support.fails(function() image.read(support.write(path, "text")) end, path, "not a PNG")
  end)

  it("is resized and pooled as PyTorch does it", function()
    local pattern = onda.arange(35):square():sin():reshape(1, 5, 7)
    for name, size in pairs { smaller = { 2, 3 }, larger = { 6, 9 } } do
      for kind, f in pairs { average_ = onda.nn.adaptive_avg_pool2d, max_ = onda.nn.adaptive_max_pool2d,
        resize_ = function(x) return image.resize(x, unpack(size)) end } do
        close(f(pattern, size):flatten(), expected[kind .. name])
        onda.gradcheck(function(x) return f(x, size) end, { pattern })
      end
    end
  end)

  it("is laid over another by its alpha, and cut at the edges", function()
    local layer = image.premultiply(onda.tensor({ 1, 0, 0, 0.25 }):reshape(4, 1, 1):expand(4, 2, 2))
    local canvas = image.composite(onda.full({ 4, 2, 3 }, 0.5), layer, 0, 3)
    close(canvas[{ {}, 1, 3 }], { 0.625, 0.375, 0.375, 0.625 })
    assert.equal(4, canvas:ne(0.5):sum():item())
    close(image.composite(onda.zeros(3, 2, 2), layer, 3, 1), onda.zeros(3, 2, 2))
  end)
end)

describe("boxes", function()
  it("overlap, match and move along straight lines", function()
    close(boxes.overlap({ 0, 0, 0.5, 1 }, { 0.25, 0, 0.75, 1 }), 1 / 3)
    local objects = { { box = { 0.4, 0, 1, 1 } }, { box = { 0, 0, 0.4, 1 } } }
    assert.equal(objects[2], (boxes.match({ 0, 0, 0.5, 1 }, objects)))
    assert.is_nil((boxes.match({ 2, 2, 3, 3 }, objects)))
    local keys = { { time = 1, box = { 0, 0, 0.2, 1 } }, { time = 3, box = { 0.8, 0, 1, 1 } } }
    for time, left in pairs { [0] = 0, [1.5] = 0.2, [3] = 0.8, [9] = 0.8 } do
      close(boxes.interpolate(keys, time), { left, 0, left + 0.2, 1 })
    end
  end)

  it("are found around regions", function()
    close(boxes.of_regions(onda.tensor { { 1, 0, 0, 1 }, { 0, 1, 2, 0 } }),
      { { 0, 0, 0.5, 1 }, { 0.75, 0, 1, 0.5 }, { 0.5, 0.5, 0.75, 1 } })
  end)
end)

describe("a COCO file", function()
  local function read(value)
    local path = support.folder() .. "/found.json"
    onda.json.write(path, value)
    return coco.read(path, { 8, 6 })
  end

  it("gives the same mask as a polygon, as runs and as compressed runs", function()
    local mask = onda.zeros(6, 8)
    mask[{ { 2, 3 }, { 4, 6 } }], mask[{ 4, 4 }] = 1, 1
    for _, segmentation in ipairs { { { 3, 1, 6, 1, 6, 3, 4, 3, 4, 4, 3, 4 } },
      { size = { 6, 8 }, counts = { 19, 3, 3, 2, 4, 2, 15 } }, { size = { 6, 8 }, counts = "c033O10;" } } do
      local frames = read { { image_id = 4, category_id = 18, bbox = { 3, 1, 3, 3 }, segmentation = segmentation } }
      local object = frames[1].objects[1]
      close(object.mask(6, 8), mask)
      assert.same({ "dog", 1, { 3 / 8, 1 / 6, 6 / 8, 4 / 6 } }, { object.class, object.score, object.box })
    end
  end)

  it("numbers frames by their names, and uses its own sizes and classes", function()
    local frames = read { categories = { { id = 1, name = "kettle" } },
      images = { { id = 1, file_name = "cam2/f_0030.mp4.jpg", frame_id = 30 },
        { id = 2, file_name = "cam2/f_0007.jpg", width = 80, height = 60 } },
      annotations = { { image_id = 2, category_id = 1, bbox = { 40, 0, 40, 30 } } } }
    assert.same({ 7, 30, "kettle", { 0.5, 0, 1, 0.5 } },
      { frames[1].number, frames[2].number, frames[1].objects[1].class, frames[1].objects[1].box })
  end)

  it("names the entry that is wrong", function()
    support.fails(function() read { { image_id = 1, bbox = { 1, 2, 3 } } } end, "found.json: annotation 1", "bbox")
    support.fails(function() read { { image_id = 1, bbox = { 90, 2, 3, 3 } } } end, "outside a frame of 8 x 6")
    support.fails(function() read { { bbox = { 1, 2, 3, 3 } } } end, "image_id")
    support.fails(function() read { { image_id = 1, bbox = { 1, 2, 3, 3 }, score = "n/a" } } end, '"score" must be')
    support.fails(function() read { annotations = {}, categories = { { id = 1 } } } end, "category 1", '"name"')
    support.fails(function() read { boxes = {} } end, "expected a list of detections")
    support.fails(function()
      read { { image_id = 1, bbox = { 1, 2, 3, 3 }, segmentation = { size = { 6, 8 }, counts = { 5 } } } }
    end, "do not add up")
  end)
end)

describe("ResNet", function()
  it("gives the same with its normalisation folded into the convolutions as with it apart", function()
    local network, x = onda.vision.resnet { stages = 2, weights = "none" }, onda.rand(8, 3, 64, 64)
    network.bn1.momentum = 1 -- so that one batch sets the running statistics
    for stage = 1, 2 do
      for _, block in ipairs(network["layer" .. stage]) do
        for _, norm in ipairs { block.bn1, block.bn2, block.downsample and block.downsample[2] } do
          norm.momentum = 1
        end
      end
    end
    close(onda.no_grad(network:train(), x), onda.no_grad(network:eval(), x), 0.01)
  end)

  it("refuses another model's weights", function()
    local folder = support.folder()
    onda.save(folder .. "/model.safetensors", { ["conv1.weight"] = onda.ones(3) })
    support.fails(function() onda.vision.resnet { stages = 1, weights = folder } end, folder, "holds another model")
  end)
end)

describe("the pretrained networks #slow", function()
  local function within(name, actual, step)
    local found = (actual:flatten()[{ { 1, actual:numel(), step } }] - expected[name]):abs():max():item()
    support.figure("%s: largest difference %.2g", name, found)
    assert.is_true(found < 1e-3, name)
  end

  it("give ResNet-18's features as timm does", function()
    local picture = image.read(support.data "sprites/person_coco252219.png", { channels = 3 })
    support.weights "timm/resnet18.a1_in1k"
    for stages = 3, 4 do
      within("stage" .. stages, onda.no_grad(onda.vision.resnet { stages = stages }, picture:unsqueeze(1)), 211)
    end
  end)

  it("give DETR's boxes as transformers does, and find the talker", function()
    local picture = image.read(support.data "sprites/person_coco252219.png", { channels = 3 })
    local detr = onda.vision.detr { weights = support.weights "facebook/detr-resnet-50" }
    local logits, found = onda.no_grad(detr, picture)
    within("logits", logits, 211)
    within("boxes", found, 1)
    local talker = detr:detect((onda.video.open(support.data "video/grid_bbaf2n.mpg"):frames()()))[1]
    support.figure("the talker: %s", onda.json.encode(talker))
    assert.equal("person", talker.class)
    assert.is_true(talker.score > 0.9 and talker.box[2] > 0.1 and talker.box[2] < 0.25 and talker.box[4] > 0.95)
  end)
end)
