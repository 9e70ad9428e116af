"""Prints the values that tests/engine/convolution_test.lua expects from PyTorch."""

import math

import torch
from torch.nn import functional


def wave(speed, *shape):
    return (torch.arange(1, math.prod(shape) + 1, dtype=torch.float64) ** 2 * speed).sin().view(shape).requires_grad_()


def digest(x):
    return (x.flatten() * torch.arange(1, x.numel() + 1, dtype=torch.float64).cos()).sum()


cases = [
    ("conv1d", (2, 6, 50), (4, 3, 5), 4, {"stride": 3, "padding": 4, "dilation": 2, "groups": 2}),
    ("conv2d", (2, 3, 11, 14), (5, 3, 3, 4), 5, {"stride": (2, 1), "padding": (1, 2), "dilation": (1, 2)}),
    ("conv_transpose1d", (2, 4, 20), (4, 3, 5), 6, {"stride": 3, "padding": 2, "output_padding": 1, "groups": 2}),
    ("conv_transpose2d", (1, 3, 6, 7), (3, 2, 4, 3), 2, {"stride": 2, "padding": (1, 0), "dilation": (1, 2)}),
]
for name, x_shape, weight_shape, outputs, options in cases:
    x, weight, bias = wave(0.1, *x_shape), wave(0.2, *weight_shape), wave(0.3, outputs)
    y = getattr(functional, name)(x, weight, bias, **options)
    digest(y).backward()
    print(name, list(y.shape), ", ".join(f"{digest(t).item():.12g}" for t in (y, x.grad, weight.grad, bias.grad)))
