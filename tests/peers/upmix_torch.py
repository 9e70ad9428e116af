"""MonoTo3D in PyTorch, as lua/onda/models/upmix has it at the paper's size.

Without arguments it times inference and a training step, each in the faster of PyTorch's two memory layouts. Given a
file of weights and inputs from Onda, and a second name, it writes its own prediction and losses there instead.
"""

import json
import re
import statistics
import sys
import time
from itertools import pairwise

import torch
from torch import nn
from torch.nn import functional

BATCH, FRAMES, LEVELS, FLOOR = 4, 8, 7, 1e-7
FRAMING = {"n_fft": 512, "hop_length": 160, "win_length": 400, "window": torch.hann_window(400)}


def unit(inputs, outputs, kernel, stride=1):
    return nn.Conv2d(inputs, outputs, kernel, stride, (kernel - 1) // 2, bias=False), nn.BatchNorm2d(outputs)


class Block(nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        self.conv1, self.bn1 = unit(inputs, outputs, 3, outputs // inputs)
        self.conv2, self.bn2 = unit(outputs, outputs, 3)
        self.downsample = nn.Sequential(*unit(inputs, outputs, 1, 2)) if inputs != outputs else nn.Identity()

    def forward(self, x):
        return self.bn2(self.conv2(self.bn1(self.conv1(x)).relu_())).add_(self.downsample(x)).relu_()


class Trunk(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv1, self.bn1 = unit(3, 64, 7, 2)
        self.layer1 = nn.Sequential(Block(64, 64), Block(64, 64))
        self.layer2 = nn.Sequential(Block(64, 128), Block(128, 128))
        self.layer3 = nn.Sequential(Block(128, 256), Block(256, 256))

    def forward(self, images):
        mean, deviation = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]
        x = functional.max_pool2d(self.bn1(self.conv1((images - mean) / deviation)).relu_(), 3, 2, 1)
        return self.layer3(self.layer2(self.layer1(x)))


class Up(nn.Module):
    def __init__(self, inputs, outputs, last):
        super().__init__()
        self.conv = nn.ConvTranspose2d(inputs, outputs, 4, 2, 1, bias=last)
        self.norm = None if last else nn.BatchNorm2d(outputs)

    def forward(self, x, size):
        x = self.conv(x, output_size=size)
        return self.norm(x).relu_() if self.norm else x


class UNet(nn.Module):
    def __init__(self, channels, visual):
        super().__init__()
        widths = [channels * 2 ** min(level, 3) for level in range(LEVELS)]
        joined = [2 * width for width in widths[:-1]] + [widths[-1] + visual]
        joined[2] += visual
        self.down = nn.ModuleList(
            nn.Sequential(*unit(a, b, 4, 2), nn.LeakyReLU(0.2, inplace=True)) for a, b in zip([2, *widths], widths)
        )
        self.up = nn.ModuleList(Up(joined[i], [6, *widths][i], i == 0) for i in range(LEVELS))

    def forward(self, x, visual):
        skips = [x]
        for down in self.down:
            skips.append(down(skips[-1]))
        x = functional.adaptive_max_pool2d(visual, skips[-1].shape[2:])
        for level in range(LEVELS, 0, -1):
            parts = [skips[level], x] if level == LEVELS else [x, skips[level]]
            if level == 3:
                parts.append(functional.adaptive_avg_pool2d(visual, x.shape[2:]))
            x = self.up[level - 1](torch.cat(parts, 1), skips[level - 1].shape[2:])
        return x


class MonoTo3D(nn.Module):
    def __init__(self, channels=64, visual=1024):
        super().__init__()
        widths = [FRAMES * 256, visual, visual // 2, visual]
        self.trunk, self.audio = Trunk(), UNet(channels, visual)
        self.temporal = nn.Sequential(
            *(nn.Sequential(*unit(a, b, 1), nn.ReLU(inplace=True)) for a, b in pairwise(widths))
        )

    def forward(self, spectrum, frames):
        features = self.trunk(frames.flatten(0, 1))
        visual = self.temporal(features.reshape(len(frames), -1, *features.shape[2:]))
        level = spectrum.abs().square().mean((1, 2), keepdim=True)
        planes = torch.stack([spectrum.real, spectrum.imag], 1) * level.rsqrt()[:, None]
        return torch.complex(*self.audio(planes, visual).tanh().chunk(2, 1)) * spectrum[:, None]


def stft(x):
    return torch.stft(x.flatten(0, -2), return_complex=True, **FRAMING).unflatten(0, x.shape[:-1])


def convergence(prediction, target):
    def norms(x):
        return (x.square().sum((0, 2, 3)) + FLOOR).sqrt()

    return (norms(target - prediction) / norms(target)).sum()


def combined(prediction, target, part=lambda x: x):
    a, b = (x.real.square() + x.imag.square() + FLOOR for x in (prediction, target))
    spatial = convergence(part(prediction.real), part(target.real)) + convergence(
        part(prediction.imag), part(target.imag)
    )
    return convergence(a.sqrt(), b.sqrt()) + 1.5 * (a / b).log().abs().mean() + spatial


def compare(source, out):
    from safetensors.torch import load_file, save_file

    given = load_file(source)
    spectra, frames = stft(given.pop("ambix")), given.pop("frames")
    network = MonoTo3D(len(given["audio.down.1.1.weight"]), len(given["temporal.1.1.weight"]))
    state = {re.sub(r"\.(\d+)(?=\.)", lambda m: f".{int(m[1]) - 1}", name): x for name, x in given.items()}
    for level in range(LEVELS):  # Onda holds a transposed convolution as one plain one for each pixel of a 2 x 2 block
        name = f"audio.up.{level}.conv.weight"
        blocks = state[name].unflatten(0, (-1, 2, 2)).flip(4, 5)
        state[name] = blocks.permute(3, 0, 4, 1, 5, 2).flatten(4).flatten(2, 3)
    state["audio.up.0.conv.bias"] = state.pop("audio.up.0.bias").flatten()
    network.load_state_dict(state)
    prediction = network(spectra[:, 0], frames)
    loss = combined(prediction, spectra[:, 1:])
    loss.backward()
    results = {
        "prediction": torch.view_as_real(prediction),
        "signed": loss,
        "printed": combined(prediction, spectra[:, 1:], torch.abs),
        "gradient": network.trunk.conv1.weight.grad,
    }
    save_file({name: x.detach().contiguous() for name, x in results.items()}, out)


def seconds(work, runs):
    work()
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def measure(layout):
    network = MonoTo3D().to(memory_format=layout)
    optimizer = torch.optim.Adam(network.parameters(), lr=1e-4)
    frames, ambix = torch.rand(BATCH, FRAMES, 3, 300, 300), torch.randn(BATCH, 4, 64000) / 10

    def infer():
        with torch.inference_mode():
            torch.istft(network(stft(ambix[:1, 0]), frames[:1])[0], **FRAMING)

    def step():
        spectra = stft(ambix)
        optimizer.zero_grad()
        combined(network(spectra[:, 0], frames), spectra[:, 1:]).backward()
        optimizer.step()

    network.eval()
    inference = seconds(infer, 5)
    network.train()
    return {"inference": inference, "step": seconds(step, 2)}


if len(sys.argv) > 1:
    compare(*sys.argv[1:])
else:
    layouts = [measure(layout) for layout in (torch.contiguous_format, torch.channels_last)]
    for name in layouts[0]:
        print(json.dumps({"step": name, "seconds": min(times[name] for times in layouts)}))
