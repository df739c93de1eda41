"""Which three frames of a sample, and which square of it, a network trains on."""

from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from adaconv.dataset.settings import DatasetSettings
from adaconv.dataset.shape import SampleShape


class Pick(NamedTuple):
    frames: tuple[int, int, int]
    time: float  # of the middle one, from 0 at the first to 1 at the last
    left: int = 0  # of the square
    top: int = 0

    @property
    def is_even(self) -> bool:
        first, middle, last = self.frames
        return middle - first == last - middle

    @property
    def are_neighbours(self) -> bool:
        return self.frames[2] - self.frames[0] == 2

    @property
    def reach(self) -> float:
        """Its motion over the sample's `flow`, which is of two steps."""
        return (self.frames[2] - self.frames[0]) / 2


@dataclass(frozen=True)
class Picker:
    """Frames that are further apart than neighbours are held to the limits that the dataset was built with."""

    any_time: bool = False  # the network can make a frame at any time, and not only the middle
    max_flow: float = DatasetSettings.max_flow
    time_tolerance: float = DatasetSettings.time_tolerance

    def pick(self, shape: SampleShape, times: np.ndarray, flow: float, seed: list[int]) -> Pick:
        random = np.random.default_rng(seed)
        choices = [pick for pick in _all_picks(times.tolist()) if self._allows(pick, flow)]
        left, top = random.integers([shape.width - shape.side + 1, shape.height - shape.side + 1]).tolist()
        return choices[random.integers(len(choices))]._replace(left=left, top=top)

    def _allows(self, pick: Pick, flow: float) -> bool:
        if pick.are_neighbours:  # the builder has passed these
            return True
        is_half_way = pick.is_even and abs(pick.time - 0.5) <= self.time_tolerance
        return pick.reach * flow <= self.max_flow and (self.any_time or is_half_way)


def _all_picks(times: list[float]) -> list[Pick]:
    picks = []
    for first, middle, last in combinations(range(len(times)), 3):
        whole = times[last] - times[first]
        picks.append(Pick((first, middle, last), (times[middle] - times[first]) / whole if whole else 0.5))
    return picks


def crop_shifts(motion: np.ndarray, t: float, room: int) -> np.ndarray:
    """(frame, 2): the x and y, in whole pixels, by which each frame's crop is shifted to follow about this motion.

    The shifts must be in the ratio of the two intervals, or the crop's own motion would be uneven. So of the whole
    motions nearby, it takes the one that is nearest to a whole pixel at time `t` too.
    """
    motion = motion.clip(-room, room)
    if not motion.any():
        return np.zeros((3, 2), int)
    nearby = np.rint(motion) + np.arange(-2, 3)[:, None]  # (5, 2)
    rounding = np.abs(nearby * t - np.rint(nearby * t))
    best_x, best_y = rounding.argmin(0)
    whole = np.array([nearby[best_x, 0], nearby[best_y, 1]]).clip(-room, room)
    return np.rint(np.outer([-t, 0, 1 - t], whole)).astype(int)
