"""Whole frames from the aligned network, in tiles if they are large; and the rest of its `Family`."""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property, partial
from itertools import product

import numpy as np
import torch
from torch import Tensor

from adaconv.model.aligned.alignment import Motion, estimate_flows
from adaconv.model.aligned.cpu.frames import CpuFrames, has_twin
from adaconv.model.aligned.kernels import AlignedKernels, align_only, on_pixel_grid, places_read
from adaconv.model.aligned.network import MULTIPLE, AlignedNetwork
from adaconv.model.aligned.passes import Pass, PassFrame, Window, passes_for
from adaconv.model.aligned.training import AlignedBatches, score_batch
from adaconv.model.data.batches import Batches, Sharding
from adaconv.model.family import Family, InferenceConfig, Points, Turn
from adaconv.model.ops import jit
from adaconv.model.ops.devices import autocast
from adaconv.model.ops.frames import (
    FULL_HD_PIXELS,
    Between,
    Box,
    Pair,
    box_around,
    common_part,
    cross_fade,
    grown,
    moved,
    on_grid,
    pad_to_multiple,
    scaled,
    size_of,
    split_evenly,
    whole,
)
from adaconv.model.ops.tensors import halve, to_array, to_tensor
from adaconv.model.recipe import GRID_BLOCK, Recipe
from adaconv.model.rules.captions import FindHeld, Outlines, find_held, with_outlines

TILE_PIXELS = FULL_HD_PIXELS  # in a tile, at most
TILE_BYTES = 2_000_000_000  # of a GPU's memory, that such a tile takes, with the kernels that other threads hold
TILE_MARGIN = 160  # pixels around a tile: more than the network's receptive field, so that tiles leave no seam
STILL_MARGIN = 48  # pixels around what has changed that the network also makes
UPSIDE_DOWN: Box = (slice(None, None, -1), slice(None, None, -1))


def batches(recipe: Recipe, sharding: Sharding) -> Batches:
    return AlignedBatches(sharding, size=recipe.batch_size, crop=GRID_BLOCK * recipe.grid, synthetic=recipe.synthetic)


def between(network: AlignedNetwork, pair: Pair, config: InferenceConfig) -> Between:
    """The mean of the quality's passes. Each estimates its flow once, for all times."""
    passes = [
        AlignedPair(pair, plan, config.turn) for plan in passes_for(config.quality, config.frame_size or pair.size)
    ]

    def at(t: float) -> np.ndarray:
        results = [one.frame(network, t, config.dtype, config.tile_share) for one in passes]
        return np.mean(results, 0) if len(results) > 1 else results[0]

    return at


@torch.no_grad()
def kernels(network: AlignedNetwork, frames: Tensor, points: Points, config: InferenceConfig) -> list[np.ndarray]:
    pair = with_outlines(Pair.of(to_array(frames[0]), to_array(frames[1])))
    found = AlignedPair(pair, passes_for(config.quality, pair.size)[0]).kernels(network, 0.5)
    parts = (found.offsets, found.shares, torch.cat(found.stencil(), 1), found.sweep)
    offsets, shares, stencil, sweep = (part[0].cpu().numpy() for part in parts)
    return [on_pixel_grid(places_read(offsets, shares, stencil, sweep, x=x, y=y)) for x, y in points]


class TorchFrames:
    """Two frames on any device, for the network as it is trained. `CpuFrames` gives the same results sooner."""

    def __init__(self, first: PassFrame, last: PassFrame, shrink: int, turn: Turn) -> None:
        self._full = to_tensor(first.full.pixels, last.full.pixels)[None]
        self._shrink, self._turn = shrink, turn

    def make(self, network: AlignedNetwork, window: Window, t: float, find: FindHeld | None) -> np.ndarray:
        kernels = self.kernels(network, window, t, find)
        with self._turn():
            made = kernels.apply()[0].cpu()
        return to_array(made)

    def kernels(self, network: AlignedNetwork, window: Window, t: float, find: FindHeld | None) -> AlignedKernels:
        """Captions are found on the CPU, while another thread may have the device."""
        with self._turn():
            self._full = self._full.to(network.device)
            hypotheses, cues = (torch.from_numpy(part).to(network.device)[None] for part in window.motion)
            origin = self._full.new_tensor([[window.left, window.top]])
            seen = halve(self._full) if self._shrink > 1 else self._full
            kernels = network(seen, hypotheses, cues, origin.new_full((1,), t), origin)
            if self._shrink > 1:
                kernels = kernels.enlarged(self._full, origin, self._shrink)
            if not find:
                return kernels
            motion = kernels.motion()[0].cpu()
        if held := find(motion):
            with self._turn():
                kernels.hold(replace(held, mask=held.mask.to(network.device)), t)
        return kernels


class AlignedPair:
    """Two frames, and the motion that one pass finds. That is found on the CPU, whatever the device."""

    def __init__(self, pair: Pair, plan: Pass, turn: Turn = nullcontext) -> None:
        self._size, self._plan, self._turn = pair.size, plan, turn
        if plan.turned:
            pair = pair.part(UPSIDE_DOWN)
        self._first, self._last = pair.derived(PassFrame.of, plan.shrink)
        self._full = self._first.full.pixels, self._last.full.pixels
        first, last = self._first.seen.pixels, self._last.seen.pixels
        self._whole = whole(*first.shape[:2])
        self._changed = whole(*pair.size) if pair.changed is None else box_around(pair.changed)
        self._outlines = Outlines.of(pair) if pair.outlines else None
        self._flows = estimate_flows(first[..., :3], last[..., :3], plan.search, full_size=plan.full_size)

    @cached_property
    def _torch_frames(self) -> TorchFrames:
        return TorchFrames(self._first, self._last, self._plan.shrink, self._turn)

    def _frames_for(self, network: AlignedNetwork) -> CpuFrames | TorchFrames:
        if jit.suits(network.device) and has_twin(network, self._full[0].shape[2]):
            return CpuFrames(self._first, self._last, self._plan.shrink)
        return self._torch_frames

    @torch.no_grad()
    def frame(self, network: AlignedNetwork, t: float, dtype: torch.dtype, tile_share: float = 1) -> np.ndarray:
        """At time `t`. Away from all that has changed, it is a cross-fade."""
        shrink = self._plan.shrink
        part = common_part(on_grid(grown(scaled(self._changed, 1 / shrink), STILL_MARGIN), MULTIPLE), self._whole)
        motion, tiles = self._flows.at(t), list(_tiles(part, int(TILE_PIXELS * tile_share) // shrink**2))

        def make(tile: Box) -> np.ndarray:
            window = _window(motion, common_part(grown(tile, TILE_MARGIN), part))
            with autocast(network.device, dtype):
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
        frames = to_tensor(*self._full)[None]
        hypotheses, cues = (torch.from_numpy(part)[None] for part in self._flows.at(t))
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
    height, width = size_of(part)
    rows = columns = 1
    while height * width > pixels * rows * columns:
        if height / rows > width / columns:
            rows += 1
        else:
            columns += 1
    for down, across in product(split_evenly(height, rows, MULTIPLE), split_evenly(width, columns, MULTIPLE)):
        tile = slice(down.start, down.stop), slice(across.start, across.stop)
        yield moved(tile, part[1].start, part[0].start)


FAMILY = Family(
    any_time=lambda architecture: True,
    build=AlignedNetwork,
    batches=batches,
    loss=score_batch,
    between=between,
    kernels=kernels,
    pixels_at_once=2 * TILE_PIXELS,
    prepares_on_cpu=True,
    tile_bytes=TILE_BYTES,
)
