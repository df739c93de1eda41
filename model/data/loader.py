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
        self._seed, self._total = seed, sum(self._sizes)
        self._sparing = sparing
        self.patch_size = dataset.manifest.settings.patch_size
        self._span = range(0)  # the positions that the open shard serves
        self._open: tuple[MappedShard, np.ndarray] | None = None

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
        return np.array(_columns(mapped.shard)[["flow_x", "flow_y"]][row].tolist(), np.float32)

    def time(self, position: int) -> float:
        """Where its middle frame lies, from 0 to 1."""
        mapped, row = self._seek(position)
        return float(_columns(mapped.shard)["time"][row])

    def _seek(self, position: int) -> tuple[MappedShard, int]:
        if self._open is None or position not in self._span:
            epoch, within = divmod(position, self._total)
            order = np.random.default_rng([self._seed, epoch]).permutation(len(self._sizes))
            ends = np.cumsum(np.take(self._sizes, order))
            turn = int(np.searchsorted(ends, within, side="right"))
            shard, end = self._shards[order[turn]], epoch * self._total + int(ends[turn])
            rows = np.random.default_rng([self._seed, epoch, turn + 1]).permutation(shard.shape[0])
            self._span, self._open = range(end - len(rows), end), (MappedShard(shard, sparing=self._sparing), rows)
        mapped, rows = self._open
        return mapped, int(rows[position - self._span.start])


@lru_cache(maxsize=16)  # a shard or two of each dataset
def _columns(shard: PatchArray) -> np.ndarray:
    return read_columns(shard.path)[1]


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
        self.sharding, self.samples, self.size, self.crop = sharding, sharding.samples, size, crop

    def __getitem__(self, step: int) -> tuple[Tensor, ...]:
        number = self.sharding.skipped + step * self.sharding.world_size + self.sharding.rank
        return self.make(number, np.random.default_rng([self.sharding.seed, 1, 0, number]))

    def make(self, number: int, random: np.random.Generator) -> tuple[Tensor, ...]:
        crop, batch = self.crop, np.empty((self.size, 3, self.crop, self.crop, 3), np.uint8)
        places, coins = random.random((self.size, 2)), random.integers(2, size=(self.size, 3)).tolist()
        corners = (places * (self.samples.patch_size - crop + 1)).astype(int).tolist()
        # Every crop is asked for before any is copied, so that a disk has the whole batch to work on.
        triplets = [
            self.samples.triplet(position, slice(y, y + crop))[:, :, x : x + crop]
            for position, (x, y) in enumerate(corners, number * self.size)
        ]
        for triplet, targets, (flip_x, flip_y, swap) in zip(triplets, batch, coins, strict=True):
            for source, target in zip(triplet[::-1] if swap else triplet, targets, strict=True):
                window = source[:: -1 if flip_y and not flip_x else 1]
                if flip_x:  # NumPy would reverse three bytes at a time
                    cv2.flip(window, -1 if flip_y else 1, target)
                else:
                    target[:] = window
        return (torch.from_numpy(batch),)
