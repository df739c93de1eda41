"""Where a patch's middle frame really lies on the way from the first frame to the last."""

from dataclasses import dataclass

import cv2
import numpy as np

from adaconv.video.pixels.picture import THUMBNAIL_STEP

CELL = 5  # half-size pixels a side; each cell of a patch has one vote
STILL_FLOW = 2.5  # pixels, first frame to last; cells that move less have no vote
FLAT = 1.0  # grey levels a pixel; flow is not trusted where slopes along it are far under this
CAMERA_VOTES = 0.25  # share of the cells; where the whole frame moves, its time has that many votes
QUORUM = 1.0  # cells' worth of votes, under which the patch counts as still
COPY_TIME = 0.15  # a cell this near to time 0 or 1 is a copy of that frame,
COPY_CHANGE = 0.3  # if it also changes under this share as much in one step as in the other
COPY_SHARE = 0.15  # of the votes; with more from copies, the patch is one
FROZEN_SHARE = 0.25  # of the cells; so is a patch with this many more that stand still in one step than in the other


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
    slopes = [cv2.Sobel(first, cv2.CV_32F, dx, 1 - dx, scale=1 / 8) for dx in (1, 0)]
    along = _cells(np.abs(slopes[0] * to_last[..., 0] + slopes[1] * to_last[..., 1]))
    steps = _cells(cv2.absdiff(first, middle)), _cells(cv2.absdiff(middle, last))
    # Where a thing passes over a still background, some cells are frozen in each step, and they cancel.
    frozen = [np.count_nonzero((a < COPY_CHANGE / 2 * b) & (b > 4 * FLAT)) for a, b in (steps, steps[::-1])]
    if abs(frozen[0] - frozen[1]) > FROZEN_SHARE * len(along):
        return Timing(time=float(frozen[1] > frozen[0]), copied=True)
    part, whole = _cells(to_middle), _cells(to_last)
    length = np.hypot(*whole.T) + 1e-6
    votes = (length > STILL_FLOW) * _saturate(along / length, FLAT) * _saturate(steps[0] + steps[1], 2 * FLAT)
    camera_votes = CAMERA_VOTES * len(votes) * bool(camera.travel)
    if votes.sum() < QUORUM:
        return camera if camera_votes else Timing()
    times = (part * whole).sum(1) / length**2
    time = float(np.clip(_median(np.append(times, camera.time), np.append(votes, camera_votes)), 0, 1))
    copies = (np.abs(np.abs(times - 0.5) - 0.5) < COPY_TIME) & (np.minimum(*steps) < COPY_CHANGE * np.maximum(*steps))
    return Timing(
        time=time,
        off_line=float(np.sqrt(np.average(np.square(part - time * whole).sum(1), weights=votes))),
        travel=float(np.average(length, weights=votes)),
        copied=bool(votes @ copies > COPY_SHARE * (votes.sum() + camera_votes)),
    )


def camera_timing(first_step: np.ndarray, second_step: np.ndarray) -> Timing:
    """A whole frame's, from the thumbnail flows of its two steps. It is still unless most of the frame moves."""
    part, rest = (flow[2::4, 2::4].reshape(-1, 2) * THUMBNAIL_STEP for flow in (first_step, second_step))
    whole = part + rest
    squares = np.square(whole).sum(1) + 1e-6
    if (travel := float(np.sqrt(np.median(squares)))) <= STILL_FLOW:
        return Timing()
    return Timing(time=float(np.clip(_median((part * whole).sum(1) / squares, squares), 0, 1)), travel=travel)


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
    return values**2 / (values**2 + half**2)
