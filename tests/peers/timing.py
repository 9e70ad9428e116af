"""What the benchmarks' peers share. They print lines of JSON, and the least figure of each name counts."""

import json
import re
import statistics
import sys
import time
from pathlib import Path

start_up = 0.0


def resident(key):
    return int(re.search(key + r":\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6


def report_memory():
    """Call it before torch.compile, whose own memory is no part of the work."""
    print(json.dumps({"megabytes": resident("VmHWM") - start_up}))


def report(step, work, runs=3):
    """The median time after a call to warm up: of `runs` calls, or as many as fill half a second."""
    work()
    times = []
    while len(times) < runs or sum(times) < 0.5:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    print(json.dumps({"step": step, "seconds": statistics.median(times)}))


def check(name, found, expected, tolerance):
    error = ((found - expected).norm() / expected.norm()).item()
    if not error < tolerance:
        sys.exit(f"the peer's {name} differs from Onda's by {error:.2g}")
