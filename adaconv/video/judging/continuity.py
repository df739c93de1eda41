"""Telling motion from cuts, fades and repeated frames, on thumbnails.

A cut cannot be told by how much two frames differ: a fast pan differs more than two shots of one
room. What marks it is that motion does not explain the change, and that the step beside it is
much smaller. `benchmarks/cleaning.py` measures the thresholds below.

The builder may drop whatever looks like a cut. A player may not, since each false one is a held frame. So
`breaks_shot` also tells a cut from the other sudden changes in a video: a fast pan, a fade, a flash.
"""

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from adaconv.video.pixels.flow import FlowSearch, dis_flow, warp
from adaconv.video.pixels.picture import Picture

FLOW_SIDE = 32  # pixels; a smaller thumbnail is too small for flow

SMALL_MOTION_CELL = 16  # pixels a side
REPEAT_NOISE = 20.0  # grey levels by which compression may change a repeated picture in one place
NOISE_PERCENTILE = 95  # of the cells' changes: what compression does to many places, as at a key frame
NOISE_MARGIN = 4  # times the change at `NOISE_PERCENTILE` that is allowed on top of `REPEAT_NOISE`

VISIBLE_CUT = 1.5  # grey levels of unexplained change; under it there is nothing to morph
SAME_PICTURE = 0.8  # correlation, once a pan and a change of tone are taken out, above which a picture has not changed
PAN_REACH = 0.55  # share of the frame, in each direction, over which a pan is searched for
PAN_SURGE = 4.0  # a shift this many times that of the steps beside it is a jump, and no pan
TONE_CHANGE = 2.0  # grey levels of mean or contrast that a step of a fade or a flash changes, at least
PLAIN_CONTRAST = 6.0  # grey levels; a picture with less contrast has nothing to recognise
UNRELATED_SURGE = 1.5  # unrelated pictures are a cut if they leave this many times a neighbour's residual
CONTINUED_SHARE = 1 / 8  # of a step's change of tone; a neighbouring step with more continues it, as in a fade
SHORTEST_PAN = 0.02  # share of the frame's width; a shorter shift is no pan
LONGEST_TONAL_PAN = 0.1  # share of the frame's width; a picture that shifts further is not merely changing its tone

PAN_WIDTH = 48  # pixels, at which pans are searched for
LEAST_OVERLAP = 0.35  # share of the picture that two frames must have in common after a pan
SMALL_OVERLAP_COST = 0.2  # taken off a pan's correlation at no overlap, since small overlaps match by chance
LEAST_VARIANCE = 0.01  # of the pixels' ranks; it keeps the correlation of a plain picture finite


@dataclass(frozen=True)
class ContinuityLimits:
    """A step is the change from one frame to the next. Its neighbour is the step just before or after it."""

    noise: float = 0.3  # mean grey levels by which compression alone changes a frame
    jump: float = 2.15  # a step that is over this many times its neighbour is a cut; lower drops more clean frames
    unrelated: float = 0.45  # two pictures are unrelated if motion leaves over this share of their contrast unexplained
    unrelated_floor: float = 10.0  # mean grey levels; two pictures are never unrelated if motion leaves no more
    repeat_ceiling: float = 0.6  # mean grey levels; a larger step is never a repeated frame
    repeat: float = 0.25  # a step whose mean change is under this share of its neighbour's is a repeated frame
    repeat_peak_share: float = 0.35  # a step whose largest change is under this share of its neighbour's is a repeat
    repeat_peak: int = 6  # grey levels; `repeat_peak_share` does not hold for a step that changes any pixel by more
    identical: float = 0.002  # mean grey levels; a smaller step is a repeated frame, whatever its neighbour is
    fade: float = 0.5  # grey levels; in a fade, half the picture changes by more, the same way in two steps running
    fade_cells: tuple[int, int] = (16, 9)  # cells across and down, in each of which the change of brightness is taken


CONTINUITY = ContinuityLimits()


@dataclass(frozen=True)
class Step:
    """The change from one frame to the next, in mean grey levels."""

    difference: float
    peak: float  # the largest difference anywhere
    residual: float  # what is left after motion compensation
    contrast: float
    unrelated: bool  # the two frames show different things
    flow: np.ndarray  # (height, width, 2), in thumbnail pixels
    drift: np.ndarray  # by cell: the signed change of brightness that is left after motion compensation


