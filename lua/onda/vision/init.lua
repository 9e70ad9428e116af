--- Pretrained networks for images, and the boxes and masks that detectors give.
--- A box is {left, top, right, bottom} in shares of the image, from 0 to 1.
local check = require "onda.check"
local onda = require "onda"

local vision = {}

vision.boxes = require "onda.vision.boxes"

-- Loads those tensors of a PyTorch model that ours has, once their blocks and layers are counted from 1.
local function pretrained(caller, model, source, rename)
  if source ~= "none" then
    local path, own, state = onda.hub.find(source), model:state_dict(), {}
    local tensors = onda.load(path)
    for name, x in pairs(type(tensors) == "table" and tensors or {}) do
      name = rename(tostring(name)):gsub("%.(%d+)%f[.]", function(index) return "." .. index + 1 end)
      state[name] = own[name] and x
    end
    for _, name in ipairs(check.keys(own)) do
      if not onda.is_tensor(state[name]) or check.shape(state[name]) ~= check.shape(own[name]) then
        check.fail("%s: %s holds another model: it has no %s of shape %s", caller, path, name, check.shape(own[name]))
      end
    end
    model:load_state_dict(state)
  end
  return model:eval()
end

--- ResNet without its classifier, in `eval` mode. It takes RGB images [batch, 3, height, width] from 0 to 1, and
--- standardises them itself. Each stage after the first halves the planes, which start at a quarter of the image.
---@param options? { depth: integer, stages: integer, weights: string } 18 (the default) or 50; how many of the 4 stages
--- to keep; and as for `onda.hub.find`, by default timm's a1_in1k weights for ImageNet, or "none" for random ones
---@return Module
---@usage onda.vision.resnet({ stages = 3, weights = "none" })(onda.rand(1, 3, 32, 32)).shape
function vision.resnet(options)
  options = check.options("resnet", options, { depth = 18, stages = 4, weights = false })
  return pretrained("resnet", require "onda.vision.resnet"(options.depth, options.stages),
    options.weights or ("timm/resnet%d.a1_in1k"):format(options.depth), tostring)
end

--- The object detector DETR on ResNet-50, for COCO's 80 classes.
---@param options? { weights: string } as for `onda.hub.find`, by default "facebook/detr-resnet-50"; or "none"
---@return Detr
---@usage select(2, pcall(onda.vision.detr, { weights = "./detr" }))
function vision.detr(options)
  local weights = check.options("detr", options, { weights = "facebook/detr-resnet-50" }).weights
  return pretrained("detr", require "onda.vision.detr"(), weights,
    function(name) return (name:gsub("^model%.", ""):gsub("^backbone%.conv_encoder%.model", "backbone")) end)
end

return vision
