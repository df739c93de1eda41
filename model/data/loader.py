"""Batches of augmented crops, streamed from shards.

A batch is a pure function of the seed and its number. So a run's place in its data is just the count of
samples that it has seen, and any number of worker processes give the same batches.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import cv2
import numpy as np
import torch
from torch import Tensor

from adaconv.dataset.manifest import ShardRecord
from adaconv.dataset.reading import ShardView
from adaconv.model.data.mapped_shard import ALL_LINES, MappedShard
from adaconv.model.data.picking import Pick, Picker
from adaconv.system import usable_memory

if TYPE_CHECKING:
    from adaconv.model.data.mixture import MixedSamples

CACHE_SHARE = 0.9  # of the memory: about what the system can spare to keep files in
ALL_THREE = (0, 1, 2)
FLIP_X, FLIP_BOTH = 1, -1  # OpenCV's codes


def exceeds_memory(shards: list[ShardRecord]) -> bool:
    """Whether each pass over them has to come from the disk again."""
    return sum(shard.size for shard in shards) > CACHE_SHARE * usable_memory()


class _OpenShard(NamedTuple):
    shard: ShardView
    mapped: MappedShard
    span: range  # the positions that it serves
    order: np.ndarray  # of its samples


class Samples:
    """A split as an endless sequence. Each pass shuffles the shards, and the rows within each.

    Shards are already shuffled across videos, so one at a time is enough, and memory stays flat.
    """

    def __init__(
        self, shards: list[ShardView], seed: int, picker: Picker | None = None, *, crop_lines_only: bool = False
    ) -> None:
        """`crop_lines_only` asks the disk for no more than each crop needs."""
        self._shards = shards
        self._sizes = tuple(map(len, shards))
        self._total = sum(self._sizes)
        self._seed = seed
        self._crop_lines_only = crop_lines_only
        self._picker = picker or Picker()
        self._shape = shards[0].patches.sample_shape
        self.patch_size = self._shape.side
        self._is_square_triplet = self._shape == (3, self.patch_size, self.patch_size)  # so nothing has to be picked
        self._open: _OpenShard | None = None
        self._last_pick: dict[int, Pick] = {}

    def __len__(self) -> int:
        return self._total

    def __getstate__(self) -> dict:
        return self.__dict__ | {"_open": None}  # each worker maps its own

    def triplet(self, position: int, lines: slice = ALL_LINES) -> np.ndarray:
        """A read-only (3, size, size, 3) square of three frames, or only some lines of each."""
        opened, index = self._seek(position)
        if self._is_square_triplet:
            return opened.mapped.triplet(opened.shard.numbers[index], ALL_THREE, lines, ALL_LINES)
        pick = self.pick(position)
        top, bottom, _ = lines.indices(self.patch_size)
        rows, columns = slice(pick.top + top, pick.top + bottom), slice(pick.left, pick.left + self.patch_size)
        return opened.mapped.triplet(opened.shard.numbers[index], pick.frames, rows, columns)

    def mean_motion(self, position: int) -> np.ndarray:
        """Its x and y, in pixels from the first of the three frames to the last."""
        opened, index = self._seek(position)
        record = opened.shard.rows[index]
        return np.array([record["flow_x"], record["flow_y"]], np.float32) * self.pick(position).reach

    def pick(self, position: int) -> Pick:
        """Which frames those are, and where the middle one lies."""
        opened, index = self._seek(position)
        if self._is_square_triplet:
            return Pick(ALL_THREE, float(opened.shard.times[index, 1]))
        if position not in self._last_pick:  # a crop asks for it several times
            seed = [self._seed, 2, 0, position]  # with the 2 and the 0, it is none of those that shuffle or augment
            times, flow = opened.shard.times[index], opened.shard.rows["flow"][index]
            self._last_pick = {position: self._picker.pick(self._shape, times, flow, seed)}
        return self._last_pick[position]

    def _seek(self, position: int) -> tuple[_OpenShard, int]:
        """The shard that holds this position of the sequence, and which of its samples that is."""
        if self._open is None or position not in self._open.span:
            self._open = self._open_shard_at(position)
        return self._open, int(self._open.order[position - self._open.span.start])

    def _open_shard_at(self, position: int) -> _OpenShard:
        epoch, within_epoch = divmod(position, self._total)
        order = np.random.default_rng([self._seed, epoch]).permutation(len(self._sizes))
        ends = np.cumsum(np.take(self._sizes, order))  # of the shards, in this epoch's order
        turn = int(np.searchsorted(ends, within_epoch, side="right"))
        shard = self._shards[order[turn]]
        shuffled = np.random.default_rng([self._seed, epoch, turn + 1]).permutation(len(shard))
        end = epoch * self._total + int(ends[turn])
        return _OpenShard(
            shard,
            MappedShard(shard.patches, crop_lines_only=self._crop_lines_only),
            range(end - len(shard), end),
            shuffled,
        )


@dataclass(frozen=True)
class Sharding:
    """Which batches one process takes: at step 0 number `skipped + rank`, and then every `world_size`th."""

    samples: "Samples | MixedSamples"
    training: bool = True
    seed: int = 0
    rank: int = 0
    world_size: int = 1
    skipped: int = 0


class Batches(torch.utils.data.Dataset):
    """Indexed by step: a uint8 (batch, 3, crop, crop, 3) tensor, with the paper's augmentation."""

    def __init__(self, sharding: Sharding, *, size: int, crop: int, synthetic: float = 0) -> None:
        """`synthetic` is the share of the crops that a kind of network makes as scenes, in training."""
        self.synthetic = synthetic
        self.sharding = sharding
        self.samples = sharding.samples
        self.size = size
        self.crop = crop

    def __getitem__(self, step: int) -> tuple[Tensor, ...]:
        number = self.sharding.skipped + step * self.sharding.world_size + self.sharding.rank
        # With the 1 and the 0, this seed is never one of those that `Samples` shuffles with.
        return self.make(number, np.random.default_rng([self.sharding.seed, 1, 0, number]))

    def make(self, number: int, random: np.random.Generator) -> tuple[Tensor, ...]:
        """The batch of this number, counting over all ranks. A kind of network may make its own."""
        crop = self.crop
        places = random.random((self.size, 2))
        coins = random.integers(2, size=(self.size, 3)).tolist()
        corners = (places * (self.samples.patch_size - crop + 1)).astype(int).tolist()
        # Every crop is asked for before any is copied, so that a disk has the whole batch to work on.
        triplets = [
            self.samples.triplet(position, slice(y, y + crop))[:, :, x : x + crop]
            for position, (x, y) in enumerate(corners, number * self.size)
        ]
        batch = np.empty((self.size, 3, crop, crop, 3), np.uint8)
        for triplet, targets, (flip_x, flip_y, backwards) in zip(triplets, batch, coins, strict=True):
            sources = triplet[::-1] if backwards else triplet
            for source, target in zip(sources, targets, strict=True):
                _copy_flipped(source, target, flip_x, flip_y)
        return (torch.from_numpy(batch),)


def _copy_flipped(source: np.ndarray, target: np.ndarray, flip_x: bool, flip_y: bool) -> None:
    """OpenCV does the flips from left to right, for which NumPy would move three bytes at a time."""
    if flip_x and flip_y:
        cv2.flip(source, FLIP_BOTH, target)
    elif flip_x:
        cv2.flip(source, FLIP_X, target)
    elif flip_y:
        target[:] = source[::-1]
    else:
        target[:] = source