def measure_step(before: np.ndarray, after: np.ndarray, limits: ContinuityLimits = CONTINUITY) -> Step:
    before, after = (cv2.GaussianBlur(image, (3, 3), 0) for image in (before, after))
    difference = residual = cv2.norm(before, after, cv2.NORM_L1) / before.size
    if difference < limits.noise / 3 or min(before.shape) < FLOW_SIDE:
        flow = np.zeros((*before.shape, 2), np.float32)
        moved = after
    else:
        flow = dis_flow(before, after, FlowSearch(finest_scale=1))
        moved = warp(after, flow)
        residual = min(difference, cv2.norm(before, moved, cv2.NORM_L1) / before.size)
    contrast = min(cv2.meanStdDev(image)[1].item() for image in (before, after))
    unrelated = residual > max(limits.unrelated * contrast, limits.unrelated_floor)
    unexplained = cv2.subtract(moved, before, dtype=cv2.CV_32F)
    drift = cv2.resize(unexplained, limits.fade_cells, interpolation=cv2.INTER_AREA)
    return Step(difference, cv2.norm(before, after, cv2.NORM_INF), residual, contrast, unrelated, flow, drift)


def is_cut(step: Step, neighbour: Step, limits: ContinuityLimits = CONTINUITY) -> bool:
    """Whether `step` breaks the shot, judged beside a step that comes just before or after it."""
    changed = step.difference / (neighbour.difference + limits.noise)
    unexplained = step.residual / (neighbour.residual + limits.noise)
    return step.unrelated or max(unexplained, (changed * unexplained) ** 0.5) > limits.jump


def is_repeat(step: Step, neighbour: Step, limits: ContinuityLimits = CONTINUITY) -> bool:
    """Whether `step` shows the same picture again while the video is moving."""
    smaller = step.difference < max(limits.identical, limits.repeat * neighbour.difference)
    quieter = step.peak <= limits.repeat_peak and step.peak < limits.repeat_peak_share * neighbour.peak
    return step.difference < limits.repeat_ceiling and (smaller or quieter)


def is_fade(step: Step, neighbour: Step, limits: ContinuityLimits = CONTINUITY) -> bool:
    """Whether both steps are part of a fade or a dissolve, which adds the same picture at every step."""
    shared = np.minimum(np.abs(step.drift), np.abs(neighbour.drift)) - np.abs(step.drift - neighbour.drift) / 2
    return 2 * np.count_nonzero(shared > limits.fade) > shared.size


def has_small_motion(before: Picture, after: Picture) -> bool:
    """Whether some 2x2 pixels change by far more than the rest of the picture.

    That tells a frame in which only a small thing has moved from a repeat, which a thumbnail cannot.
    """
    if before.luma.shape != after.luma.shape:
        return False
    first, last = (picture.luma * np.float32(2.0 ** (8 - picture.coding.bits)) for picture in (before, after))
    change = np.abs(cv2.blur(last - first, (2, 2)))
    by_cell = cv2.dilate(change, np.ones((SMALL_MOTION_CELL, SMALL_MOTION_CELL), np.uint8), anchor=(0, 0))[
        ::SMALL_MOTION_CELL, ::SMALL_MOTION_CELL
    ]
    return bool(by_cell.max() > REPEAT_NOISE + NOISE_MARGIN * np.percentile(by_cell, NOISE_PERCENTILE))


class Shift(NamedTuple):
    length: float  # as a share of the width
    correlation: float

    @property
    def same_picture(self) -> bool:
        return self.correlation > SAME_PICTURE


