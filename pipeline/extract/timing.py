"""Where a patch's middle frame really lies on the way from the first frame to the last."""

from dataclasses import dataclass

import cv2
import numpy as np

from adaconv.video.pixels.picture import THUMBNAIL_STEP

CELL = 5  # half-size pixels a side; each cell of a patch has one vote
STILL_FLOW = 2.5  # pixels, first frame to last; cells that move less have no vote
FLAT = 1.0  # grey levels a pixel; flow is not trusted where the picture's slope along it is far under this
CAMERA_VOTES = 0.25  # share of the cells; where the whole frame moves, its time has that many votes
QUORUM = 1.0  # cells' worth of votes, under which the patch counts as still
# A cell is a copy of the first or last frame if its time is within COPY_TIME of 0 or 1, and it also changes less than
# COPY_CHANGE times as much in one step as in the other.
COPY_TIME = 0.15
COPY_CHANGE = 0.3
COPY_SHARE = 0.15  # of the votes; if more come from cells that are copies, the whole patch is a copy
FROZEN_SHARE = 0.25  # of the cells; a patch is a copy too if this many more stand still in one step than in the other
TINY = 1e-6  # keeps a divisor above zero


@dataclass(frozen=True)
class Timing:
    time: float = 0.5  # from 0 at the first frame to 1 at the last
    off_line: float = 0.0  # pixels, RMS, between the middle and where straight, steady motion is at that time
    travel: float = 0.0  # pixels, first frame to last, of the parts that `time` is measured on; 0 if still
    copied: bool = False  # where the patch moves, the middle repeats the first or the last frame


def measure_timing(patches: np.ndarray, to_middle: np.ndarray, to_last: np.ndarray, camera: Timing) -> Timing:
    """From (3, side, side) grey patches at half size, and the first one's (side, side, 2) flows in full-size pixels.

    Each moving cell gives a time: its motion to the middle, projected on its motion to the last frame.
    The patch's is their weighted median, which wrong flow at the edges of things does not pull.
    The whole frame's timing, `camera`, votes too, and so decides where the patch has too little texture.
    """
    first, middle, last = patches
    first_change = _cells(cv2.absdiff(first, middle))
    second_change = _cells(cv2.absdiff(middle, last))

    # Where a thing passes over a still background, some cells are frozen in each step, and they cancel.
    frozen_first = _count_frozen(first_change, second_change)
    frozen_second = _count_frozen(second_change, first_change)
    if abs(frozen_first - frozen_second) > FROZEN_SHARE * len(first_change):
        return Timing(time=1.0 if frozen_second > frozen_first else 0.0, copied=True)

    part, whole = _cells(to_middle), _cells(to_last)  # (cells, 2)
    length = np.hypot(*whole.T) + TINY
    votes = _votes(first, to_last, length, first_change + second_change)
    camera_votes = CAMERA_VOTES * len(votes) if camera.travel else 0.0
    if votes.sum() < QUORUM:
        return camera if camera_votes else Timing()

    times = (part * whole).sum(1) / length**2
    median = _median(np.append(times, camera.time), np.append(votes, camera_votes))
    time = float(np.clip(median, 0, 1))
    squared_misses = np.square(part - time * whole).sum(1)
    votes_of_copies = votes @ _are_copies(times, first_change, second_change)
    return Timing(
        time=time,
        off_line=float(np.sqrt(np.average(squared_misses, weights=votes))),
        travel=float(np.average(length, weights=votes)),
        copied=bool(votes_of_copies > COPY_SHARE * (votes.sum() + camera_votes)),
    )


def _count_frozen(change: np.ndarray, other_change: np.ndarray) -> int:
    """How many cells hardly change in one step, though they clearly do in the other."""
    return int(np.count_nonzero((change < COPY_CHANGE / 2 * other_change) & (other_change > 4 * FLAT)))


def _votes(first: np.ndarray, to_last: np.ndarray, length: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Each cell's weight, from 0 to 1. To count, it has to move, have texture along its motion, and visibly change."""
    slope_x = cv2.Sobel(first, cv2.CV_32F, 1, 0, scale=1 / 8)  # grey levels a pixel
    slope_y = cv2.Sobel(first, cv2.CV_32F, 0, 1, scale=1 / 8)
    slope_along_flow = _cells(np.abs(slope_x * to_last[..., 0] + slope_y * to_last[..., 1])) / length
    trust = _saturate(slope_along_flow, FLAT) * _saturate(change, 2 * FLAT)
    return np.where(length <= STILL_FLOW, 0, trust)


def _are_copies(times: np.ndarray, first_change: np.ndarray, second_change: np.ndarray) -> np.ndarray:
    """For each cell, whether the middle frame repeats the first or the last one there."""
    from_nearer_end = np.abs(np.abs(times - 0.5) - 0.5)
    is_lopsided = np.minimum(first_change, second_change) < COPY_CHANGE * np.maximum(first_change, second_change)
    return (from_nearer_end < COPY_TIME) & is_lopsided


def camera_timing(first_step: np.ndarray, second_step: np.ndarray) -> Timing:
    """A whole frame's, from the thumbnail flows of its two steps. It is still unless most of the frame moves."""
    part, rest = (flow[2::4, 2::4].reshape(-1, 2) * THUMBNAIL_STEP for flow in (first_step, second_step))
    whole = part + rest
    squares = np.square(whole).sum(1) + TINY
    travel = float(np.sqrt(np.median(squares)))
    if travel <= STILL_FLOW:
        return Timing()
    times = (part * whole).sum(1) / squares
    return Timing(time=float(np.clip(_median(times, squares), 0, 1)), travel=travel)


def _median(values: np.ndarray, weights: np.ndarray) -> float:
    order = values.argsort()
    reach = np.cumsum(weights[order])
    return values[order[np.searchsorted(reach, reach[-1] / 2)]]


def _cells(image: np.ndarray) -> np.ndarray:
    """The mean of each cell: (cells,) or (cells, channels)."""
    count = len(image) // CELL
    window = image[: count * CELL, : count * CELL].astype(np.float32, copy=False)
    return cv2.resize(window, (count, count), interpolation=cv2.INTER_AREA).reshape(count**2, *image.shape[2:])


def _saturate(values: np.ndarray, half: float) -> np.ndarray:
    """Rises from 0 towards 1, and is 0.5 at `half`."""
    return values**2 / (values**2 + half**2)
