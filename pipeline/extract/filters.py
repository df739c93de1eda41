"""The default recipe's filters. A new one is a class, an entry in `FILTERS`, and a name for the key in `rules.py`.

The filters judge each triplet in their order, and then each patch of the triplets that pass. Whatever is dropped is
counted under the first filter that drops it. A longer sample is dropped if any three of its frames in a row would be.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from adaconv.dataset.manifest import FORMAT_VERSION
from adaconv.dataset.settings import DatasetSettings
from adaconv.pipeline.extract.candidates import Patch
from adaconv.pipeline.extract.frames import Triplet
from adaconv.video.judging.blending import BLENDING, BlendLimits
from adaconv.video.judging.continuity import is_cut, is_fade, is_repeat

ALL_FORMATS = range(1, FORMAT_VERSION + 1)
BEFORE_FORMAT_3 = range(1, 3)
SINCE_FORMAT_2 = range(2, FORMAT_VERSION + 1)
SINCE_FORMAT_3 = range(3, FORMAT_VERSION + 1)
SINCE_FORMAT_4 = range(4, FORMAT_VERSION + 1)

NTSC_FIELD_RATE = 59.94  # fields a second
TELECINE_TOLERANCE = 0.002  # seconds by which a frame may miss lasting two or three fields
SHORT_SPAN = 4  # steps between frames; in a span of no more, the lower median step counts as the typical one


@dataclass(frozen=True)
class Filter:
    """Its fields are in the key of the cached scores, so a threshold belongs in a field."""

    reason: ClassVar[str]  # as the report counts it
    formats: ClassVar[range] = SINCE_FORMAT_3  # of the datasets that use it; older datasets keep their old filters

    def drops_triplet(self, triplet: Triplet, settings: DatasetSettings) -> bool:
        return False

    def drops_patch(self, patch: Patch, settings: DatasetSettings) -> bool:
        return False

    def drops_rows(self, rows: np.ndarray, settings: DatasetSettings) -> np.ndarray:
        """Judge patches by their scores alone. That is done anew in each build, so its settings need no mining."""
        return np.zeros(len(rows), bool)

    @property
    def judges_triplets(self) -> bool:
        return type(self).drops_triplet is not Filter.drops_triplet

    @property
    def judges_rows(self) -> bool:
        return type(self).drops_rows is not Filter.drops_rows


@dataclass(frozen=True)
class Damage(Filter):
    reason = "damaged frame"
    formats = ALL_FORMATS

    def drops_triplet(self, triplet: Triplet, settings: DatasetSettings) -> bool:
        return any(frame.damaged for frame in triplet.span)


def _has_repeat(triplet: Triplet) -> bool:
    small, large = triplet.steps_by_size
    limits = triplet.thresholds.continuity
    if is_repeat(small, large, limits):
        return True
    return triplet.thresholds.larger_step_may_repeat and is_repeat(large, small, limits)


@dataclass(frozen=True)
class CutAfterStillness(Filter):
    """Stillness and then a jump is a cut, unless the video was moving that fast all along."""

    reason = "cut"
    formats = ALL_FORMATS

    def drops_triplet(self, triplet: Triplet, settings: DatasetSettings) -> bool:
        large = triplet.larger_step
        return _has_repeat(triplet) and is_cut(large, triplet.step_before or large, triplet.thresholds.continuity)


@dataclass(frozen=True)
class Repeat(Filter):
    reason = "repeated frame"
    formats = ALL_FORMATS

    def drops_triplet(self, triplet: Triplet, settings: DatasetSettings) -> bool:
        return _has_repeat(triplet)


@dataclass(frozen=True)
class UnevenTimestamps(Filter):
    reason = "uneven timestamps"
    share: float = 0.2  # of two intervals' mean, by which they may differ
    # Seconds. Stamping each frame within 6 ms of its true time can make two intervals differ by this much.
    # A smaller difference passes here, and `MiddleOffCentre` judges it by the pictures instead.
    jitter: float = 0.026

    def drops_triplet(self, triplet: Triplet, settings: DatasetSettings) -> bool:
        times = [float(frame.time) for frame in triplet.span]
        for first, middle, last in zip(times, times[1:], times[2:], strict=False):
            short, long = sorted((middle - first, last - middle))
            if triplet.group.codec == "mpeg2video" and _is_soft_telecine(short, long):
                continue
            if short <= 0 or long - short > max(self.share * (long + short) / 2, self.jitter):
                return True
        return False


@dataclass(frozen=True)
class StrictTimestamps(UnevenTimestamps):
    formats = BEFORE_FORMAT_3
    jitter: float = 0.0


def _is_soft_telecine(short: float, long: float) -> bool:
    """From two intervals in seconds. Soft telecine shows evenly spaced film frames for three fields and two in turn."""
    lasts_two_fields = abs(short - 2 / NTSC_FIELD_RATE) < TELECINE_TOLERANCE
    lasts_three_fields = abs(long - 3 / NTSC_FIELD_RATE) < TELECINE_TOLERANCE
    return lasts_two_fields and lasts_three_fields


@dataclass(frozen=True)
class Cut(Filter):
    reason = "cut"
    formats = ALL_FORMATS

    def drops_triplet(self, triplet: Triplet, settings: DatasetSettings) -> bool:
        small, large = triplet.steps_by_size
        limits = triplet.thresholds.continuity
        if is_cut(large, small, limits) or is_cut(small, large, limits):
            return True
        return triplet.gap > 1 and self._skips_a_cut(triplet)

    @staticmethod
    def _skips_a_cut(triplet: Triplet) -> bool:
        """Whether one step between neighbouring frames stands out from the typical one, as a cut or a flash does.

        The typical step is the median. Of the two in the middle, a short span takes the lower, since a flash fills two
        of its steps; a longer span takes the higher, since repeated frames make some steps nil.
        """
        steps = sorted(triplet.group.steps_between(triplet.span), key=lambda step: step.residual)
        median = len(steps) // 2
        if len(steps) <= SHORT_SPAN:
            median -= 1
        return is_cut(steps[-1], steps[median], triplet.thresholds.continuity)


@dataclass(frozen=True)
class Fade(Filter):
    reason = "fade or dissolve"
    formats = SINCE_FORMAT_2

    def drops_triplet(self, triplet: Triplet, settings: DatasetSettings) -> bool:
        small, large = triplet.steps_by_size
        return is_fade(small, large, triplet.thresholds.continuity)


@dataclass(frozen=True)
class Flicker(Filter):
    """Once motion is taken out, the middle is unlike both of its neighbours in brightness, and unlike their mean."""

    reason = "flicker"
    formats = SINCE_FORMAT_4
    level: float = 1.25  # grey levels
    share: float = 0.25  # of the picture between any black bars, that is too bright, or that is too dark

    def drops_triplet(self, triplet: Triplet, settings: DatasetSettings) -> bool:
        rise, next_rise = (step.drift for step in triplet.steps)
        is_unlike_both = np.minimum(np.abs(rise), np.abs(next_rise)) > self.level
        above_mean = (rise - next_rise)[is_unlike_both] / 2
        cells = max(np.count_nonzero(above_mean > self.level), np.count_nonzero(above_mean < -self.level))
        area = triplet.group.picture_area
        width, height = triplet.group.framing.size
        picture_share = (area.right - area.left) * (area.bottom - area.top) / (width * height)
        return bool(cells > self.share * picture_share * rise.size)


@dataclass(frozen=True)
class CombedClip(Filter):
    """A video is judged for interlacing as a whole. Short clips come from many videos, so each is judged here."""

    reason = "interlaced clip"

    def drops_triplet(self, triplet: Triplet, settings: DatasetSettings) -> bool:
        return triplet.group.of_short_clips and bool(triplet.looks_interlaced())


@dataclass(frozen=True)
class BlackBars(Filter):
    reason = "black bars"
    formats = ALL_FORMATS

    def drops_triplet(self, triplet: Triplet, settings: DatasetSettings) -> bool:
        return not triplet.group.picture_area.holds(settings.shape.width, settings.shape.height)


@dataclass(frozen=True)
class Blended(Filter):
    """A change of rate shows only over many frames, so mining flags its patches once the video has ended."""

    reason = "blended frames"
    formats = SINCE_FORMAT_4
    limits: BlendLimits = BLENDING


@dataclass(frozen=True)
class Unmatched(Filter):
    reason = "motion not found"
    formats = ALL_FORMATS

    def drops_patch(self, patch: Patch, settings: DatasetSettings) -> bool:
        return not patch.matched


@dataclass(frozen=True)
class TooFast(Filter):
    reason = "motion out of reach"
    formats = ALL_FORMATS

    def drops_rows(self, rows: np.ndarray, settings: DatasetSettings) -> np.ndarray:
        return rows["flow"].astype(float) > settings.max_flow


@dataclass(frozen=True)
class CopiedMiddle(Filter):
    reason = "copied middle"
    formats = SINCE_FORMAT_2

    def drops_patch(self, patch: Patch, settings: DatasetSettings) -> bool:
        return patch.middle.copied


@dataclass(frozen=True)
class MiddleOffCentre(Filter):
    reason = "middle not half-way"
    formats = SINCE_FORMAT_2
    noise: float = 0.25  # pixels; a middle that is no further than this from half-way is not off, whatever its time

    def drops_rows(self, rows: np.ndarray, settings: DatasetSettings) -> np.ndarray:
        lateness = np.abs(rows["middles"].astype(float) - 0.5)
        return ((lateness > settings.time_tolerance) & (lateness * rows["travels"] > self.noise)).any(axis=1)


FILTERS: list[Filter] = [
    Damage(),
    CutAfterStillness(),
    Repeat(),
    UnevenTimestamps(),
    StrictTimestamps(),
    Cut(),
    Fade(),
    Flicker(),
    CombedClip(),
    BlackBars(),
    Blended(),
    Unmatched(),
    TooFast(),
    CopiedMiddle(),
    MiddleOffCentre(),
]
