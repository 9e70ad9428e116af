"""Writes tests/fixtures/spherical.json: SciPy's harmonics and Bessel functions, and NumPy's least squares."""

import json
from pathlib import Path

import numpy as np
from scipy import special

ORDER = 30
ARGUMENTS = [0.01, 0.7, np.pi, 9.3, 29.5, 31.0, 750.0]
DIRECTIONS = np.array([[0.3, -0.5, 0.8], [-2.0, 0.1, -0.4]])


def pairs(z):
    return np.stack([z.real, z.imag], -1).tolist()


def main():
    n, x = np.arange(ORDER + 1), np.array(ARGUMENTS)[:, None]
    polar = np.arccos(DIRECTIONS[:, 2] / np.linalg.norm(DIRECTIONS, axis=1))
    azimuth = np.arctan2(DIRECTIONS[:, 1], DIRECTIONS[:, 0])
    channels = [(n, m) for n in (0, 1, 2, 3, 17, ORDER) for m in range(-n, n + 1)]
    harmonics = np.stack([special.sph_harm_y(n, m, polar, azimuth) for n, m in channels], -1)
    a = (np.sin(np.arange(15) ** 2) + 1j * np.cos(np.arange(15) ** 2 / 3)).reshape(5, 3)
    b = np.arange(5) + 1j
    expected = {
        "arguments": ARGUMENTS,
        "j": special.spherical_jn(n, x).tolist(),
        "y": special.spherical_yn(n, x).tolist(),
        "directions": DIRECTIONS.tolist(),
        "channels": channels,
        "harmonics": pairs(harmonics),
        "a": pairs(a),
        "b": pairs(b),
        "singular": np.linalg.svd(a, compute_uv=False).tolist(),
        "pinv": pairs(np.linalg.pinv(a)),
        "lstsq": pairs(np.linalg.lstsq(a, b)[0]),
        "ridge": pairs(np.linalg.lstsq(np.vstack([a, 0.5 * np.eye(3)]), np.append(b, np.zeros(3)))[0]),
    }
    (Path(__file__).parents[1] / "fixtures" / "spherical.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main()
