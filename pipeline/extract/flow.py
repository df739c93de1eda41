"""A patch's optical flow, first frame to last: the paper's method, and a far faster one."""

from dataclasses import dataclass

import cv2
import numpy as np

from adaconv.dataset.shards import FAST_FLOW
from adaconv.video.pixels.flow import FlowSearch, dis_flow, warp
from adaconv.video.pixels.picture import THUMBNAIL_STEP, Picture

GOOD_MATCH = 0.3  # a mismatch above this makes it worth trying other starting points
NO_MATCH = 0.7  # and above this the two patches do not show the same thing
START_TIMES = (0, 0.2, 0.35, 0.5, 0.65, 0.8, 1)  # where the middle frame is looked for: 0 is the first, 1 the last
SAME_START = 2  # half-size pixels; a starting point this near to the first guess would give the same flow
SHIFT_REACH = 24  # half-size pixels, each way, over which the whole patch is slid to find a starting point
LARGE_PATCH = 64  # half-size pixels a side, from which DIS skips its finest scale
GRAIN = 4.0  # grey levels; keeps the mismatch of flat, noisy patches low


@dataclass(frozen=True)
class FlowSummary:
    """In pixels of the rescaled frame."""

    mean: float  # of the lengths: the length of the mean would let opposite motions cancel
    x: float
    y: float
    peak: float
    fast_share: float


def summarise(flow: np.ndarray) -> FlowSummary | None:
    """Statistics over the finite vectors of a (height, width, 2) flow; None if most are not finite."""
    vectors = flow.reshape(-1, 2)
    lengths = np.hypot(vectors[:, 0], vectors[:, 1])
    finite = np.isfinite(lengths)
    if not finite.all():
        if finite.mean() < 0.5:
            return None
        vectors, lengths = vectors[finite], lengths[finite]
    return FlowSummary(
        mean=float(lengths.mean()),
        x=float(vectors[:, 0].mean()),
        y=float(vectors[:, 1].mean()),
        peak=float(lengths.max()),
        fast_share=np.count_nonzero(lengths >= FAST_FLOW) / len(lengths),
    )


def simple_flow(patches: np.ndarray) -> FlowSummary | None:
    """SimpleFlow (Tao et al., 2012) between the first and last patch. Five levels reach 38 px."""
    layers, averaging_block_size, max_flow = 5, 2, 4  # OpenCV's names
    return summarise(cv2.optflow.calcOpticalFlowSF(patches[0], patches[2], layers, averaging_block_size, max_flow))


def guided_flow(
    first: Picture, last: Picture, coarse: np.ndarray, x: int, y: int, size: int
) -> tuple[np.ndarray, bool]:
    """DIS flow of the patch at (x, y), started from the whole frame's `coarse` thumbnail flow.

    DIS on a bare patch loses large motion, since what moved is no longer in it. So the last frame's
    window follows the coarse motion, and DIS only has to find the rest.

    Returns (size / 2, size / 2, 2) flow in full-size pixels, and whether it maps one patch onto the other.
    """
    left, top, side = x // 2, y // 2, size // 2
    patch = first.half[top : top + side, left : left + side]
    rows = slice(y // THUMBNAIL_STEP, (y + size) // THUMBNAIL_STEP)
    columns = slice(x // THUMBNAIL_STEP, (x + size) // THUMBNAIL_STEP)
    guess = np.median(coarse[rows, columns].reshape(-1, 2), axis=0) * THUMBNAIL_STEP / 2  # half-size pixels
    flow, mismatch = _refine(patch, last.half, left, top, guess)
    if mismatch > GOOD_MATCH:  # fine or repetitive texture misleads the thumbnails
        for start in (_best_shift(patch, last.half, left, top), np.zeros(2)):
            if np.abs(start - guess).max() > SAME_START:
                other_flow, other_mismatch = _refine(patch, last.half, left, top, start)
                if other_mismatch < mismatch:
                    flow, mismatch = other_flow, other_mismatch
    return 2 * flow, mismatch <= NO_MATCH


def flow_to_middle(patches: np.ndarray, middle: Picture, to_last: np.ndarray, x: int, y: int) -> np.ndarray:
    """The flow from the first of the grey, half-size `patches` to the middle frame, like `guided_flow`'s.

    Of a few times along `to_last`, the one that fits best gives the start, and DIS finds the rest.
    """
    left, top = x // 2, y // 2
    side = len(to_last)
    shift = np.array(cv2.mean(to_last)[:2]) / 2  # half-size pixels
    starts = {tuple(np.rint(time * shift)) for time in START_TIMES}

    def misfit(start: tuple[float, ...]) -> float:
        return cv2.norm(patches[0], _window(middle.half, left, top, side, np.array(start)), cv2.NORM_L1)

    best_start = min(sorted(starts), key=misfit)
    flow, _ = _refine(patches[0], middle.half, left, top, np.array(best_start))
    return 2 * flow


def _window(frame: np.ndarray, left: int, top: int, side: int, shift: np.ndarray) -> np.ndarray:
    centre = (left + float(shift[0]) + (side - 1) / 2, top + float(shift[1]) + (side - 1) / 2)
    return cv2.getRectSubPix(frame, (side, side), centre)


def _refine(patch: np.ndarray, frame: np.ndarray, left: int, top: int, guess: np.ndarray) -> tuple[np.ndarray, float]:
    """The patch's flow, and the error left after warping as a share of the patch's contrast."""
    side = len(patch)
    shift = np.rint(guess).astype(np.float32)
    window = _window(frame, left, top, side, shift)
    flow = dis_flow(patch, window, FlowSearch(finest_scale=1 if side >= LARGE_PATCH else 0))
    error = _deviation(cv2.subtract(patch, warp(window, flow), dtype=cv2.CV_16S))
    return flow + shift, error / (_deviation(patch) + GRAIN)


def _deviation(image: np.ndarray) -> float:
    _, deviation = cv2.meanStdDev(image)
    return deviation.item()


def _best_shift(patch: np.ndarray, frame: np.ndarray, left: int, top: int) -> np.ndarray:
    """The whole-patch shift of least squared error, in half-size pixels."""
    side = len(patch)
    centre = (left + (side - 1) / 2, top + (side - 1) / 2)
    area = cv2.getRectSubPix(frame, (side + 2 * SHIFT_REACH, side + 2 * SHIFT_REACH), centre)
    errors = cv2.matchTemplate(area, patch, cv2.TM_SQDIFF)
    _, _, place_of_least, _ = cv2.minMaxLoc(errors)
    return np.array(place_of_least) - SHIFT_REACH
