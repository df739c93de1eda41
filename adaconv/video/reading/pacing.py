"""The rate at which a video really moves, and the place of each of its frames in an output that is a multiple of it."""

import math
from fractions import Fraction
from itertools import product

import numpy as np

SAME_TIME = 0.002  # seconds; VP9 stamps a hidden frame as little before the one that it serves
JITTER = 0.013  # seconds by which two frames' timestamps may be off together, when each is within 6 ms of its time
LEAST_REACH = 0.55  # share of an interval by which another may always differ from it, and still be like it
MOST_REACH = 0.8  # share of an interval beyond which another is never like it, whatever `JITTER` allows
BURST = 0.0035  # seconds; only a slow-motion camera films frames closer together
MOSTLY = 0.8  # share of the intervals; if so many are even, the others do not count
STRETCH = 8  # intervals over which a rate must last
FAST_SHARES = (0.1, 0.01, 0)  # of the stretches that may be faster than the rate; each is tried in turn
MOST_LATE = 0.25  # seconds by which a burst of frames may put off those that follow
NEAR_RATE = 0.03  # share by which a measured rate may miss the stated one
FASTEST_RATE = Fraction(1000)  # frames a second


def distinct(times: np.ndarray) -> np.ndarray:
    """Rising times, without those that are as good as their successor's."""
    gaps = np.diff(times)
    same = min(SAME_TIME, float(np.median(gaps)) / 2) if len(gaps) else 0
    return times[np.append(gaps > same, True)]


def _without_bursts(times: np.ndarray) -> np.ndarray:
    """Frames that arrived all at once, after a stall, are spread over the time that they were held up."""
    gaps = np.diff(times)
    if len(gaps) < 2 or np.median(gaps) < 2 * BURST:
        return times
    trusted = np.append(gaps >= BURST, True)
    if not trusted[0]:  # nothing comes before these, so they spread forward
        trusted[trusted.argmax()] = False
    trusted[[0, -1]] = True
    return np.interp(np.arange(len(times)), np.flatnonzero(trusted), times[trusted])


def moving_rate(times: np.ndarray, stated: Fraction, parts: int) -> Fraction:
    """The rate of the fast stretches, which pauses and dropped frames do not lower.

    It is high enough for every frame to have a place of its own among `parts` times as many.
    """
    if len(times) < 2:
        return stated
    times = _without_bursts(times)
    length = min(STRETCH, max(1, (len(times) - 1) // 2))
    stretches = (times[length:] - times[:-length]) / length
    for share in FAST_SHARES:
        typical = float(np.quantile(stretches, share, method="lower"))
        as_fast = np.abs(stretches - typical) <= 2 * NEAR_RATE * typical + JITTER / length
        in_fast_stretch = np.convolve(as_fast, np.ones(length)) > 0  # for each interval
        rate = _usual_rate(np.diff(times)[in_fast_stretch], typical, stated)
        tick = float(1 / rate / parts)
        lateness = tick * places(times, tick, parts) - times
        if lateness.max() <= max(MOST_LATE, tick):
            break
    return rate


def _usual_rate(intervals: np.ndarray, typical: float, stated: Fraction) -> Fraction:
    """Of the intervals that are near a typical one, as a camera's maker would give it."""
    alike = _intervals_like(typical, intervals)
    typical = float(alike.mean())

    def drift(rate: Fraction) -> float:
        """In seconds, over all those intervals."""
        return abs(typical - 1 / rate) * len(alike)

    is_near_stated = abs(typical * stated - 1) <= NEAR_RATE
    if drift(stated) <= SAME_TIME or (stated in _camera_rates(stated) and is_near_stated):
        return stated
    candidates = _camera_rates(1 / typical)
    if stated.denominator == 1001:  # NTSC's first
        candidates.reverse()
    steady = np.ptp(alike) <= SAME_TIME  # only then can a short video tell 29.97 from 30
    tolerances = (SAME_TIME, JITTER) if steady else (JITTER,)
    for tolerance, rate in product(tolerances, candidates):
        if drift(rate) <= tolerance:
            return min(rate, FASTEST_RATE)
    return min(Fraction(1 / typical).limit_denominator(1000 if typical < 1 else 10**6), FASTEST_RATE)


def _intervals_like(typical: float, intervals: np.ndarray) -> np.ndarray:
    """Those that differ from it only by jitter, and not by a dropped frame."""
    for _ in range(3):  # each time around a better centre
        reach = np.clip(JITTER, LEAST_REACH * typical, MOST_REACH * typical)
        alike = intervals[np.abs(intervals - typical) <= reach]
        if not len(alike):
            alike = intervals[intervals <= typical]
        typical = float(alike.mean())
    even = np.abs(alike - np.median(alike)) <= SAME_TIME
    return alike[even] if even.mean() >= MOSTLY else alike  # the few that are not even are of another rate


def _camera_rates(near: float | Fraction) -> list[Fraction]:
    whole = Fraction(max(1, round(near)))
    return [whole, whole * Fraction(1000, 1001)]


def places(times: np.ndarray, tick: float, parts: int) -> np.ndarray:
    """For rising times, rising numbers of the output's frames, which are `tick` seconds apart.

    A frame goes whole steps of `parts` after the last wherever that is near its time, so jitter causes no judder.
    """
    tolerance = max(0.501, min(JITTER / tick, MOST_REACH * parts))  # in ticks, and always over half of one
    exact = (times / tick).tolist()
    found = [math.floor(exact[0] + 0.5)]
    for place in exact[1:]:
        last = found[-1]
        one_step = last + parts
        whole_steps = last + parts * max(1, round((place - last) / parts))
        if abs(one_step - place) <= tolerance:
            found.append(one_step)
        elif abs(whole_steps - place) <= tolerance:
            found.append(whole_steps)
        else:
            found.append(max(last + 1, math.floor(place + 0.5)))
    return np.array(found)


class Placement:
    """Moves a source's frames onto the output's, so that each is shown as it is. Times count from the first frame."""

    def __init__(self, times: np.ndarray, start: Fraction, tick: Fraction, parts: int) -> None:
        self._times, self._start, self.tick = times, start, tick
        self._places = places(_without_bursts(times) - float(start), float(tick), parts)

    def __call__(self, time: Fraction) -> Fraction:
        """A time beyond the known frames keeps its distance from the nearest."""
        known = min(max(float(time), self._times[0]), self._times[-1])
        place = np.interp(known, self._times, self._places) + (float(time) - known) / float(self.tick)
        return self._start + math.floor(place + 0.5) * self.tick
