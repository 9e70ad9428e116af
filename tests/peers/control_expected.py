"""The office's filters by NumPy, for tests/lua/models/control_test.lua: equation 11, cut as docs/control.md says.

Arguments: the office's folder, the .npy file to write, the regulariser, taps, latency and the transform's size.
"""

import sys
import wave

import numpy as np

SOURCE, LOUDSPEAKERS, MONITORS = 8, (1, 2, 3, 4, 5, 6, 7, 9), np.array((3, 8, 14, 19, 25, 30))

folder, out, regularizer = sys.argv[1], sys.argv[2], float(sys.argv[3])
taps, latency, size = map(int, sys.argv[4:])


def read(number):
    with wave.open(f"{folder}/rir_source_{number}.wav") as file:
        return np.frombuffer(file.readframes(file.getnframes()), "<i2").reshape(-1, 32)[:, MONITORS - 1] / 32768


def ramp(x):
    return np.sin(np.pi / 2 * x.clip(0, 1)) ** 2


heard = read(SOURCE)
onsets = (np.abs(heard) >= 0.1 * np.abs(heard).max(0)).argmax(0)
wanted = heard * ramp((onsets + 120 - np.arange(len(heard))[:, None]) / 72)
q = np.fft.rfft(np.stack([read(number) for number in LOUDSPEAKERS], 2), size, 0)
c = np.fft.rfft(wanted - heard, size, 0)[..., None]
adjoint = q.conj().swapaxes(1, 2)
drives = np.linalg.solve(adjoint @ q + regularizer * np.eye(len(LOUDSPEAKERS)), adjoint @ c)
time = np.arange(taps) + 0.5
window = ramp(4 * np.minimum(time / latency, (taps - time) / (taps - latency)))
np.save(out, np.roll(np.fft.irfft(drives, size, 0), latency, 0)[:taps].transpose(1, 2, 0) * window)
