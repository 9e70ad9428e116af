"""Writes tests/fixtures/vision.json: what PyTorch, timm and transformers give for a picture and a pattern.

Usage: vision_expected.py ../shared/data/sprites/person_coco252219.png tests/fixtures/vision.json
"""

import json
import sys
from pathlib import Path

import numpy as np
import timm
import torch
from PIL import Image
from torch.nn import functional
from transformers import DetrForObjectDetection

image = torch.from_numpy(np.array(Image.open(sys.argv[1]))[..., :3].copy()).permute(2, 0, 1)[None] / 255
mean, deviation = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]
pattern = (torch.arange(1.0, 36) ** 2).sin().reshape(1, 1, 5, 7)
with torch.no_grad():
    stages = timm.create_model("resnet18.a1_in1k", pretrained=True, features_only=True).eval()(
        (image - mean) / deviation
    )
    found = DetrForObjectDetection.from_pretrained("facebook/detr-resnet-50").eval()((image - mean) / deviation)
results = {
    "stage3": stages[3].flatten()[::211],
    "stage4": stages[4].flatten()[::211],
    "logits": found.logits.flatten()[::211],
    "boxes": found.pred_boxes.flatten(),
}
for name, size in (("smaller", (2, 3)), ("larger", (6, 9))):
    results["average_" + name] = functional.adaptive_avg_pool2d(pattern, size).flatten()
    results["max_" + name] = functional.adaptive_max_pool2d(pattern, size).flatten()
    results["resize_" + name] = functional.interpolate(pattern, size, mode="bilinear", antialias=True).flatten()
rounded = {name: [round(value, 6) for value in values.tolist()] for name, values in results.items()}
Path(sys.argv[2]).write_text(json.dumps(rounded) + "\n")
