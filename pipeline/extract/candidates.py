"""One patch of one triplet, and the columns of a sample, which has one such patch for each of its triplets."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from adaconv.pipeline.extract import scoring
from adaconv.pipeline.extract.flow import (
    FlowSummary,
    Reduced,
    flow_to_middle,
    guided_flow,
    local_motion,
    simple_flow,
    summarise,
)
from adaconv.pipeline.extract.framing import Box
from adaconv.pipeline.extract.timing import Timing, frame_times, measure_timing, median
from adaconv.pipeline.extract.triplets import Triplet


@dataclass(frozen=True)
class Patch:
    triplet: Triplet
    box: Box
    pixels: np.ndarray  # uint8 (3, height, width, 3)
    flow: FlowSummary
    to_last: np.ndarray  # the flow from the first frame to the last, at the size of `small`
    matched: bool  # whether that flow really carries the first patch onto the last
    small: Reduced  # what the flow is measured on

    @classmethod
    def of(
        cls, triplet: Triplet, pixels: np.ndarray, box: Box, reduction: int, *, by_simple_flow: bool
    ) -> "Patch | None":
        """`pixels` is the triplet's cut at `box`. None if it has no flow that can be measured."""
        small = Reduced.of(triplet.pictures, box, reduction)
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
        "sharpness": scoring.sharpness(pixels),
        "entropy": scoring.entropy(pixels),
        "histogram_distance": scoring.histogram_distance(pixels),
        "time": times[len(times) // 2],
        "times": times,
        "off_line": max(patch.middle.off_line for patch in patches),
        "middles": middles,
        "travels": [patch.middle.travel for patch in patches],
    }
