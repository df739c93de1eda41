"""The samples of one dataset or several as an endless sequence of triplets, read from memory-mapped shards."""

import hashlib
import math
import mmap
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from adaconv.dataset.manifest import ShardRecord, Split, StoredDataset, VideoRecord
from adaconv.dataset.settings import DatasetSettings, SampleShape
from adaconv.dataset.shards import REPAIR, PatchArray, ShardView, open_shards
from adaconv.errors import AdaconvError
from adaconv.system import usable_memory

ALL_LINES = slice(None)

CACHE_SHARE = 0.9  # of the memory: about what the system can spare to keep files in
ALL_THREE = (0, 1, 2)

FOR_TRAINING: tuple[Split, ...] = ("train", "val")  # a test split is never opened


class Pick(NamedTuple):
    """Which three frames of a sample, and which square of it, a network trains on."""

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

    @classmethod
    def of(cls, dataset: StoredDataset, *, any_time: bool) -> "Picker":
        settings = dataset.manifest.settings
        return cls(any_time, settings.max_flow, settings.time_tolerance)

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


class MappedShard:
    """A shard's pixels in virtual memory.

    The file stays mapped until this and the last view of its pixels are dropped.

    The system reads far around each page that is touched, which soon has a whole dataset in memory. For a larger
    dataset that is waste, so with `crop_lines_only` it reads no more than is asked for. Windows cannot be told to.
    """

    def __init__(self, shard: PatchArray, *, crop_lines_only: bool) -> None:
        self.shard = shard
        self._crop_lines_only = crop_lines_only and hasattr(mmap, "MADV_RANDOM")
        try:
            with shard.opened() as file:
                self._memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
            pixels = np.frombuffer(self._memory, np.uint8, math.prod(shard.shape), shard.offset)
        except (OSError, ValueError) as error:
            raise AdaconvError(f"{shard.path} cannot be read ({error}); {REPAIR}") from None
        self._pixels = pixels.reshape(shard.shape)
        if self._crop_lines_only:
            self._memory.madvise(mmap.MADV_RANDOM)

    def triplet(self, row: int, frames: tuple[int, int, int], lines: slice, columns: slice) -> np.ndarray:
        """A (3, lines, columns, 3) array. With `crop_lines_only`, the disk starts on it in the background.

        Evenly spaced frames give a read-only view, and others a copy.
        """
        if self._crop_lines_only:
            top, bottom, _ = lines.indices(self.shard.shape[2])
            sample_bytes, frame_bytes, line_bytes = self._pixels.strides[:3]
            for frame in frames:
                corner = self.shard.offset + int(row) * sample_bytes + frame * frame_bytes
                self._request(corner + top * line_bytes, corner + bottom * line_bytes)
        first, middle, last = frames
        if middle - first == last - middle:
            return self._pixels[row, first : last + 1 : middle - first, lines, columns]
        return self._pixels[row, :, lines, columns][list(frames)]

    def _request(self, start: int, end: int) -> None:
        start -= start % mmap.PAGESIZE
        self._memory.madvise(mmap.MADV_WILLNEED, start, end - start)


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
        return exceeds_memory([shard for dataset in self.datasets for shard in shards_for_training(dataset)])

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
                picker = Picker.of(self.datasets[number], any_time=any_time)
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
