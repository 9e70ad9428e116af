"""Gives the decoder of ../shared/peers/wavenet_torch.py Onda's weights, checks its output, and times it.

python wavenet_twin.py FILE.npz
"""

import re
import runpy
import sys

import numpy as np
import timing
import torch

given = {name: torch.from_numpy(value) for name, value in np.load(sys.argv[1]).items()}
audio, condition, expected = (given.pop(name) for name in ("audio", "condition", "output"))
model = runpy.run_path("../shared/peers/wavenet_torch.py")["Decoder"]()
names = {
    name: re.sub(r"\d+", lambda number: str(int(number[0]) - 1), name).replace("head.1", "head.2") for name in given
}
model.load_state_dict({names[name]: value for name, value in given.items()})


def measure(network):
    with torch.no_grad():
        timing.check("output", network(audio, condition), expected, 1e-4)
        timing.report("forward", lambda: network(audio, condition))
    timing.report("training", lambda: network(audio, condition).square().mean().backward())


measure(model)
timing.report_memory()
measure(torch.compile(model))
