"""Whole frames from the aligned network: what each --quality does, and tiles for large frames."""

from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from adaconv.model import devices
from adaconv.model.motion.alignment import FINE, STANDARD, Motion, estimate_flows
from adaconv.model.motion.planes import halve
from adaconv.model.motion.tensors import to_array
from adaconv.model.networks.aligned.fixed_things import hold_fixed_things
from adaconv.model.networks.aligned.kernels import AlignedKernels, align_only
from adaconv.model.networks.aligned.network import MULTIPLE, AlignedNetwork
from adaconv.model.networks.recipe import Quality
from adaconv.video.flow import Search

TILE_PIXELS = 1920 * 1088  # larger frames are made in tiles
TILE_MARGIN = 160  # beyond the network's receptive field, so that tiles leave no seam


class Pass(NamedTuple):
    search: Search
    shrink: int = 1  # with 2, motion and kernels are estimated at half size, and applied at full size
    turned: bool = False  # upside down, where the search and the network make other mistakes


# The frames that several passes lead to are averaged.
PASSES: dict[Quality, tuple[Pass, ...]] = {
    "fast": (Pass(FINE, shrink=2),),
    "balanced": (Pass(STANDARD),),
    "best": (Pass(STANDARD), Pass(FINE, turned=True)),
}


class AlignedPair:
    """(2, channels, height, width) frames, RGB first and from 0 to 1, and the motion that one pass finds."""

    def __init__(self, frames: Tensor, plan: Pass) -> None:
        self._size, self._shrink, self._turned = frames.shape[2:], plan.shrink, plan.turned
        self._frames = _pad(frames.flip(2, 3) if plan.turned else frames, 4 * plan.shrink)
        self._seen = halve(self._frames) if plan.shrink > 1 else self._frames
        self._flows = estimate_flows(to_array(self._seen[0, :3]), to_array(self._seen[1, :3]), plan.search)

    @torch.no_grad()
    def frame(self, network: AlignedNetwork, t: float, dtype: torch.dtype, tile_share: float = 1) -> Tensor:
        """(channels, height, width), at time `t`."""
        motion, (height, width), shrink = self._flows.at(t), self._seen.shape[2:], self._shrink
        tall, wide = _tile_size(height, width, int(TILE_PIXELS * tile_share) // shrink**2)
        result = torch.empty_like(self._frames[0])
        for top, left in product(range(0, height, tall), range(0, width, wide)):
            y, x = max(0, top - TILE_MARGIN), max(0, left - TILE_MARGIN)
            with devices.autocast(result.device, dtype):
                window = slice(y, top + tall + TILE_MARGIN), slice(x, left + wide + TILE_MARGIN)
                made = self._kernels(network, motion, t, *window).apply()[0]
            tile = result[:, shrink * top : shrink * (top + tall), shrink * left : shrink * (left + wide)]
            tile.copy_(made[:, shrink * (top - y) :, shrink * (left - x) :][:, : tile.shape[1], : tile.shape[2]])
        return self._as_given(result)

    def kernels(self, network: AlignedNetwork, t: float) -> AlignedKernels:
        """Those of the whole frame as the pass has it: with its sides rounded up, and perhaps turned."""
        return self._kernels(network, self._flows.at(t), t, *(slice(0, side) for side in self._seen.shape[2:]))

    def without_network(self, t: float) -> Tensor:
        """(channels, height, width): the frame that the motion alone gives."""
        hypotheses, cues = (torch.from_numpy(part).to(self._frames.device)[None] for part in self._flows.at(t))
        return self._as_given(
            align_only(self._frames[None], hypotheses, cues, hypotheses.new_tensor([t]), self._shrink)[0]
        )

    def _as_given(self, image: Tensor) -> Tensor:
        image = image[:, : self._size[0], : self._size[1]]
        return image.flip(1, 2) if self._turned else image

    def _kernels(
        self, network: AlignedNetwork, motion: Motion, t: float, rows: slice, columns: slice
    ) -> AlignedKernels:
        parts = []
        for part, step in zip(motion, (2, 4), strict=True):
            window = part[..., rows.start // step : rows.stop // step, columns.start // step : columns.stop // step]
            parts.append(_pad(torch.from_numpy(window).to(self._seen.device), MULTIPLE // step)[None])
        origin = self._seen.new_tensor([[columns.start, rows.start]])
        kernels = network(self._seen[None], *parts, origin.new_tensor([t]), origin)
        if self._shrink > 1:
            kernels = kernels.enlarged(self._frames[None], origin, self._shrink)
        (h, w), top, left = kernels.taps.shape[2:], self._shrink * rows.start, self._shrink * columns.start
        hold_fixed_things(kernels, self._frames[None, :, :, top : top + h, left : left + w], t)
        return kernels


def _tile_size(height: int, width: int, pixels: int) -> tuple[int, int]:
    rows = columns = 1
    while height * width > pixels * rows * columns:
        rows, columns = (rows + 1, columns) if height / rows > width / columns else (rows, columns + 1)
    return -(-height // (rows * MULTIPLE)) * MULTIPLE, -(-width // (columns * MULTIPLE)) * MULTIPLE


def _pad(images: Tensor, multiple: int) -> Tensor:
    below, beside = (-side % multiple for side in images.shape[-2:])
    return F.pad(images, (0, beside, 0, below), mode="replicate") if below or beside else images
