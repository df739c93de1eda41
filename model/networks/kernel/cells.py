"""The cells over which frames are compared: 8x8 pixels each, sampled at a few places."""

from itertools import product

CELL_SPAN = 7  # pixels from a cell's first sample to its last
CELL_REACH = CELL_SPAN // 2 + 1  # pixels from a cell's centre that its cost depends on, with the smoothing
NOISE = (0.75 / 255) ** 2  # added to each cost, so that a perfect match in a flat area proves nothing
LEAST_SHARE = 0.1  # of a cost that is left when an odd motion is forgiven

_OFFSETS = ((0, 2, 4, 6), (1, 5), (1, 5))  # across and down, for brightness and for the two colour differences
# Channel, y, x and weight. The weights of each channel sum to one.
SAMPLES = tuple(
    (channel, y, x, 1 / len(offsets) ** 2)
    for channel, offsets in enumerate(_OFFSETS)
    for y, x in product(offsets, repeat=2)
)
