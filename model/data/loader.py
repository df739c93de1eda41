"""Batches of augmented crops, streamed from shards.

A batch is a pure function of the seed and its number. So a run's place in its data is just the count of
samples that it has seen, and any number of worker processes give the same batches.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

import cv2
import numpy as np
import torch
from torch import Tensor

from adaconv.dataset.manifest import ShardRecord, Split, StoredDataset
from adaconv.dataset.shards import PatchArray, patch_arrays, read_columns
from adaconv.model.data.mapped_shard import ALL_LINES, MappedShard
from adaconv.system import usable_memory

if TYPE_CHECKING:
    from adaconv.model.data.mixture import MixedSamples

CACHE_SHARE = 0.9  # of the memory: about what the system can spare to keep files in
FLIP_X, FLIP_BOTH = 1, -1  # OpenCV's codes


def exceeds_memory(shards: list[ShardRecord]) -> bool:
    """Whether each pass over them has to come from the disk again."""
    return sum(shard.size for shard in shards) > CACHE_SHARE * usable_memory()


class Samples:
    """A split as an endless sequence. Each pass shuffles the shards, and the rows within each.

    Shards are already shuffled across videos, so one at a time is enough, and memory stays flat.
    """

    def __init__(self, dataset: StoredDataset, split: Split, seed: int, *, sparing: bool = False) -> None:
        """`sparing` asks the disk for no more than each crop needs."""
        self._shards = patch_arrays(dataset, dataset.shards(split))
        self._sizes = tuple(shard.shape[0] for shard in self._shards)
        self._total = sum(self._sizes)
        self._seed = seed
        self._sparing = sparing
        self.patch_size = dataset.manifest.settings.patch_size
        self._span = range(0)  # the positions that the open shard serves
        self._open: tuple[MappedShard, np.ndarray] | None = None  # that shard, and its rows in shuffled order

    def __len__(self) -> int:
        return self._total

    def __getstate__(self) -> dict:
        return self.__dict__ | {"_span": range(0), "_open": None}  # each worker maps its own

    def triplet(self, position: int, lines: slice = ALL_LINES) -> np.ndarray:
        """A read-only (3, size, size, 3) view, or only some lines of each frame."""
        mapped, row = self._seek(position)
        return mapped.triplet(row, lines)

    def mean_motion(self, position: int) -> np.ndarray:
        """Its x and y, in pixels from the first frame to the last."""
        mapped, row = self._seek(position)
        record = _columns(mapped.shard)[row]
        return np.array([record["flow_x"], record["flow_y"]], np.float32)

    def time(self, position: int) -> float:
        """Where its middle frame lies, from 0 to 1."""
        mapped, row = self._seek(position)
        return float(_columns(mapped.shard)["time"][row])

    def _seek(self, position: int) -> tuple[MappedShard, int]:
        """The shard that holds this position of the sequence, and the row in it."""
        if self._open is None or position not in self._span:
            self._span, self._open = self._open_shard_at(position)
        mapped, rows = self._open
        return mapped, int(rows[position - self._span.start])

    def _open_shard_at(self, position: int) -> tuple[range, tuple[MappedShard, np.ndarray]]:
        epoch, within_epoch = divmod(position, self._total)
        order = np.random.default_rng([self._seed, epoch]).permutation(len(self._sizes))
        ends = np.cumsum(np.take(self._sizes, order))  # of the shards, in this epoch's order
        turn = int(np.searchsorted(ends, within_epoch, side="right"))
        shard = self._shards[order[turn]]
        rows = np.random.default_rng([self._seed, epoch, turn + 1]).permutation(shard.shape[0])
        end = epoch * self._total + int(ends[turn])
        return range(end - len(rows), end), (MappedShard(shard, sparing=self._sparing), rows)


@lru_cache(maxsize=16)  # a shard or two of each dataset
def _columns(shard: PatchArray) -> np.ndarray:
    _, columns = read_columns(shard.path)
    return columns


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

    def __init__(self, sharding: Sharding, *, size: int, crop: int) -> None:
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
