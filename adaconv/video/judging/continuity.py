"""Telling motion from cuts, fades and repeated frames, on thumbnails.

A cut cannot be told by how much two frames differ: a fast pan differs more than two shots of one
room. What marks it is that motion does not explain the change, and that the step beside it is
much smaller. `benchmarks/cleaning.py` measures the thresholds below.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from adaconv.video.pixels.flow import FlowSearch, dis_flow, warp

SMALLEST_SIDE = 32  # pixels that flow needs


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
    if difference < limits.noise / 3 or min(before.shape) < SMALLEST_SIDE:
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
