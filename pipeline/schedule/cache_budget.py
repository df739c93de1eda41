"""Keeping the pixel cache within three times the finished dataset."""

import heapq

import numpy as np

from adaconv.dataset.settings import PAPER_SAMPLES, DatasetSettings
from adaconv.pipeline.runtime.workspace import CacheQuota, Workspace
from adaconv.pipeline.select import keys

# In multiples of the sample count N. Finished videos keep the 2N best draw keys so far, and the
# videos being mined share the rest.
BUDGET = 2.9
# While N is a quarter of an unknown number of candidates, half of them will be drawn.
OPEN_SHARE = 0.7


class CacheBudget:
    def __init__(self, settings: DatasetSettings, work: Workspace) -> None:
        self._settings, self._work = settings, work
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

    def grant(self, video_id: str, concurrent: int) -> CacheQuota:
        """A quota for a video that is mined beside `concurrent` others, at most."""
        if self._open_ended:
            return CacheQuota(self._floor, share=OPEN_SHARE)
        free = int(BUDGET * self._draw / 2) - len(self._cached) - sum(self._promised.values())
        count = min(self._draw, max(0, free) // max(1, concurrent + 1 - len(self._promised)))
        self._promised[video_id] = count
        return CacheQuota(self._floor, count)

    def settle(self, video_id: str, rows: np.ndarray) -> None:
        """Take over a finished video's cached pixels, and delete those that have now lost the draw."""
        self._promised.pop(video_id, None)
        self._candidates += len(rows)
        drawn_keys = keys.draw_keys(rows["token"], rows["flow"])
        self._best_keys = np.concatenate([self._best_keys, drawn_keys[drawn_keys > self._floor]])
        if len(self._best_keys) > self._draw:
            self._best_keys = np.partition(self._best_keys, -self._draw)[-self._draw :]
        cached = np.isin(rows["token"], np.fromiter(self._work.cached_tokens(video_id), np.uint64))
        for key, token in zip(drawn_keys[cached].tolist(), rows["token"][cached].tolist(), strict=True):
            heapq.heappush(self._cached, (key, token, video_id))
        room = min(self._draw, OPEN_SHARE * self._candidates if self._open_ended else self._draw)
        floor = self._floor
        while self._cached and (len(self._cached) > room or self._cached[0][0] < floor):
            _, token, owner = heapq.heappop(self._cached)
            self._work.drop_pixels(owner, token)
