"""A PyTorch twin of the paper-size Acoustic Primitives network and its binaural renderer.

It reads the weights, inputs and result that tests/bench/primitives.lua saved, checks that it gives the same ears, and
prints its times.

    python primitives_torch.py FILE.npz
"""

import math
import sys

import numpy as np
import timing
import torch
from torch.nn import functional as f

RATE, SPEED, FRAME, HISTORY = 48000, 343, 1600, 8
SIZE, WINDOW, HOP, MARGIN, STEP, TURN, REFERENCE = 1022, 512, 128, 384, 64, 768, 0.5
PER_METRE = RATE / SPEED
CENTRE = torch.tensor([0.08402447, 0.08384457, 1.4212708])
JOINTS = [0, 7, 4, 14, 11, 5, 2, 12, 9, 0, 7, 4]

given = {name: torch.from_numpy(value) for name, value in np.load(sys.argv[1]).items()}


def weights(name):
    return given[name + ".weight"], given[name + ".bias"]


def chain(name, x, last_relu=False):
    for i in (1, 2, 3):
        x = f.conv1d(x, *weights(f"{name}.{i}"))
        x = x.relu() if i < 3 or last_relu else x
    return x


def residuals(name, x):
    for block in (f"{name}.blocks.1", f"{name}.blocks.2"):
        y = f.conv2d(f.group_norm(x, 4, *weights(block + ".norms.1")).relu_(), *weights(block + ".first"), padding=1)
        y = f.conv2d(f.group_norm(y, 4, *weights(block + ".norms.2")).relu_(), *weights(block + ".second"), padding=1)
        x = y.add_(x)
    return x


def make_lstm(name):
    state = {key[len(name) + 1 :]: value for key, value in given.items() if key.startswith(name + ".")}
    lstm = torch.nn.LSTM(state["weight_ih_l0"].shape[1], state["weight_hh_l0"].shape[1])
    lstm.load_state_dict(state)
    return lstm


lstms = {
    key[: -len(".lstm.bias_ih_l0")]: make_lstm(key[: -len(".bias_ih_l0")])
    for key in given
    if key.endswith("bias_ih_l0")
}
attention = torch.nn.MultiheadAttention(256, 4, batch_first=True).eval()
attention.load_state_dict({key.split("attention.")[1]: value for key, value in given.items() if "attention." in key})


def level(name, x):
    x = residuals(name, x)
    return x + lstms[name](x[0].permute(1, 2, 0))[0].permute(2, 0, 1)


def unet(planes, features):
    x, skips = f.conv2d(planes.contiguous(memory_format=torch.channels_last), *weights("unet.project")), []
    for i in (1, 2, 3, 4):
        skips.append(level(f"unet.encoder.{i}.level", x))
        x = f.conv2d(skips[-1], *weights(f"unet.encoder.{i}.down"), stride=2)
    x = torch.cat([x, features[..., None].expand(-1, -1, -1, x.shape[3])], 1)
    x = residuals("unet.fusion", f.conv2d(x, *weights("unet.fusion.join")))
    tokens = f.layer_norm(x.flatten(2).mT, [x.shape[1]], *weights("unet.fusion.norm"))
    fused = x = x + attention(tokens, tokens, tokens, need_weights=False)[0].mT.reshape(x.shape)
    for i in (4, 3, 2, 1):
        x = level(
            f"unet.decoder.{i}.level", f.conv_transpose2d(x, *weights(f"unet.decoder.{i}.up"), stride=2) + skips.pop()
        )
    return f.conv2d(x, *weights("unet.head")), fused


def between(values, places):
    """Values along the last dimension at fractional places from 0, held past the ends."""
    places = places.clamp(0, values.shape[-1] - 1)
    low = places.floor().clamp(max=values.shape[-1] - 2).long()
    shape = torch.broadcast_shapes(values.shape[:-1], low.shape[:-1])
    values, index = values.expand(*shape, -1), low.expand(*shape, -1)
    return torch.lerp(values.gather(-1, index), values.gather(-1, index + 1), (places - low).to(values.dtype))


def joints_at(pose, samples):
    known = torch.cat([pose[HISTORY - 2 :], 2 * pose[-1:] - pose[-2:-1]])[:, JOINTS]
    return between(known.permute(1, 2, 0), samples / FRAME + 1.5)


