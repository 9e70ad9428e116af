"""MonoTo3D in PyTorch, as lua/onda/models/upmix has it at the paper's size.

python upmix_torch.py infer|train FILE.npz   times it in both memory layouts, and inference also compiled
python upmix_torch.py compare FILE.npz OUT.npz   writes its prediction, losses and a gradient

FILE holds Onda's weights and inputs.
"""

import re
import sys
from itertools import pairwise

import numpy as np
import timing
import torch
from torch import nn
from torch.nn import functional

FRAMES, LEVELS, FLOOR = 8, 7, 1e-7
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


def twin(given):
    """Takes the weights out of `given`, so that they are held once."""
    with torch.device("meta"):
        network = MonoTo3D(len(given["audio.down.1.1.weight"]), len(given["temporal.1.1.weight"]))
    state = {re.sub(r"\.(\d+)(?=\.)", lambda m: f".{int(m[1]) - 1}", name): given.pop(name) for name in list(given)}
    for level in range(LEVELS):  # Onda holds a transposed convolution as one plain one for each pixel of a 2 x 2 block
        name = f"audio.up.{level}.conv.weight"
        blocks = state[name].unflatten(0, (-1, 2, 2)).flip(4, 5)
        state[name] = blocks.permute(3, 0, 4, 1, 5, 2).flatten(4).flatten(2, 3)
    state["audio.up.0.conv.bias"] = state.pop("audio.up.0.bias").flatten()
    network.load_state_dict(state, assign=True)
    return network


def compare(source, out):
    given = {name: torch.from_numpy(x) for name, x in np.load(source).items()}
    spectra, frames, network = stft(given.pop("ambix")), given.pop("frames"), twin(given)
    prediction = network(spectra[:, 0], frames)
    loss = combined(prediction, spectra[:, 1:])
    loss.backward()
    results = {
        "prediction": torch.view_as_real(prediction),
        "signed": loss,
        "printed": combined(prediction, spectra[:, 1:], torch.abs),
        "gradient": network.trunk.conv1.weight.grad,
    }
    np.savez(out, **{name: x.detach().numpy() for name, x in results.items()})


def shared(source):
    given = {name: torch.from_numpy(x) for name, x in np.load(source).items()}
    return given.pop("frames"), given.pop("ambix"), given.pop("sound"), twin(given)


def infer(source):
    frames, ambix, expected, network = shared(source)
    planes, visual = torch.randn(1, 2, 257, 401), torch.rand(1, 1024, 19, 19)

    def whole():
        return torch.istft(network(stft(ambix[:1, 0]), frames[:1])[0], **FRAMING)

    def measure():
        with torch.no_grad():
            timing.check("sound", whole(), expected[0], 1e-4)
            timing.report("whole", whole, 5)
            timing.report("trunk", lambda: network.trunk(frames[0]), 5)
            timing.report("unet", lambda: network.audio(planes, visual), 5)

    network.eval()
    measure()
    timing.report_memory()
    network.to(memory_format=torch.channels_last)
    measure()
    for part in network.children():
        part.compile(dynamic=False, options={"freezing": True})
    measure()


def train(source):
    frames, ambix, _, network = shared(source)

    def step():
        spectra = stft(ambix)
        optimizer.zero_grad()
        combined(network(spectra[:, 0], frames), spectra[:, 1:]).backward()
        optimizer.step()

    for layout in (torch.channels_last, torch.contiguous_format):
        optimizer = torch.optim.Adam(network.to(memory_format=layout).parameters(), lr=1e-4, fused=True)
        timing.report("step", step)
        timing.report_memory()


{"compare": compare, "infer": infer, "train": train}[sys.argv[1]](*sys.argv[2:])
