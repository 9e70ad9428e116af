"""Prints the level and the C50 that tests/lua/simulation_test.lua expects in its diffuse box.

They come from a plain count of particles as they cross a small ball: no image sources, no diffuse rain, no filters.
"""

import numpy as np

SIZE, SOURCE, ABSORPTION = np.array([8, 6, 3.5]), np.array([2, 1.7, 1.5]), 0.15
LISTENERS = np.array([(5.5, 3.9, 1.2), (6.6, 1.4, 2.1), (3.1, 4.6, 1.7), (4.4, 2.5, 0.9)])
COUNT, RADIUS = 400000, 0.4

random = np.random.default_rng(1)


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


place, way, gone = np.tile(SOURCE, (COUNT, 1)), unit(random.normal(size=(COUNT, 3))), np.zeros(COUNT)
early, late = np.zeros(len(LISTENERS)), np.zeros(len(LISTENERS))
for bounce in range(50):
    reaches = (np.where(way > 0, SIZE, 0) - place) / way
    wall, length = reaches.argmin(1), reaches.min(1)
    for i, listener in enumerate(LISTENERS):
        along = ((listener - place) * way).sum(1)
        chord = 2 * np.sqrt((RADIUS**2 - ((listener - place) ** 2).sum(1) + along**2).clip(0)) * (along > 0)
        energy = (1 - ABSORPTION) ** bounce * chord * 3 / (COUNT * RADIUS**3)
        soon = gone + along < np.linalg.norm(listener - SOURCE) + 343 * 0.05
        early[i] += energy[soon].sum()
        late[i] += energy[~soon].sum()
    place, gone = place + way * length[:, None], gone + length
    way = unit(unit(random.normal(size=(COUNT, 3))) - np.eye(3)[wall] * np.sign(way))
print("level", (10 * np.log10(early + late)).round(2), "C50", (10 * np.log10(early / late)).round(2))
