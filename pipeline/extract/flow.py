"""A patch's optical flow, first frame to last: the paper's method, and a far faster one."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import cv2
import numpy as np

from adaconv.dataset.shards import FAST_FLOW
from adaconv.pipeline.extract.frames import Box
from adaconv.pipeline.extract.thresholds import MatchLimits
from adaconv.video.pixels.flow import FlowSearch, dis_flow, warp
from adaconv.video.pixels.picture import Picture

SAMPLE_STEP = 4  # reduced pixels between those that `local_motion` looks at
PLAIN_SLOPE = 3.0  # grey levels a pixel; where the picture is flatter, its flow counts for little


@dataclass(frozen=True)
class FlowSummary:
    """In pixels of the rescaled frame."""

    mean: float  # of the lengths: the length of the mean would let opposite motions cancel
    x: float
    y: float
    peak: float
    fast_share: float
    spread: float  # the mean distance of the vectors from their own mean


def summarise(flow: np.ndarray) -> FlowSummary | None:
    """Statistics over the finite vectors of a (height, width, 2) flow; None if most are not finite."""
    vectors = flow.reshape(-1, 2)
    lengths = np.hypot(vectors[:, 0], vectors[:, 1])
    finite = np.isfinite(lengths)
    if not finite.all():
        if finite.mean() < 0.5:
            return None
        vectors, lengths = vectors[finite], lengths[finite]
    x, y = float(vectors[:, 0].mean()), float(vectors[:, 1].mean())
    return FlowSummary(
        mean=float(lengths.mean()),
        x=x,
        y=y,
        peak=float(lengths.max()),
        fast_share=np.count_nonzero(lengths >= FAST_FLOW) / len(lengths),
        spread=float(np.hypot(vectors[:, 0] - x, vectors[:, 1] - y).mean()),
    )


def local_motion(patch: np.ndarray, flow: np.ndarray) -> float:
    """The RMS of what is left of a grey patch's flow once a pan, a zoom, a turn and a shear are taken out.

    Only motion across the picture's edges counts, since along them, and where it is plain, flow is a guess.
    """
    sampled = np.s_[SAMPLE_STEP // 2 :: SAMPLE_STEP, SAMPLE_STEP // 2 :: SAMPLE_STEP]
    slopes = np.array([slope[sampled].ravel() for slope in cv2.spatialGradient(patch)]) / 8  # grey levels a pixel
    normals = slopes / np.sqrt(np.square(slopes).sum(0) + PLAIN_SLOPE**2)
    across = (normals * flow[sampled].reshape(-1, 2).T).sum(0)
    models = (normals[:, None] * _affine_terms(*flow[sampled].shape[:2])).reshape(6, -1)
    fit = np.linalg.solve(models @ models.T + 1e-6 * np.eye(6), models @ across)
    return float(np.sqrt(np.square(across - fit @ models).sum() / (np.square(normals).sum() + 1)))


@lru_cache(maxsize=4)
def _affine_terms(height: int, width: int) -> np.ndarray:
    """(3, pixels): 1, x and y."""
    y, x = np.mgrid[-1 : 1 : height * 1j, -1 : 1 : width * 1j].reshape(2, -1)
    return np.stack([np.ones_like(x), x, y])


def simple_flow(patches: np.ndarray) -> FlowSummary | None:
    """SimpleFlow (Tao et al., 2012) between the first and last patch. Five levels reach 38 px."""
    layers, averaging_block_size, max_flow = 5, 2, 4  # OpenCV's names
    return summarise(cv2.optflow.calcOpticalFlowSF(patches[0], patches[2], layers, averaging_block_size, max_flow))


class ReducedTriplet(NamedTuple):
    """A triplet's grey frames, `factor` times smaller than they are cut at, and a patch's place in those."""

    frames: list[np.ndarray]
    box: Box
    factor: int

    @classmethod
    def of(cls, pictures: list[Picture], box: Box, factor: int) -> "ReducedTriplet":
        frames = [picture.half if factor == 2 else picture.quarter for picture in pictures]
        return cls(frames, Box(*(length // factor for length in box)), factor)

    @property
    def patches(self) -> list[np.ndarray]:
        return [self.box.of(frame) for frame in self.frames]


def guided_flow(small: ReducedTriplet, guess: np.ndarray, limits: MatchLimits) -> tuple[np.ndarray, bool]:
    """DIS flow of the patch from the first frame to the last, started from a `guess` of its x and y.

    DIS on a bare patch loses large motion, since what moved is no longer in it. So the last frame's
    window follows the guess, and DIS only has to find the rest.

    Returns the reduced patch's flow, and whether it maps one patch onto the other. Motion is in full-size pixels.
    """
    patch, last = small.patches[0], small.frames[2]
    search = _search_for(small, limits)
    guess = guess / small.factor

    def from_start(start: np.ndarray) -> tuple[np.ndarray, float]:
        flow, shift, window = _refine(patch, last, small.box, start, search)
        error = _deviation(cv2.subtract(patch, warp(window, flow), dtype=cv2.CV_16S))
        return _whole(flow, shift, small.factor), error / (_deviation(patch) + limits.grain)

    flow, mismatch = from_start(guess)
    if mismatch > limits.good:  # fine or repetitive texture misleads the thumbnails
        for start in (_best_shift(patch, last, small.box, limits.shift_reach), np.zeros(2)):
            if np.abs(start - guess).max() > limits.same_start:
                other_flow, other_mismatch = from_start(start)
                if other_mismatch < mismatch:
                    flow, mismatch = other_flow, other_mismatch
    return flow, mismatch <= limits.none


def flow_to_middle(small: ReducedTriplet, to_last: np.ndarray, limits: MatchLimits) -> np.ndarray:
    """The flow from the first frame's patch to the middle frame, like `guided_flow`'s.

    Of a few times along `to_last`, the one that fits best gives the start, and DIS finds the rest.
    """
    patch, middle = small.patches[0], small.frames[1]
    motion = np.array(cv2.mean(to_last)[:2]) / small.factor
    starts = {tuple(np.rint(time * motion)) for time in limits.start_times}

    def misfit(start: tuple[float, ...]) -> float:
        return cv2.norm(patch, _shifted_window(middle, small.box, np.array(start)), cv2.NORM_L1)

    best_start = min(sorted(starts), key=misfit)
    flow, shift, _ = _refine(patch, middle, small.box, np.array(best_start), _search_for(small, limits))
    return _whole(flow, shift, small.factor)


def _search_for(small: ReducedTriplet, limits: MatchLimits) -> FlowSearch:
    """All but a small patch is searched at a quarter of its full size."""
    is_large = min(small.box.width, small.box.height) >= limits.large_patch
    return FlowSearch(finest_scale=1 if is_large and small.factor == 2 else 0)


def _shifted_window(frame: np.ndarray, box: Box, shift: np.ndarray, margin: int = 0) -> np.ndarray:
    centre = (box.x + float(shift[0]) + (box.width - 1) / 2, box.y + float(shift[1]) + (box.height - 1) / 2)
    return cv2.getRectSubPix(frame, (box.width + 2 * margin, box.height + 2 * margin), centre)


def _refine(
    patch: np.ndarray, frame: np.ndarray, box: Box, start: np.ndarray, search: FlowSearch
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The patch's flow to a window of the frame, that window's shift, and the window."""
    shift = np.rint(start)
    window = _shifted_window(frame, box, shift)
    return dis_flow(patch, window, search), shift, window


def _whole(flow: np.ndarray, shift: np.ndarray, factor: int) -> np.ndarray:
    return factor * cv2.add(flow, (*shift.tolist(), 0, 0))


def _deviation(image: np.ndarray) -> float:
    _, deviation = cv2.meanStdDev(image)
    return deviation.item()


def _best_shift(patch: np.ndarray, frame: np.ndarray, box: Box, reach: int) -> np.ndarray:
    """The whole-patch shift of least squared error."""
    errors = cv2.matchTemplate(_shifted_window(frame, box, np.zeros(2), margin=reach), patch, cv2.TM_SQDIFF)
    _, _, place_of_least, _ = cv2.minMaxLoc(errors)
    return np.array(place_of_least) - reach
