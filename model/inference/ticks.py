"""When the output's frames fall, in seconds of the source from its first frame."""

import math
from bisect import bisect_left
from dataclasses import dataclass
from fractions import Fraction
from itertools import accumulate

from adaconv.console import log

NEAR = Fraction(1, 50)  # of an interval; a frame this close to an original one is that one


@dataclass(frozen=True)
class EvenTicks:
    start: Fraction
    interval: Fraction
    end: Fraction | None

    def __getitem__(self, index: int) -> Fraction:
        return self.start + index * self.interval

    def count_before(self, time: Fraction) -> int:
        if time <= self.start:
            return 0
        until = min(time, self.end) if self.end else time
        return max(1, math.ceil((until - self.start) / self.interval - NEAR))


@dataclass(frozen=True)
class ListedTicks:
    times: list[Fraction]
    end: Fraction | None

    def __getitem__(self, index: int) -> Fraction:
        return self.times[index]

    def count_before(self, time: Fraction) -> int:
        return bisect_left(self.times, min(time, self.end) if self.end else time)


Ticks = EvenTicks | ListedTicks


def split_delays(delays: list[Fraction], parts: int, shortest: Fraction) -> list[Fraction]:
    """The times that divide each frame of an animation into equal parts, as far as none is under `shortest`."""
    counts = [max(1, min(parts, delay // shortest)) for delay in delays]
    if fewer := sum(count < parts for count in counts):
        log.warning(
            "%d frames are split into fewer than %d, to keep the duration: browsers slow down shorter delays",
            fewer,
            parts,
        )
    starts = accumulate(delays, initial=Fraction(0))
    return [
        start + delay * i / count
        for start, delay, count in zip(starts, delays, counts, strict=False)
        for i in range(count)
    ]
