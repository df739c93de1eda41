"""Where a patch's middle frame really lies on the way from the first frame to the last."""

from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np

from adaconv.pipeline.extract.thresholds import TimingLimits

LEAST_STEP = 0.02  # share of a triplet's time that one step takes at least; a still step says nothing of its neighbours
TINY = 1e-6  # keeps a divisor above zero


@dataclass(frozen=True)
class Timing:
    time: float = 0.5  # from 0 at the first frame to 1 at the last
    off_line: float = 0.0  # pixels, RMS, between the middle and where straight, steady motion is at that time
    travel: float = 0.0  # pixels, first frame to last, of the parts that `time` is measured on; 0 if still
    copied: bool = False  # where the patch moves, the middle repeats the first or the last frame


def measure_timing(
    patches: list[np.ndarray],
    to_middle: Callable[[], np.ndarray],
    to_last: np.ndarray,
    camera: Timing,
    limits: TimingLimits,
) -> Timing:
    """From three reduced grey patches, and the first one's (height, width, 2) flows in full-size pixels.

    Each moving cell gives a time: its motion to the middle, projected on its motion to the last frame.
    The patch's is their weighted median, which wrong flow at the edges of things does not pull.
    The whole frame's timing, `camera`, votes too, and so decides where the patch has too little texture.
    The flow `to_middle` is asked for only if the patch moves.
    """
    first, middle, last = patches
    first_change = _cells(cv2.absdiff(first, middle), limits.cell)
    second_change = _cells(cv2.absdiff(middle, last), limits.cell)

    # Where a thing passes over a still background, some cells are frozen in each step, and they cancel.
    frozen_first = _count_frozen(first_change, second_change, limits)
    frozen_second = _count_frozen(second_change, first_change, limits)
    if abs(frozen_first - frozen_second) > limits.frozen_share * len(first_change):
        return Timing(time=1.0 if frozen_second > frozen_first else 0.0, copied=True)

    whole = _cells(to_last, limits.cell)  # (cells, 2)
    length = np.hypot(*whole.T) + TINY
    votes = _votes(first, to_last, length, first_change + second_change, limits)
    camera_votes = limits.camera_votes * len(votes) if camera.travel else 0.0
    if votes.sum() < limits.quorum:
        return camera if camera_votes else Timing()

    part = _cells(to_middle(), limits.cell)
    times = (part * whole).sum(1) / length**2
    time = float(np.clip(_weighted_median(np.append(times, camera.time), np.append(votes, camera_votes)), 0, 1))
    squared_misses = np.square(part - time * whole).sum(1)
    votes_of_copies = votes @ _are_copies(times, first_change, second_change, limits)
    return Timing(
        time=time,
        off_line=float(np.sqrt(np.average(squared_misses, weights=votes))),
        travel=float(np.average(length, weights=votes)),
        copied=bool(votes_of_copies > limits.copy_share * (votes.sum() + camera_votes)),
    )


def _count_frozen(change: np.ndarray, other_change: np.ndarray, limits: TimingLimits) -> int:
    """How many cells hardly change in one step, though they clearly do in the other."""
    return int(np.count_nonzero((change < limits.copy_change / 2 * other_change) & (other_change > 4 * limits.flat)))


def _votes(
    first: np.ndarray, to_last: np.ndarray, length: np.ndarray, change: np.ndarray, limits: TimingLimits
) -> np.ndarray:
    """Each cell's weight, from 0 to 1. To count, it has to move, have texture along its motion, and visibly change."""
    if length.max() <= limits.still_flow:
        return np.zeros_like(length)
    slope_x = cv2.Sobel(first, cv2.CV_32F, 1, 0, scale=1 / 8)  # grey levels a pixel
    slope_y = cv2.Sobel(first, cv2.CV_32F, 0, 1, scale=1 / 8)
    slope_along_flow = _cells(np.abs(slope_x * to_last[..., 0] + slope_y * to_last[..., 1]), limits.cell) / length
    trust = _saturate(slope_along_flow, limits.flat) * _saturate(change, 2 * limits.flat)
    return np.where(length <= limits.still_flow, 0, trust)


def _are_copies(
    times: np.ndarray, first_change: np.ndarray, second_change: np.ndarray, limits: TimingLimits
) -> np.ndarray:
    """For each cell, whether the middle frame repeats the first or the last one there."""
    from_nearer_end = np.abs(np.abs(times - 0.5) - 0.5)
    is_lopsided = np.minimum(first_change, second_change) < limits.copy_change * np.maximum(first_change, second_change)
    return (from_nearer_end < limits.copy_time) & is_lopsided


def camera_timing(first_step: np.ndarray, second_step: np.ndarray, scale: float, limits: TimingLimits) -> Timing:
    """A whole frame's, from its two steps' flows on thumbnails `scale` times smaller. It is still unless most moves."""
    part, rest = (flow[2::4, 2::4].reshape(-1, 2) * scale for flow in (first_step, second_step))
    whole = part + rest
    squares = np.square(whole).sum(1) + TINY
    travel = float(np.sqrt(median(squares)))
    if travel <= limits.still_flow:
        return Timing()
    times = (part * whole).sum(1) / squares
    return Timing(time=float(np.clip(_weighted_median(times, squares), 0, 1)), travel=travel)


def median(values: np.ndarray) -> np.ndarray:
    """Along the first axis. It gives what `np.median` does, whose checks take far longer than sorting so few."""
    ranked = np.sort(values, axis=0)
    return (ranked[(len(ranked) - 1) // 2] + ranked[len(ranked) // 2]) / 2


def frame_times(middles: list[float]) -> list[float]:
    """Each frame's time from 0 to 1, from where the middle lies in each triplet of frames in a row.

    A triplet gives the ratio of its two steps, and so each step's length follows from the one before.
    """
    if len(middles) == 1:
        return [0, middles[0], 1]
    shares = np.clip(middles, LEAST_STEP, 1 - LEAST_STEP)
    ends = np.cumsum(np.cumprod([1, *((1 - shares) / shares)]))
    return [0, *(ends / ends[-1]).tolist()]


def _weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    order = values.argsort()
    reach = np.cumsum(weights[order])
    return values[order[np.searchsorted(reach, reach[-1] / 2)]]


def _cells(image: np.ndarray, cell: int) -> np.ndarray:
    """The mean of each square of `cell` pixels a side: (cells,) or (cells, channels)."""
    down, across = image.shape[0] // cell, image.shape[1] // cell
    window = image[: down * cell, : across * cell].astype(np.float32, copy=False)
    return cv2.resize(window, (across, down), interpolation=cv2.INTER_AREA).reshape(down * across, *image.shape[2:])


def _saturate(values: np.ndarray, half: float) -> np.ndarray:
    """Rises from 0 towards 1, and is 0.5 at `half`."""
    return values**2 / (values**2 + half**2)
