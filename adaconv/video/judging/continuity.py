"""Telling motion from cuts, fades and repeated frames, on thumbnails.

A cut cannot be told by how much two frames differ: a fast pan differs more than two shots of one
room. What marks it is that motion does not explain the change, and that the step beside it is
much smaller. `benchmarks/cleaning.py` measures the thresholds below.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from adaconv.video.pixels.flow import FlowSearch, dis_flow, warp

NOISE = 0.3  # grey levels of change that compression alone causes
JUMP = 2.15  # a step this many times its neighbour is a cut; lower drops more clean frames
UNRELATED = 0.45  # so is a residual of this share of the picture's contrast,
UNRELATED_FLOOR = 10.0  # if it is also this many grey levels
REPEAT = 0.25  # a step under this share of its neighbour is a repeat,
REPEAT_CEILING = 0.6  # if it is also under this many grey levels
REPEAT_PEAK_SHARE = 0.35  # where little of the picture moves, so is one whose largest change is under this
REPEAT_PEAK = 6  # share of its neighbour's, and at most this many grey levels
IDENTICAL = 0.002  # grey levels; a repeat whatever its neighbour is
FADE = 0.5  # grey levels; a fade changes half the picture by more, the same way in two steps running
FADE_CELLS = (16, 9)
SMALLEST_SIDE = 32  # pixels that flow needs


@dataclass(frozen=True)
class Step:
    """The change from one frame to the next, in mean grey levels."""

    difference: float
    peak: float  # the largest difference anywhere
    residual: float  # what is left after motion compensation
    contrast: float
    flow: np.ndarray  # (height, width, 2), in thumbnail pixels
    drift: np.ndarray  # by cell: the signed change of brightness that is left after motion compensation

    @property
    def unrelated(self) -> bool:
        return self.residual > max(UNRELATED * self.contrast, UNRELATED_FLOOR)


def measure_step(before: np.ndarray, after: np.ndarray) -> Step:
    before, after = (cv2.GaussianBlur(image, (3, 3), 0) for image in (before, after))
    difference = residual = cv2.norm(before, after, cv2.NORM_L1) / before.size
    if difference < NOISE / 3 or min(before.shape) < SMALLEST_SIDE:
        flow = np.zeros((*before.shape, 2), np.float32)
        moved = after
    else:
        flow = dis_flow(before, after, FlowSearch(finest_scale=1))
        moved = warp(after, flow)
        residual = min(difference, cv2.norm(before, moved, cv2.NORM_L1) / before.size)
    contrast = min(cv2.meanStdDev(image)[1].item() for image in (before, after))
    drift = cv2.resize(cv2.subtract(moved, before, dtype=cv2.CV_32F), FADE_CELLS, interpolation=cv2.INTER_AREA)
    return Step(difference, cv2.norm(before, after, cv2.NORM_INF), residual, contrast, flow, drift)


def is_cut(step: Step, neighbour: Step) -> bool:
    """Whether `step` breaks the shot, judged beside a step that comes just before or after it."""
    changed = step.difference / (neighbour.difference + NOISE)
    unexplained = step.residual / (neighbour.residual + NOISE)
    return step.unrelated or max(unexplained, (changed * unexplained) ** 0.5) > JUMP


def is_repeat(step: Step, neighbour: Step) -> bool:
    """Whether `step` shows the same picture again while the video is moving."""
    smaller = step.difference < max(IDENTICAL, REPEAT * neighbour.difference)
    quieter = step.peak <= REPEAT_PEAK and step.peak < REPEAT_PEAK_SHARE * neighbour.peak
    return step.difference < REPEAT_CEILING and (smaller or quieter)


def is_fade(step: Step, neighbour: Step) -> bool:
    """Whether both steps are part of a fade or a dissolve, which adds the same picture at every step."""
    shared = np.minimum(np.abs(step.drift), np.abs(neighbour.drift)) - np.abs(step.drift - neighbour.drift) / 2
    return 2 * np.count_nonzero(shared > FADE) > shared.size
