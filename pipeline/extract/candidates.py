"""One patch of one triplet, and its columns."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from adaconv.dataset.settings import DatasetSettings
from adaconv.pipeline.extract import scoring
from adaconv.pipeline.extract.flow import FlowSummary, flow_to_middle, guided_flow, simple_flow, summarise
from adaconv.pipeline.extract.timing import Timing, measure_timing
from adaconv.pipeline.extract.triplets import Triplet


class Measures(NamedTuple):
    """In the order of the shard's columns."""

    flow: float
    entropy: float
    histogram_distance: float
    flow_x: float
    flow_y: float
    flow_peak: float
    fast_share: float
    time: float
    off_line: float


@dataclass(frozen=True)
class Patch:
    triplet: Triplet
    x: int
    y: int
    pixels: np.ndarray  # uint8 (3, size, size, 3)
    flow: FlowSummary
    to_last: np.ndarray  # the flow from the first frame to the last, at half the size
    matched: bool  # whether that flow really carries the first patch onto the last

    @classmethod
    def of(cls, triplet: Triplet, pixels: np.ndarray, x: int, y: int, settings: DatasetSettings) -> "Patch | None":
        """`pixels` is the cut of the triplet at (x, y). None if it has no flow that can be measured."""
        first, _, last = triplet.pictures
        to_last, matched = guided_flow(first, last, triplet.coarse_flow, x, y, settings.patch_size)
        flow = summarise(to_last[1::2, 1::2]) if settings.recipe == "default" else simple_flow(pixels)
        return None if flow is None else cls(triplet, x, y, pixels, flow, to_last, matched)

    @cached_property
    def middle(self) -> Timing:
        """Where the middle frame really lies. Format 1 does not measure it."""
        if self.triplet.format_version < 2:
            return Timing()
        pictures = self.triplet.pictures
        left, top = self.x // 2, self.y // 2  # at half the size
        side = len(self.to_last)
        greys = np.stack([picture.half[top : top + side, left : left + side] for picture in pictures])
        to_middle = flow_to_middle(greys, pictures[1], self.to_last, self.x, self.y)
        return measure_timing(greys, to_middle, self.to_last, self.triplet.timing)

    def measures(self) -> Measures:
        return Measures(
            flow=self.flow.mean,
            entropy=scoring.entropy(self.pixels),
            histogram_distance=scoring.histogram_distance(self.pixels),
            flow_x=self.flow.x,
            flow_y=self.flow.y,
            flow_peak=self.flow.peak,
            fast_share=self.flow.fast_share,
            time=self.middle.time,
            off_line=self.middle.off_line,
        )
