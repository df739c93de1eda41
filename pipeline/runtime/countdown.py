"""The time left for a whole build, from the work that its stages have done and have still to do."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from adaconv.console import Bar, progress

SETTLING_SHARE = 0.1  # of a stage's work; once that is done, its own pace counts as much as the pace before it


class StageBar:
    """Work is in any unit, as long as all stages use the same."""

    def __init__(self, bar: Bar, pace_before: float | None) -> None:
        self._bar, self._pace_before = bar, pace_before
        self._started = time.monotonic()
        self.pace = pace_before  # seconds for each unit of work

    def update(self, done: float, total: float, later: float = 0, note: str | None = None) -> None:
        """`later` is the work of the stages to come."""
        settling = SETTLING_SHARE * total if self._pace_before else 0
        if done:
            seconds = time.monotonic() - self._started
            self.pace = (seconds + settling * (self._pace_before or 0)) / (done + settling)
        left = self.pace * (total - done + later) if self.pace else None
        self._bar.update(done, total=total or None, note=note, left=left)


class Countdown:
    """Carries the pace from one stage to the next."""

    def __init__(self) -> None:
        self._pace: float | None = None

    @contextmanager
    def stage(self, title: str) -> Iterator[StageBar]:
        with progress(title, None) as bar:
            stage = StageBar(bar, self._pace)
            yield stage
        self._pace = stage.pace
