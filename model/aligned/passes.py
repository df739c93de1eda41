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


# The frames that several passes lead to are averaged.
PASSES: dict[NetworkQuality, tuple[Pass, ...]] = {
    "fast": (Pass(FINE, shrink=2),),
    "balanced": (Pass(STANDARD),),
    "best": (Pass(STANDARD), Pass(FINE, turned=True)),
}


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
