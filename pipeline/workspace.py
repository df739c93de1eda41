"""A dataset's `.work` folder: the scores that let a build resume and grow, and the cache of pixels.

The cache holds the candidates that are likely to be chosen: those with the best draw keys, within three times the
finished dataset and within the disk. Whatever it lacks at the end is decoded again. No other module touches its files.
"""

import heapq
import json
import shutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from adaconv.dataset.manifest import WORK, Ranges
from adaconv.dataset.settings import CANDIDATES_PER_SAMPLE, PAPER_SAMPLES, SampleShape
from adaconv.dataset.shards import COLUMN_DEFAULTS, COLUMNS, with_all_columns
from adaconv.files import CHECKSUM_BYTES, atomic_write, crc32
from adaconv.pipeline.time_left import FramesDone
from adaconv.system import free_bytes

VIEW = np.dtype([("hash", "<u8", 8), ("triplets", "<i4")])  # one row of a fingerprint
# Version 0.2 kept only the rows that passed every filter.
_ROW_DEFAULTS = COLUMN_DEFAULTS | dict.fromkeys(("times", "middles", "travels", "flagged_by"), 0)


# The cache's size, in multiples of the sample count N. Finished videos keep the 2N best draw keys so far, and the
# videos that are being mined share the rest.
BUDGET = 2.9
# Without --samples, N is a quarter of a number of candidates that is not known yet, and the draw of 2N takes half
# of them. Each video then caches this share of its own.
OPEN_SHARE = 0.7
OPEN_BYTES = 250e6  # that any video may cache without --samples, since all of a short, fast one may be drawn
DISK_SHARE = 0.75  # of the space that the downloads leave; the rest is for scores, and for other programs
DISK_BLOCK = 4096  # bytes; what a file may take beyond its size
STALE_SHARE = 1 / 8  # of the draw; once this many more keys have beaten the lowest one drawn, it is found again


@cache
def scored_row(frames: int = 3) -> np.dtype:
    """The row that is kept for each patch that was scored.

    `middles` and `travels` are the `Timing` of each three frames in a row. Bit N of `flagged_by` is set if filter N
    would drop the patch for its pixels.
    """
    by_frame = [("times", "<f4", (frames,)), ("middles", "<f4", (frames - 2,)), ("travels", "<f4", (frames - 2,))]
    return np.dtype([("token", "<u8"), *COLUMNS.descr, *by_frame, ("flagged_by", "<u8")])


@dataclass(frozen=True, kw_only=True)
class MiningResult:
    """The verdict on one video's content, and how its triplets fared."""

    id: str
    rejection: str = ""
    detail: str = ""
    frames: int = 0
    lines: int = 0
    ranges: Ranges = ()  # that were mined
    empty_starts: list[float] = field(default_factory=list)  # of the ranges with too few frames for a sample
    triplets: int = 0  # or longer groups of frames, that passed the filters
    dropped_triplets: dict[str, int] = field(default_factory=dict)
    dropped_patches: dict[str, int] = field(default_factory=dict)  # those that have no row
    views: np.ndarray = field(default_factory=lambda: np.empty(0, VIEW))  # its fingerprint


