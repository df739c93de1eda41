"""Whole frames from the aligned network: only where something moves, and in tiles if that is large."""

from collections.abc import Iterator
from functools import cached_property, partial
from itertools import product

import numpy as np
import torch

from adaconv.model import jit
from adaconv.model.devices.precision import autocast
from adaconv.model.motion import planes
from adaconv.model.motion.alignment import Motion, estimate_flows
from adaconv.model.motion.boxes import Box, common_part, grown, moved, on_grid, round_up, scaled, size_of, whole
from adaconv.model.motion.changes import changed_part
from adaconv.model.motion.frames import cross_fade, pad_to_multiple
from adaconv.model.motion.pairs import Pair
from adaconv.model.motion.tensors import to_array, to_tensor
from adaconv.model.networks.aligned.cpu.frames import CpuFrames, has_twin
from adaconv.model.networks.aligned.fixed_things import FindHeld, find_held
from adaconv.model.networks.aligned.kernels import AlignedKernels, align_only
from adaconv.model.networks.aligned.network import MULTIPLE, AlignedNetwork
from adaconv.model.networks.aligned.outlines import find_outlines
from adaconv.model.networks.aligned.passes import Pass, PassFrame, Window

TILE_PIXELS = 1920 * 1088  # larger frames are made in tiles
TILE_MARGIN = 160  # beyond the network's receptive field, so that tiles leave no seam
STILL_MARGIN = 48  # pixels around what has changed that the network also makes
UPSIDE_DOWN: Box = (slice(None, None, -1), slice(None, None, -1))


class TorchFrames:
    """Two frames on any device, for the network as it is trained. `CpuFrames` gives the same results sooner."""

    def __init__(self, first: PassFrame, last: PassFrame, shrink: int, device: torch.device) -> None:
        self._full, self._shrink = to_tensor(first.full.pixels, last.full.pixels, device)[None], shrink
        self._seen = planes.halve(self._full) if shrink > 1 else self._full

    def make(self, network: AlignedNetwork, window: Window, t: float, find: FindHeld | None) -> np.ndarray:
        return to_array(self.kernels(network, window, t, find).apply()[0])

    def kernels(self, network: AlignedNetwork, window: Window, t: float, find: FindHeld | None) -> AlignedKernels:
        hypotheses, cues = (torch.from_numpy(part).to(self._full.device)[None] for part in window.motion)
        origin = self._full.new_tensor([[window.left, window.top]])
        kernels = network(self._seen, hypotheses, cues, origin.new_tensor([t]), origin)
        if self._shrink > 1:
            kernels = kernels.enlarged(self._full, origin, self._shrink)
        if find and (held := find(kernels.motion()[0])):
            held.change(kernels, t)
        return kernels


class AlignedPair:
    """Two frames, and the motion that one pass finds. That is found on the CPU, whatever the device."""

    def __init__(self, pair: Pair, plan: Pass, device: torch.device) -> None:
        self._size, self._plan, self._device = pair.size, plan, device
        if plan.turned:
            pair = pair.part(UPSIDE_DOWN)
        self._first, self._last = pair.derived(PassFrame.of, plan.shrink)
        self._full = self._first.full.pixels, self._last.full.pixels
        first, last = self._first.seen.pixels, self._last.seen.pixels
        self._whole = whole(*first.shape[:2])
        self._changed = changed_part(pair)
        self._outlines = find_outlines(pair)
        self._flows = estimate_flows(first[..., :3], last[..., :3], plan.search)

    @cached_property
    def _torch_frames(self) -> TorchFrames:
        return TorchFrames(self._first, self._last, self._plan.shrink, self._device)

    def _frames_for(self, network: AlignedNetwork) -> CpuFrames | TorchFrames:
        if jit.suits(self._device) and has_twin(network, self._full[0].shape[2]):
            return CpuFrames(self._first, self._last, self._plan.shrink)
        return self._torch_frames

    @torch.no_grad()
    def frame(self, network: AlignedNetwork, t: float, dtype: torch.dtype, tile_share: float = 1) -> np.ndarray:
        """At time `t`. Away from all that has changed, it is a cross-fade."""
        shrink = self._plan.shrink
        if not self._changed:
            return self._as_given(cross_fade(*self._full, t))
        part = common_part(on_grid(grown(scaled(self._changed, 1 / shrink), STILL_MARGIN), MULTIPLE), self._whole)
        motion, tiles = self._flows.at(t), list(_tiles(part, int(TILE_PIXELS * tile_share) // shrink**2))

        def make(tile: Box) -> np.ndarray:
            window = _window(motion, common_part(grown(tile, TILE_MARGIN), part))
            with autocast(self._device, dtype):
                made = self._frames_for(network).make(network, window, t, self._finder(window))
            return made[scaled(moved(tile, -window.left, -window.top), shrink)]

        if tiles == [self._whole]:
            return self._as_given(make(self._whole))
        result = cross_fade(*self._full, t)
        for tile in tiles:
            result[scaled(tile, shrink)] = make(tile)
        return self._as_given(result)

    def kernels(self, network: AlignedNetwork, t: float) -> AlignedKernels:
        """Those of the whole frame as the pass has it: with its sides rounded up, and perhaps turned."""
        window = _window(self._flows.at(t), self._whole)
        return self._torch_frames.kernels(network, window, t, self._finder(window))

    def without_network(self, t: float) -> np.ndarray:
        """The frame that the motion alone gives."""
        frames = to_tensor(*self._full, self._device)[None]
        hypotheses, cues = (torch.from_numpy(part).to(self._device)[None] for part in self._flows.at(t))
        made = align_only(frames, hypotheses, cues, frames.new_tensor([t]), self._plan.shrink)
        return self._as_given(to_array(made[0]))

    def _finder(self, window: Window) -> FindHeld | None:
        if not self._outlines:
            return None
        left, top = self._plan.shrink * window.left, self._plan.shrink * window.top
        return partial(find_held, self._outlines, *self._full, left, top)

    def _as_given(self, image: np.ndarray) -> np.ndarray:
        image = image[: self._size[0], : self._size[1]]
        return np.ascontiguousarray(image[UPSIDE_DOWN] if self._plan.turned else image)


def _window(motion: Motion, box: Box) -> Window:
    """The hypotheses are at half size, and the cues at a quarter."""
    hypotheses = pad_to_multiple(motion.hypotheses[..., *scaled(box, 1 / 2)], MULTIPLE // 2, axes=(-2, -1))
    cues = pad_to_multiple(motion.cues[..., *scaled(box, 1 / 4)], MULTIPLE // 4, axes=(-2, -1))
    return Window(Motion(hypotheses, cues), left=box[1].start, top=box[0].start)


def _tiles(part: Box, pixels: int) -> Iterator[Box]:
    """They cover the part, and each has about this many pixels at most."""
    (height, width), rows, columns = size_of(part), 1, 1
    while height * width > pixels * rows * columns:
        if height / rows > width / columns:
            rows += 1
        else:
            columns += 1
    tall, wide = round_up(height, rows * MULTIPLE) // rows, round_up(width, columns * MULTIPLE) // columns
    for top, left in product(range(part[0].start, part[0].stop, tall), range(part[1].start, part[1].stop, wide)):
        yield common_part(moved(whole(tall, wide), left, top), part)
