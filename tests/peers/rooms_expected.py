"""Prints the T30 and C50 that tests/lua/simulation_test.lua expects from pyroomacoustics, by octave.

Its hybrid method counts a scattered ray twice once that is past the order of the image sources: as diffuse rain, and
again when it crosses the receiver. "once" raises that order for the rays alone. Where all is scattered, that removes
the second count and nothing else.
"""

import numpy as np
import pyroomacoustics as pra
from scipy import signal

RATE, HEIGHT, ABSORPTION, OCTAVES, SEEDS = 16000, 3.5, 0.15, (500, 1000, 2000, 4000), 4
SOURCE = (2, 1.7, 1.5)
ROOMS = {
    "box": ([(0, 0), (8, 0), (8, 6), (0, 6)], [(5.5, 3.9, 1.2), (6.6, 1.4, 2.1), (3.1, 4.6, 1.7), (4.4, 2.5, 0.9)]),
    "l_shaped": (
        [(0, 0), (9, 0), (9, 8), (5, 8), (5, 4), (0, 4)],
        [(7.1, 6.3, 1.2), (6.6, 1.4, 2.1), (7.9, 4.6, 1.7), (4.4, 2.5, 0.9)],
    ),
}


def listen(room, listeners):
    return room.add_source(SOURCE).add_microphone_array(np.array(listeners).T)


def hybrid(corners, listeners, seed, once):
    pra.random.seed(seed)
    material = pra.Material(ABSORPTION, 1.0)
    room = pra.Room.from_corners(np.array(corners).T, fs=RATE, max_order=3, materials=material, ray_tracing=True)
    room.extrude(HEIGHT, materials=material)
    room.set_ray_tracing(n_rays=10000, energy_thres=1e-12, time_thres=1.2)
    listen(room, listeners).image_source_model()
    if once:
        room.max_order = 1000
        room._update_room_engine_params()
    return responses_of(room)


def responses_of(room):
    room.compute_rir()
    return [responses[0] for responses in room.rir]


def parameters(response, hertz):
    onset = np.argmax(np.abs(response) >= 0.1 * np.abs(response).max())
    band = signal.butter(3, (hertz / 2**0.5, hertz * 2**0.5), "bandpass", fs=RATE, output="sos")
    to_come = np.cumsum(signal.sosfilt(band, response)[onset:][::-1] ** 2)[::-1]
    level = 10 * np.log10(to_come / to_come[0] + 1e-30)
    fitted = np.flatnonzero((level < -5) & (level > -35))
    late = to_come[RATE // 20]
    return -60 / np.polyfit(fitted / RATE, level[fitted], 1)[0], 10 * np.log10((to_come[0] - late) / late)


def show(name, responses):
    t30, c50 = np.mean([[parameters(response, hertz) for hertz in OCTAVES] for response in responses], 0).T
    print(f"{name}: T30 {t30.round(3)}, mean {t30.mean():.3f}; C50 {c50.round(2)}, mean {c50.mean():.2f}")


for name, (corners, listeners) in ROOMS.items():
    for once in (False, True):
        responses = [response for seed in range(SEEDS) for response in hybrid(corners, listeners, seed, once)]
        show(f"{name}, diffuse, {'once' if once else 'as it comes'}", responses)
mirrors = pra.ShoeBox((8, 6, HEIGHT), fs=RATE, max_order=80, materials=pra.Material(ABSORPTION))
show("box, mirrors, image sources alone", responses_of(listen(mirrors, ROOMS["box"][1])))
