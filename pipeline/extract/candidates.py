"""One patch of one triplet, and the scores of a sample, which has one such patch for each of its triplets."""

from dataclasses import dataclass
from functools import cached_property, partial

import cv2
import numpy as np

from adaconv.pipeline.extract.flow import (
    FlowSummary,
    ReducedTriplet,
    flow_to_middle,
    guided_flow,
    local_motion,
    simple_flow,
    summarise,
)
from adaconv.pipeline.extract.frames import Box, Triplet
from adaconv.pipeline.extract.timing import Timing, frame_times, measure_timing, median

HISTOGRAM_BINS = 16  # for each colour channel


@dataclass(frozen=True)
class Patch:
    triplet: Triplet
    box: Box
    pixels: np.ndarray  # uint8 (3, height, width, 3)
    flow: FlowSummary
    to_last: np.ndarray  # the flow from the first frame to the last, at the size of `small`
    matched: bool  # whether that flow really carries the first patch onto the last
    small: ReducedTriplet  # what the flow is measured on

    @classmethod
    def of(
        cls, triplet: Triplet, pixels: np.ndarray, box: Box, reduction: int, *, by_simple_flow: bool
    ) -> "Patch | None":
        """`pixels` is the triplet's cut at `box`. None if it has no flow that can be measured."""
        small = ReducedTriplet.of(triplet.pictures, box, reduction)
        scale = triplet.group.framing.thumbnail_step
        guess = scale * median(box.shrunk(scale).of(triplet.coarse_flow).reshape(-1, 2))
        to_last, matched = guided_flow(small, guess, triplet.thresholds.match)
        flow = simple_flow(pixels) if by_simple_flow else summarise(to_last[1::2, 1::2])
        return None if flow is None else cls(triplet, box, pixels, flow, to_last, matched, small)

    @property
    def x(self) -> int:
        return self.box.x

    @property
    def y(self) -> int:
        return self.box.y

    @cached_property
    def middle(self) -> Timing:
        """Where the middle frame really lies."""
        thresholds = self.triplet.thresholds
        if thresholds.timing is None:
            return Timing()
        to_middle = partial(flow_to_middle, self.small, self.to_last, thresholds.match)
        return measure_timing(self.small.patches, to_middle, self.to_last, self.triplet.timing, thresholds.timing)


def columns_of(patches: list[Patch], pixels: np.ndarray) -> dict[str, float | list[float]]:
    """The flow is that of the fastest triplet, so that it means the same however many frames a sample has."""
    first = patches[0]
    fastest = max(patches, key=lambda patch: patch.flow.mean)
    flow = fastest.flow
    middles = [patch.middle.time for patch in patches]
    times = frame_times(middles)
    return {
        "frame": first.triplet.span[0].index,
        "gap": first.triplet.gap,
        "x": first.x,
        "y": first.y,
        "flow": flow.mean,
        "flow_x": flow.x,
        "flow_y": flow.y,
        "flow_peak": flow.peak,
        "fast_share": flow.fast_share,
        "spread": flow.spread,
        "local_motion": local_motion(fastest.small.patches[0], fastest.to_last),
        "sharpness": sharpness(pixels),
        "entropy": entropy(pixels),
        "histogram_distance": histogram_distance(pixels),
        "time": times[len(times) // 2],
        "times": times,
        "off_line": max(patch.middle.off_line for patch in patches),
        "middles": middles,
        "travels": [patch.middle.travel for patch in patches],
    }


def entropy(patches: np.ndarray) -> float:
    """Shannon entropy, in bits, of the grey levels of (frames, height, width, 3) RGB patches taken together."""
    grey = cv2.cvtColor(patches.reshape(-1, *patches.shape[2:]), cv2.COLOR_RGB2GRAY)
    counts = cv2.calcHist([grey], [0], None, [256], [0, 256]).ravel().astype(np.float64)
    shares = counts[counts > 0] / grey.size
    return float(np.sum(shares * np.log2(1 / shares)))


def sharpness(patches: np.ndarray) -> float:
    """The standard deviation of the middle patch's Laplacian, in grey levels. Blur lowers it; noise raises it."""
    grey = cv2.cvtColor(patches[len(patches) // 2], cv2.COLOR_RGB2GRAY)
    _, deviation = cv2.meanStdDev(cv2.Laplacian(grey, cv2.CV_16S)[1:-1, 1:-1])
    return deviation.item()


def histogram_distance(patches: np.ndarray) -> float:
    """The largest of the distances between neighbouring frames, from 0 (alike) to 1 (disjoint).

    The distance is the share of pixels that would have to change bin, averaged over the channels.
    """
    counts = np.array([_colour_histogram(patch) for patch in patches])
    changes = np.abs(np.diff(counts, axis=0)).sum(axis=1)  # a pixel that moves counts in two bins
    return float(changes.max() / (2 * patches[0].size))


def _colour_histogram(patch: np.ndarray) -> np.ndarray:
    """The bins of the three channels, one after another."""
    return np.ravel([cv2.calcHist([patch], [channel], None, [HISTOGRAM_BINS], [0, 256]) for channel in range(3)])