def network(headset, pose):
    peak = headset.abs().max()
    from_head = pose - pose[:, :1]
    features = torch.cat([pose - CENTRE, from_head, from_head.norm(dim=2, keepdim=True)], 2).permute(1, 2, 0)
    posture = chain("encode_pose.all", chain("encode_pose.each", features, True).flatten(0, 1)[None])

    samples = (torch.arange(headset.shape[1] // STEP) + 0.5) * STEP - MARGIN
    joints = joints_at(pose, samples)
    delays = (joints - joints[:1]).norm(dim=1) * PER_METRE + 32 * between(
        chain("warp", posture)[0], samples / FRAME - 0.5
    ).tanh()
    places = torch.arange(headset.shape[1], dtype=torch.float64) + delays.repeat_interleave(STEP, 1)
    copies = between(headset / (8 * peak), places[:, None]).flatten(0, 1)
    frames = 16 * math.ceil((headset.shape[1] + 1) / (16 * HOP))
    copies = f.pad(copies, (0, (frames - 1) * HOP - headset.shape[1]))
    heard = torch.stft(
        copies, SIZE, HOP, WINDOW, torch.hann_window(WINDOW), pad_mode="constant", return_complex=True
    ).mT

    first = 15 * HOP / 2 - MARGIN
    deep = between(posture, (torch.arange(frames // 16) * 16 * HOP + first) / FRAME - 0.5)
    decoded, fused = unet(torch.cat([heard.real, heard.imag])[None], deep)
    kept = (headset.shape[1] - 2 * MARGIN) // HOP
    middles, summary = torch.arange(kept) * float(HOP), f.group_norm(fused.mean(3), 1, *weights("norm"))
    offsets = between(chain("offset", summary)[0], (middles - first) / (16 * HOP)).view(len(JOINTS), 3, -1)
    shares = between(chain("weigh", summary)[0].softmax(0), (middles - first) / (16 * HOP))
    coefficients = torch.complex(*decoded[0, :, 3 : 3 + kept].contiguous().view(2, len(JOINTS), 9, kept, -1))
    return coefficients, (joints_at(pose, middles) + 0.2 * offsets.tanh()).mT, shares * peak


def overlap_add(frames, starts, length):
    index = (starts[..., None] + torch.arange(frames.shape[-1]) + 4096).flatten(-2).expand(len(frames), -1)
    return torch.zeros(len(frames), length + 16384).scatter_add_(1, index, frames.flatten(1))[:, 4096 : 4096 + length]


def render(coefficients, positions, shares, listener):
    offsets = listener - positions
    r = offsets.norm(dim=2)
    x, y, z = (offsets / r[..., None]).unbind(2)
    root = math.sqrt(3)
    harmonics = [
        x * 0 + 1,
        y,
        z,
        x,
        root * x * y,
        root * y * z,
        1.5 * z * z - 0.5,
        root * x * z,
        root / 2 * (x * x - y * y),
    ]
    gains = (torch.stack(harmonics, 1) * (shares * REFERENCE / r / 2)[:, None])[..., None, None]
    weighed = torch.view_as_complex(torch.view_as_real(coefficients) * gains)
    k, ratio = torch.fft.rfftfreq(SIZE, 1 / RATE) * (2 * math.pi / SPEED), (REFERENCE / r)[..., None]
    u = 1j * k * REFERENCE
    spectra = weighed[:, 0] + weighed[:, 1:4].sum(1) * ((u + ratio) / (u + 1))
    spectra += weighed[:, 4:].sum(1) * ((u * u + 3 * ratio * (u + ratio)) / (u * u + 3 * u + 3))
    delays = ((r + 1.2) * PER_METRE).round()
    spectra *= torch.polar(torch.ones(()), (delays / PER_METRE - r)[..., None] * k)
    middles = torch.arange(r.shape[1]) * HOP
    length = len(middles) * HOP
    signals = overlap_add(torch.fft.irfft(spectra, SIZE), middles - SIZE // 2 + delays.long(), length)

    blocks = math.ceil(length / TURN) + 1
    arrivals = middles + (listener - positions.mean(0)).norm(dim=1) * PER_METRE
    places = torch.from_numpy(np.interp(np.arange(blocks) * TURN, arrivals, np.arange(len(middles))))
    nearest = (between(-offsets.mT, places).mT @ given["directions"].T).argmax(2)
    frames = f.pad(signals, (TURN, blocks * TURN - length)).unfold(1, 2 * TURN, TURN) * torch.hann_window(2 * TURN)
    size = 2160
    ears = (torch.fft.rfft(frames, size)[:, :, None] * torch.fft.rfft(given["responses"][nearest], size)).sum(0)
    return overlap_add(torch.fft.irfft(ears, size).transpose(0, 1), torch.arange(-1, blocks - 1) * TURN, length)


def measure():
    sources = network(given["headset"], given["pose"])
    timing.check("ears", render(*sources, given["listener"]), given["ears"], 2e-3)
    timing.report("whole", lambda: render(*network(given["headset"], given["pose"]), given["listener"]))
    timing.report("renderer", lambda: render(*sources, given["listener"]), 9)


with torch.no_grad():
    measure()
    timing.report_memory()
    torch.compiler.config.recompile_limit = 16
    residuals = torch.compile(residuals, dynamic=False, options={"freezing": True})
    measure()
