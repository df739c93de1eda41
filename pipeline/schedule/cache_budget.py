"""Keeping the pixel cache within three times the finished dataset, and within the disk."""

import heapq
from collections.abc import Callable

import numpy as np

from adaconv.dataset.settings import PAPER_SAMPLES, DatasetSettings
from adaconv.pipeline.runtime.workspace import CacheQuota, Workspace
from adaconv.pipeline.select.keys import draw_keys
from adaconv.system import free_bytes

# In multiples of the sample count N. Finished videos keep the 2N best draw keys so far, and the
# videos being mined share the rest.
BUDGET = 2.9
# While N is a quarter of an unknown number of candidates, half of them will be drawn.
OPEN_SHARE = 0.7
DISK_SHARE = 0.75  # of the space that the downloads leave; the rest is for scores, and for other programs
BLOCK = 4096  # bytes; what a file may take beyond its size


class CacheBudget:
    def __init__(self, settings: DatasetSettings, work: Workspace, reserved: Callable[[], float] = float) -> None:
        """`reserved` tells how many bytes of the disk other files are still going to take."""
        self._settings, self._work, self._reserved = settings, work, reserved
        self._draw = 2 * (settings.samples or PAPER_SAMPLES)
        self._candidates = 0
        self._cached: list[tuple[float, int, str]] = []  # a heap of draw keys, tokens and video ids
        self._best_keys = np.empty(0)
        self._promised: dict[str, int] = {}

    @property
    def _floor(self) -> float:
        return float(self._best_keys.min()) if len(self._best_keys) >= self._draw else -np.inf

    @property
    def _open_ended(self) -> bool:
        return self._settings.samples is None and self._candidates < 4 * PAPER_SAMPLES

    def _disk_room(self) -> int:
        """How many samples the cache may hold."""
        free = (free_bytes(self._work.dataset) - self._reserved()) / (self._settings.sample_bytes + BLOCK)
        return max(0, int(DISK_SHARE * (len(self._cached) + free)))

    def grant(self, video_id: str, concurrent: int) -> CacheQuota:
        """A quota for a video that is mined beside `concurrent` others, at most."""
        room = self._disk_room() if self._open_ended else min(self._disk_room(), int(BUDGET * self._draw / 2))
        free = room - len(self._cached) - sum(self._promised.values())
        count = min(self._draw, max(0, free) // max(1, concurrent + 1 - len(self._promised)))
        self._promised[video_id] = count
        return (
            CacheQuota(self._floor, share=OPEN_SHARE, most=count)
            if self._open_ended
            else CacheQuota(self._floor, count)
        )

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
            heapq.heappush(self._cached, (key, token, video_id))
        room = min(self._draw, OPEN_SHARE * self._candidates if self._open_ended else self._draw, self._disk_room())
        floor = self._floor
        while self._cached and (len(self._cached) > room or self._cached[0][0] < floor):
            _, token, owner = heapq.heappop(self._cached)
            self._work.drop_pixels(owner, token)
