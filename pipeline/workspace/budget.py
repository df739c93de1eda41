"""Which pixels are cached: the best draw keys, within three times the finished dataset, and within the disk."""

import heapq
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from adaconv.dataset.settings import CANDIDATES_PER_SAMPLE, PAPER_SAMPLES
from adaconv.pipeline.workspace.pixels import PixelCache
from adaconv.system import free_bytes

# In multiples of the sample count N. Finished videos keep the 2N best draw keys so far, and the
# videos being mined share the rest.
BUDGET = 2.9
# Without --samples, N is a quarter of a number of candidates that is not known yet, and the draw of 2N takes half
# of them. Each video then caches this share of its own.
OPEN_SHARE = 0.7
OPEN_BYTES = 250e6  # that each may cache whatever its share, since all of a short, fast video may well be drawn
DISK_SHARE = 0.75  # of the space that the downloads leave; the rest is for scores, and for other programs
BLOCK = 4096  # bytes; what a file may take beyond its size
STALE_SHARE = 1 / 8  # of the draw; after this many more keys have beaten the floor, it is worked out again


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
        free = (free_bytes(self._cache.folder) - self._reserved()) / (self._cache.shape.bytes + BLOCK)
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
