"""Training on several datasets at once, mixed within each batch."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from adaconv.dataset.manifest import ShardRecord, Split, StoredDataset, VideoRecord
from adaconv.dataset.reading import ShardView, open_shards
from adaconv.model.data import loader
from adaconv.model.data.loader import Samples
from adaconv.model.data.mapped_shard import ALL_LINES
from adaconv.model.data.picking import Pick, Picker

FOR_TRAINING: tuple[Split, ...] = ("train", "val")  # a test split is never opened


@dataclass(frozen=True)
class Mixture:
    """One dataset or more. Each gives crops in proportion to its share, or with no shares to its size."""

    datasets: tuple[StoredDataset, ...]
    shares: tuple[int, ...] | None = None
    where: str | None = None  # the condition that their samples have to meet

    @classmethod
    def of(cls, data: "StoredDataset | Mixture") -> "Mixture":
        return data if isinstance(data, Mixture) else cls((data,))

    @property
    def patch_size(self) -> int:
        """The side of the largest square that all their patches hold."""
        return min(self.patch_sizes)

    @property
    def patch_sizes(self) -> list[int]:
        return [dataset.manifest.settings.shape.side for dataset in self.datasets]

    @property
    def exceeds_memory(self) -> bool:
        return loader.exceeds_memory([shard for dataset in self.datasets for shard in shards_for_training(dataset)])

    @cached_property
    def _views(self) -> list[list[ShardView]]:
        return [open_shards(dataset, FOR_TRAINING, self.where) for dataset in self.datasets]

    def shards(self, split: Split) -> list[list[ShardView]]:
        """Each dataset's, with the samples that meet the condition."""
        return [[shard for shard in views if shard.split == split] for views in self._views]

    def has(self, split: Split) -> bool:
        return any(self.shards(split))

    def videos(self, split: Split) -> list[list[VideoRecord]]:
        """Each dataset's that give samples."""
        videos = []
        for dataset, shards in zip(self.datasets, self.shards(split), strict=True):
            ids = {video for shard in shards for video in shard.videos}
            videos.append([video for video in dataset.manifest.videos if video.id in ids])
        return videos

    def samples(self, split: Split, seed: int, *, any_time: bool = False) -> "Samples | MixedSamples":
        parts, weights = [], []
        for number, shards in enumerate(self.shards(split)):
            if shards:
                settings = self.datasets[number].manifest.settings
                picker = Picker(any_time, settings.max_flow, settings.time_tolerance)
                part = Samples(shards, seed, picker, crop_lines_only=self.exceeds_memory)
                parts.append(part)
                weights.append(self.shares[number] if self.shares else len(part))
        if len(self.datasets) == 1:
            return parts[0]
        return MixedSamples(parts, weights, self.patch_size)


def shards_for_training(dataset: StoredDataset) -> list[ShardRecord]:
    return [shard for shard in dataset.shards() if shard.split in FOR_TRAINING]


class MixedSamples:
    """Like `Samples`: an endless sequence, in which several take turns as evenly as their weights allow.

    Patches that are larger than `patch_size` give their centres.
    """

    def __init__(self, parts: Sequence[Samples], weights: Sequence[int], patch_size: int) -> None:
        self._parts = parts
        self._weights = weights
        self.patch_size = patch_size

    def __len__(self) -> int:
        return sum(map(len, self._parts))

    def triplet(self, position: int, lines: slice = ALL_LINES) -> np.ndarray:
        part, place = self._locate(position)
        margin = (part.patch_size - self.patch_size) // 2
        top, bottom, _ = lines.indices(self.patch_size)
        return part.triplet(place, slice(margin + top, margin + bottom))[:, :, margin : margin + self.patch_size]

    def mean_motion(self, position: int) -> np.ndarray:
        part, place = self._locate(position)
        return part.mean_motion(place)

    def pick(self, position: int) -> Pick:
        part, place = self._locate(position)
        return part.pick(place)

    def _locate(self, position: int) -> tuple[Samples, int]:
        """The part that serves this position, and the position within that part.

        Each part takes its share of the positions, evenly spaced, and leaves the rest to those after it.
        """
        position = _swapped_at_random(position)
        remaining = sum(self._weights)
        for part, weight in zip(self._parts, self._weights, strict=True):
            taken_before = position * weight // remaining
            taken_with_this = (position + 1) * weight // remaining
            if taken_with_this > taken_before:
                return part, taken_before
            position -= taken_before
            remaining -= weight
        raise AssertionError("the last part takes all that is left")


def _swapped_at_random(position: int) -> int:
    """Positions 2n and 2n + 1 change places for half of all n.

    Otherwise a kind of batch that uses every other position might miss a whole dataset.
    """
    pair, place = divmod(position, 2)
    coin = hashlib.sha256(b"%d" % pair).digest()[0] % 2
    return 2 * pair + (place + coin) % 2