@dataclass(frozen=True)
class Change:
    """From one thumbnail to the next."""

    before: np.ndarray
    after: np.ndarray
    seconds: Fraction

    @cached_property
    def step(self) -> Step:
        return measure_step(self.before, self.after)

    @cached_property
    def tone(self) -> float:
        """How much brighter it gets, in grey levels; or, if that is more, how much the contrast changes."""
        (mean, contrast), (new_mean, new_contrast) = (np.ravel(cv2.meanStdDev(x)) for x in (self.before, self.after))
        return float(max(new_mean - mean, new_contrast - contrast, key=abs))

    @cached_property
    def pan(self) -> Shift:
        """The whole picture's best shift.

        The networks' pan finders compare colours, so they cannot say whether a fade or a flash shows the same picture.
        """
        size = (PAN_WIDTH, max(8, PAN_WIDTH * len(self.before) // self.before.shape[1]))
        before, after = (_ranks(cv2.resize(x, size, interpolation=cv2.INTER_AREA)) for x in (self.before, self.after))
        across, down = (int(PAN_REACH * side) for side in size)
        correlation, shared = _correlate(before, after, across, down)
        scores = correlation - SMALL_OVERLAP_COST * (1 - shared / before.size)
        y, x = np.unravel_index(scores.argmax(), scores.shape)
        length = float(np.hypot(x - across, y - down)) / PAN_WIDTH
        overlaps_enough = shared[y, x] > LEAST_OVERLAP * before.size
        return Shift(length, float(correlation[y, x]) if overlaps_enough else 0.0)


def _correlate(a: np.ndarray, b: np.ndarray, across: int, down: int) -> tuple[np.ndarray, np.ndarray]:
    """At each shift up to so far: the correlation of the pixels that two pictures share, and their count."""

    def total(first: np.ndarray, last: np.ndarray) -> np.ndarray:
        return cv2.matchTemplate(np.pad(last, [(down, down), (across, across)]), first, cv2.TM_CCORR)

    one = np.ones_like(a)
    count = total(one, one)
    mean_a, mean_b = total(a, one) / count, total(one, b) / count
    variance_a = (total(a * a, one) / count - mean_a**2).clip(LEAST_VARIANCE)
    variance_b = (total(one, b * b) / count - mean_b**2).clip(LEAST_VARIANCE)
    covariance = total(a, b) / count - mean_a * mean_b
    return covariance / np.sqrt(variance_a * variance_b), count


def _ranks(grey: np.ndarray) -> np.ndarray:
    """From -0.5 to 0.5, and the same whatever a fade or a flash does to the tones."""
    return cv2.equalizeHist(grey).astype(np.float32) / 255 - 0.5


def breaks_shot(change: Change, neighbours: list[Change]) -> bool:
    """`neighbours` are the changes just before and after it, as far as there are any."""
    return _stands_out(change, neighbours) and not _is_pan(change, neighbours) and not _is_tonal(change, neighbours)


def _stands_out(change: Change, neighbours: list[Change]) -> bool:
    step = change.step
    if step.unrelated:
        return not neighbours or any(step.residual > UNRELATED_SURGE * other.step.residual for other in neighbours)
    if step.residual <= VISIBLE_CUT or not neighbours:
        return False
    return all(is_cut(step, _stretched(other, change.seconds)) for other in neighbours)


def _stretched(change: Change, seconds: Fraction) -> Step:
    """Its step as it would be over a longer time."""
    longer = max(1.0, float(seconds / change.seconds))
    return replace(change.step, difference=longer * change.step.difference, residual=longer * change.step.residual)


def _is_pan(change: Change, neighbours: list[Change]) -> bool:
    """The picture has moved as a whole, and is doing so in a step beside this one too."""
    pans = [other for other in neighbours if other.pan.same_picture]
    beside = max((other.pan.length * float(change.seconds / other.seconds) for other in pans), default=0)
    return change.pan.same_picture and SHORTEST_PAN < change.pan.length <= PAN_SURGE * beside


def _is_tonal(change: Change, neighbours: list[Change]) -> bool:
    """A flash, or a step of a fade or a dissolve."""
    if any(is_fade(change.step, other.step) for other in neighbours):
        return True
    tone = abs(change.tone)
    if tone < TONE_CHANGE:
        return False
    continued = any(abs(other.tone) > max(TONE_CHANGE, CONTINUED_SHARE * tone) for other in neighbours)
    if (
        change.step.contrast < PLAIN_CONTRAST
    ):  # straight to or from a plain picture is a cut, unless the tone keeps changing
        return continued
    in_place = change.pan.same_picture and change.pan.length < LONGEST_TONAL_PAN
    return in_place and (continued or tone > change.step.residual / 2)
