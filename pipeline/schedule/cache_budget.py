"""Keeping the pixel cache within three times the finished dataset, and within the disk."""

import heapq
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from adaconv.dataset.settings import PAPER_SAMPLES, DatasetSettings
from adaconv.pipeline.runtime.workspace import CacheQuota, Workspace
from adaconv.pipeline.select.draw import CANDIDATES_PER_SAMPLE
from adaconv.pipeline.select.keys import draw_keys
from adaconv.system import free_bytes

# In multiples of the sample count N. Finished videos keep the 2N best draw keys so far, and the
# videos being mined share the rest.
BUDGET = 2.9
# Without --samples, N is a quarter of a number of candidates that is not known yet, and the draw of 2N takes half
# of them. Each video then caches this share of its own.
OPEN_SHARE = 0.7
DISK_SHARE = 0.75  # of the space that the downloads leave; the rest is for scores, and for other programs
BLOCK = 4096  # bytes; what a file may take beyond its size


class _Cached(NamedTuple):
    """A candidate whose pixels are in the cache. The lowest draw key sorts first."""

    key: float
    token: int
    video_id: str


class CacheBudget:
    def __init__(self, settings: DatasetSettings, work: Workspace, reserved: Callable[[], float] = lambda: 0.0) -> None:
        """`reserved` tells how many bytes of the disk other files are still going to take."""
        self._settings, self._work, self._reserved = settings, work, reserved
        self._draw = 2 * (settings.samples or PAPER_SAMPLES)
        self._candidates = 0
        self._cached: list[_Cached] = []  # a heap
        self._best_keys = np.empty(0)  # the highest draw keys so far, as many as will be drawn
        self._promised: dict[str, int] = {}  # samples of room, for each video that is being mined

    @property
    def _floor(self) -> float:
        """The draw key under which a candidate has already lost."""
        if len(self._best_keys) < self._draw:
            return -np.inf
        return float(self._best_keys.min())

    @property
    def _open_ended(self) -> bool:
        """Whether N still grows with the number of candidates."""
        return self._settings.samples is None and self._candidates < CANDIDATES_PER_SAMPLE * PAPER_SAMPLES

    def _disk_room(self) -> int:
        """How many samples the cache may hold."""
        free = (free_bytes(self._work.dataset) - self._reserved()) / (self._settings.sample_bytes + BLOCK)
        return max(0, int(DISK_SHARE * (len(self._cached) + free)))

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
            return CacheQuota(self._floor, share=OPEN_SHARE, most=count)
        return CacheQuota(self._floor, count)

    def settle(self, video_id: str, rows: np.ndarray) -> None:
        """Take over a finished video's cached pixels, and delete those that have now lost the draw or their room."""
        self._promised.pop(video_id, None)
        self._candidates += len(rows)
        keys = draw_keys(rows["token"], rows["flow"])
        self._best_keys = np.concatenate([self._best_keys, keys[keys > self._floor]])
        if len(self._best_keys) > self._draw:
            self._best_keys = np.partition(self._best_keys, -self._draw)[-self._draw :]
        cached = np.isin(rows["token"], np.fromiter(self._work.cached_tokens(video_id), np.uint64))
        for key, token in zip(keys[cached].tolist(), rows["token"][cached].tolist(), strict=True):
            heapq.heappush(self._cached, _Cached(key, token, video_id))
        self._evict()

    def _evict(self) -> None:
        room: float = min(self._draw, self._disk_room())
        if self._open_ended:
            room = min(room, OPEN_SHARE * self._candidates)
        floor = self._floor
        while self._cached and (len(self._cached) > room or self._cached[0].key < floor):
            loser = heapq.heappop(self._cached)
            self._work.drop_pixels(loser.video_id, loser.token)
