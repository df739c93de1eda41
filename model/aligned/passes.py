"""What each --quality does with the aligned network."""

from typing import NamedTuple

import numpy as np

from adaconv.model.aligned.alignment import FINE, STANDARD, Motion
from adaconv.model.ops.frames import CachedFrame, half_size, pad_to_multiple
from adaconv.model.recipe import NetworkQuality
from adaconv.video.pixels.flow import FlowSearch


class Pass(NamedTuple):
    search: FlowSearch
    shrink: int = 1  # with 2, motion and kernels are estimated at half size, and applied at full size
    turned: bool = False  # upside down, where the search and the network make other mistakes
    full_size: bool = False  # the flow is found at that, and not at half, which loses thin things


# The frames that several passes lead to are averaged.
PASSES: dict[NetworkQuality, tuple[Pass, ...]] = {
    "fast": (Pass(FINE, shrink=2),),
    "balanced": (Pass(STANDARD),),
    "best": (Pass(STANDARD), Pass(FINE, turned=True)),
}


SMALL_FRAME = (540, 960)  # pixels of the short and the long side, up to which `best` has these passes instead
# Denser blocks and more refinements take up to twice as long, and score no higher on the validation videos.
BEST_OF_SMALL = (
    Pass(FlowSearch(finest_scale=0, block=8, refinements=2, stride=6), full_size=True),
    Pass(FlowSearch(finest_scale=0, block=6, refinements=2, stride=4), turned=True, full_size=True),
)


def passes_for(quality: NetworkQuality, size: tuple[int, int]) -> tuple[Pass, ...]:
    is_small = min(size) <= SMALL_FRAME[0] and max(size) <= SMALL_FRAME[1]
    return BEST_OF_SMALL if quality == "best" and is_small else PASSES[quality]


class Window(NamedTuple):
    """A part of the frame that the network makes at once. Its corner is in the pixels that the network sees."""

    motion: Motion
    left: int
    top: int


class PassFrame(NamedTuple):
    """One frame, with its sides rounded up as a pass needs them."""

    full: CachedFrame
    seen: CachedFrame  # by the flow and the network: `Pass.shrink` times smaller

    @classmethod
    def of(cls, frame: np.ndarray, shrink: int) -> "PassFrame":
        full = CachedFrame(pad_to_multiple(frame.astype(np.float32, copy=False), 4 * shrink))
        return cls(full, CachedFrame(half_size(full.pixels)) if shrink > 1 else full)
