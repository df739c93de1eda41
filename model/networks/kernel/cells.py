"""The cells over which frames are compared: 8x8 pixels each, sampled at a few places."""

from itertools import product
from typing import NamedTuple

CELL_SPAN = 7  # pixels from a cell's first sample to its last
CELL_REACH = CELL_SPAN // 2 + 1  # pixels from a cell's centre that its cost depends on, with the smoothing
NOISE = (0.75 / 255) ** 2  # added to each cost, so that a perfect match in a flat area proves nothing
LEAST_SHARE = 0.1  # of a cost that is left when an odd motion is forgiven
LEAST_CURVATURE = 1e-12  # of a parabola through three costs, so that dividing by it is safe


class Sample(NamedTuple):
    channel: int
    y: int
    x: int
    weight: float  # those of each channel sum to one


_OFFSETS = ((0, 2, 4, 6), (1, 5), (1, 5))  # across and down, for brightness and for the two colour differences
SAMPLES = tuple(
    Sample(channel, y, x, 1 / len(offsets) ** 2)
    for channel, offsets in enumerate(_OFFSETS)
    for y, x in product(offsets, repeat=2)
)
