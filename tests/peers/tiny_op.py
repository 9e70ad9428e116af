"""Times one addition of two 4-element tensors in PyTorch, without and with gradients."""

import json
import timeit

import torch

for step, tracked in (("plain", False), ("tracked", True)):
    names = {"a": torch.ones(4, requires_grad=tracked), "b": torch.ones(4)}
    seconds = min(timeit.repeat("a + b", globals=names, number=100000, repeat=5)) / 100000
    print(json.dumps({"step": step, "seconds": seconds}))