@dataclass(frozen=True)
class ScoreCache:
    """One file for each video. Scores that were made under other rules count as missing."""

    folder: Path
    key: str  # of the rules
    released_key: str | None = None  # under which version 0.2 or earlier stored the same scores

    def save(self, mined: MiningResult, rows: np.ndarray, previews: dict[str, bytes]) -> None:
        """Record a finished video. A preview is named by a drop reason, or by its row number."""
        arrays = {f"preview {name}": np.frombuffer(jpeg, np.uint8) for name, jpeg in previews.items()}
        fields = asdict(mined)
        arrays |= {"views": fields.pop("views"), "patches": rows, "key": np.array(self.key)}
        with atomic_write(self._file(mined.id)) as temporary:
            np.savez(temporary, allow_pickle=False, mined=json.dumps(fields), **arrays)

    def load(self, video_id: str, ranges: Ranges = ()) -> tuple[MiningResult, np.ndarray] | None:
        """A finished video's verdict and scored rows; None if it has to be mined."""
        try:
            with np.load(self._file(video_id)) as file:
                rows = self._rows_in(file)
                if rows is None:
                    return None
                fields = json.loads(file["mined"].item())
                fields.pop("candidates", None)  # version 0.2 counted the rows
                if tuple(map(tuple, fields.pop("ranges", ()))) != ranges:
                    return None
                return MiningResult(**fields, ranges=ranges, views=file.get("views", np.empty(0, VIEW))), rows
        except Exception:  # missing or damaged in any way: mining again is the remedy for all
            return None

    def previews(self, video_id: str) -> dict[str, bytes]:
        with np.load(self._file(video_id)) as file:
            names = [name for name in file.files if name.startswith("preview ")]
            return {name.removeprefix("preview "): file[name].tobytes() for name in names}

    def holds(self, video_id: str) -> bool:
        """Whether it has scores under `key`. It does not read them."""
        with suppress(Exception), np.load(self._file(video_id)) as file:
            return file["key"].item() == self.key
        return False

    def fingerprint(self, video_id: str) -> np.ndarray:
        """A video's views, under whichever rules they were found. It has none if it has no scores."""
        with suppress(Exception), np.load(self._file(video_id)) as file:
            return file["views"]
        return np.empty(0, VIEW)

    def copy_from(self, other: "ScoreCache", video_id: str) -> None:
        """`other` has the same key. Scores under another key are copied for their fingerprint, if there is none."""
        source, target = other._file(video_id), self._file(video_id)
        is_better = not target.exists() or (not self.holds(video_id) and other.holds(video_id))
        if source.is_file() and is_better:
            with atomic_write(target, durable=False) as temporary:
                shutil.copyfile(source, temporary)

    def clear(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    def _rows_in(self, file: np.lib.npyio.NpzFile) -> np.ndarray | None:
        if "key" in file:
            return file["patches"] if file["key"].item() == self.key else None
        if str(file.get("filters", "")) != self.released_key:
            return None
        rows = file["rows"]
        return with_all_columns(rows, rows.dtype.names or (), scored_row(), _ROW_DEFAULTS)

    def _file(self, video_id: str) -> Path:
        return self.folder / f"{video_id}.npz"


@dataclass(frozen=True)
class PixelCache:
    """One file for each candidate, named by its video and its token. A checksum ends each."""

    folder: Path
    shape: SampleShape

    def keep(self, video_id: str, token: int, patches: np.ndarray) -> None:
        with atomic_write(self._file(video_id, token), durable=False) as temporary, temporary.open("wb") as file:
            file.write(patches.data)
            file.write(crc32(patches.data))

    def read(self, video_id: str, token: int) -> np.ndarray | None:
        """The cached patches, or None if they are gone. Any that a power cut has spoilt are deleted, and so gone."""
        try:
            data = memoryview(self._file(video_id, token).read_bytes())
        except FileNotFoundError:
            return None
        pixels, checksum = data[:-CHECKSUM_BYTES], data[-CHECKSUM_BYTES:]
        if len(pixels) != self.shape.bytes or crc32(pixels) != checksum:
            self.drop(video_id, token)
            return None
        return np.frombuffer(pixels, np.uint8).reshape(self.shape.array)

    def drop(self, video_id: str, token: int) -> None:
        self._file(video_id, token).unlink(missing_ok=True)

    def keep_only(self, video_id: str, tokens: set[int]) -> set[int]:
        """Drop the video's other pixels, and return those of the tokens that the cache lacks."""
        cached = self.tokens(video_id)
        for token in cached - tokens:
            self.drop(video_id, token)
        return tokens - cached

    def clear(self, video_id: str = "") -> None:
        """Empty the cache of one video, or of all."""
        shutil.rmtree(self.folder / video_id, ignore_errors=True)

    def tokens(self, video_id: str) -> set[int]:
        return {int(path.name, 16) for path in (self.folder / video_id).glob("[0-9a-f]*")}

    def size(self) -> int:
        """In bytes."""
        total = 0
        for path in self.folder.glob("*/*"):
            with suppress(FileNotFoundError):  # a decoder may have just dropped it
                total += path.stat().st_size
        return total

    def _file(self, video_id: str, token: int) -> Path:
        return self.folder / video_id / f"{token:016x}"


@dataclass(frozen=True)
class Workspace:
    dataset: Path
    scores: ScoreCache
    pixels: PixelCache
    frames_done: FramesDone

    @classmethod
    def of(cls, dataset: Path, shape: SampleShape, key: str, released_key: str | None = None) -> "Workspace":
        """The keys are those of `ScoreCache`."""
        folder = dataset / WORK
        scores = ScoreCache(folder / "scores", key, released_key)
        return cls(dataset, scores, PixelCache(folder / "pixels", shape), FramesDone(folder / "frames-done"))

    @property
    def folder(self) -> Path:
        return self.dataset / WORK


class _Cached(NamedTuple):
    """A candidate whose pixels are in the cache. The lowest draw key sorts first."""

    key: float
    token: int
    video_id: str


@dataclass(frozen=True)
class CacheQuota:
    """Which of a video's candidates may keep their pixels in the cache."""

    floor: float = -np.inf  # a draw key under this has already lost
    count: int = 0
    share: float = 0.0  # of the video's own candidates, if that is more than `count`
    most: float = np.inf  # whatever the other two say: what the disk has room for


class CacheWriter:
    """Spends one video's quota, in the decoder that mines it."""

    def __init__(self, cache: PixelCache, video_id: str, quota: CacheQuota, planned: int) -> None:
        """`planned` is how many candidates the video's header lets one expect."""
        self._cache, self._video_id, self._quota, self._planned = cache, video_id, quota, planned
        self._offered = 0
        self._cached: list[tuple[float, int]] = []  # a heap of draw keys and tokens

    def offer(self, key: float, token: int, patches: np.ndarray) -> None:
        """Keep a candidate's pixels if its draw key is among the best that there is room for."""
        self._offered += 1
        if key < self._quota.floor:
            return
        expected = max(self._planned, self._offered)
        room = min(max(self._quota.count, int(self._quota.share * expected)), self._quota.most)
        if len(self._cached) >= room:
            _, loser = heapq.heappushpop(self._cached, (key, token))
            if loser == token:
                return
            self._cache.drop(self._video_id, loser)
        else:
            heapq.heappush(self._cached, (key, token))
        with suppress(FileNotFoundError):  # a second run of this task has cleared the cache
            self._cache.keep(self._video_id, token, patches)


class CacheBudget:
    """Shares the cache out among the videos, in the driver."""

    def __init__(self, cache: PixelCache, samples: int | None, reserved: Callable[[], float] = lambda: 0.0) -> None:
        """`reserved` tells how many bytes of the disk other files are still going to take."""
        self._cache, self._samples, self._reserved = cache, samples, reserved
        self._draw = 2 * (samples or PAPER_SAMPLES)
        self._candidates = 0
        self._cached: list[_Cached] = []  # a heap
        self._floor = -np.inf  # the draw key under which a candidate has already lost
        self._contenders: list[np.ndarray] = []  # the draw keys that have not, in pieces
        self._contender_count = 0
        self._promised: dict[str, int] = {}  # samples of room, for each video that is being mined

    @property
    def _open_ended(self) -> bool:
        """Whether N still grows with the number of candidates."""
        return self._samples is None and self._candidates < CANDIDATES_PER_SAMPLE * PAPER_SAMPLES

    def _disk_room(self) -> int:
        """How many samples the cache may hold."""
        free = (free_bytes(self._cache.folder) - self._reserved()) / (self._cache.shape.bytes + DISK_BLOCK)
        return max(0, int(DISK_SHARE * (len(self._cached) + free)))

    def cached_share(self, drawn: float) -> float:
        """How much of a draw of this size the disk has room for."""
        return min(1, self._disk_room() / max(1, drawn))

    def grant(self, video_id: str, concurrent: int) -> CacheQuota:
        """A quota for a video that is mined beside `concurrent` others, at most."""
        room = self._disk_room()
        if not self._open_ended:
            room = min(room, int(BUDGET * self._draw / 2))
        free = max(0, room - len(self._cached) - sum(self._promised.values()))
        sharers = max(1, concurrent + 1 - len(self._promised))  # this video, and those that may yet start beside it
        count = min(self._draw, free // sharers)
        self._promised[video_id] = count
        if self._open_ended:
            return CacheQuota(self._floor, int(OPEN_BYTES / self._cache.shape.bytes), share=OPEN_SHARE, most=count)
        return CacheQuota(self._floor, count)

    def settle(self, video_id: str, tokens: np.ndarray, keys: np.ndarray) -> None:
        """Take over a finished video's cached pixels, and delete those that have now lost the draw or their room.

        `tokens` and `keys` are its candidates'.
        """
        self._promised.pop(video_id, None)
        self._candidates += len(keys)
        self._raise_floor(keys)
        cached = np.isin(tokens, np.fromiter(self._cache.tokens(video_id), np.uint64))
        for key, token in zip(keys[cached].tolist(), tokens[cached].tolist(), strict=True):
            heapq.heappush(self._cached, _Cached(key, token, video_id))
        self._evict()

    def _raise_floor(self, keys: np.ndarray) -> None:
        self._contenders.append(keys[keys > self._floor])
        self._contender_count += len(self._contenders[-1])
        if self._contender_count > (1 + STALE_SHARE) * self._draw:
            best = np.partition(np.concatenate(self._contenders), -self._draw)[-self._draw :]
            self._contenders, self._contender_count = [best], len(best)
            self._floor = float(best.min())

    def _evict(self) -> None:
        room: float = min(self._draw, self._disk_room())
        if self._open_ended:
            room = min(room, max(OPEN_SHARE * self._candidates, OPEN_BYTES / self._cache.shape.bytes))
        while self._cached and (len(self._cached) > room or self._cached[0].key < self._floor):
            loser = heapq.heappop(self._cached)
            self._cache.drop(loser.video_id, loser.token)
