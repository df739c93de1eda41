"""One patch of one triplet: its columns, or the reason that it is no candidate."""

from typing import NamedTuple

import numpy as np

from adaconv.dataset.settings import DatasetSettings
from adaconv.pipeline.extract import scoring
from adaconv.pipeline.extract.flow import flow_to_middle, guided_flow, simple_flow, summarise
from adaconv.pipeline.extract.timing import Timing, measure_timing
from adaconv.pipeline.extract.triplets import Triplet

TIME_NOISE = 0.25  # pixels; a middle that is no further than this from half-way is not off, whatever its time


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


def measure_patch(
    triplet: Triplet, patches: np.ndarray, x: int, y: int, settings: DatasetSettings, format_version: int
) -> Measures | str:
    """`patches` is the (3, size, size, 3) cut of the triplet at (x, y)."""
    filtered, (first, middle, last) = settings.recipe == "default", triplet.pictures
    to_last, matched = guided_flow(first, last, triplet.coarse_flow, x, y, settings.patch_size)
    flow = summarise(to_last[1::2, 1::2]) if filtered else simple_flow(patches)
    if flow is None or (filtered and not matched):
        return "motion not found"
    if filtered and flow.mean > settings.max_flow:
        return "motion out of reach"

    timing = Timing()
    if format_version >= 2:
        window = np.s_[y // 2 : y // 2 + len(to_last), x // 2 : x // 2 + len(to_last)]
        greys = np.stack([picture.half[window] for picture in triplet.pictures])
        timing = measure_timing(greys, flow_to_middle(greys, middle, to_last, x, y), to_last, triplet.timing)
    lateness = abs(timing.time - 0.5)
    if filtered and timing.copied:
        return "copied middle"
    if filtered and lateness > settings.time_tolerance and lateness * timing.travel > TIME_NOISE:
        return "middle not half-way"
    scores = (flow.mean, scoring.entropy(patches), scoring.histogram_distance(patches))
    return Measures(*scores, flow.x, flow.y, flow.peak, flow.fast_share, timing.time, timing.off_line)
