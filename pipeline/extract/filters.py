"""The default recipe's filters. A new one is a class, and an entry in `FILTERS`.

Each triplet, and then each patch of those that pass, meets them in order, and is counted under the first that drops it.
"""

import hashlib
from dataclasses import dataclass
from typing import ClassVar

from adaconv.dataset.manifest import FORMAT_VERSION
from adaconv.dataset.settings import DatasetSettings
from adaconv.pipeline.extract.candidates import Patch
from adaconv.pipeline.extract.triplets import Triplet, steps_between
from adaconv.video.judging.continuity import is_cut, is_fade, is_repeat
from adaconv.video.judging.interlacing import looks_interlaced


@dataclass(frozen=True)
class Filter:
    """Its name and fields are the key of the cached scores, so a threshold belongs in a field."""

    reason: ClassVar[str]  # as the report counts it
    formats: ClassVar[range] = range(3, FORMAT_VERSION + 1)  # of the datasets that it is for; older ones keep theirs

    def drops_triplet(self, triplet: Triplet, settings: DatasetSettings) -> bool:
        return False

    def drops_patch(self, patch: Patch, settings: DatasetSettings) -> bool:
        return False


ALL_FORMATS, SINCE_FORMAT_2 = range(1, FORMAT_VERSION + 1), range(2, FORMAT_VERSION + 1)


@dataclass(frozen=True)
class Damage(Filter):
    reason, formats = "damaged frame", ALL_FORMATS

    def drops_triplet(self, triplet: Triplet, settings: DatasetSettings) -> bool:
        return any(frame.damaged for frame in triplet.span)


def _has_repeat(triplet: Triplet) -> bool:
    small, large = triplet.steps_by_size
    # Codec noise can make a repeat the larger step, where only a small thing moves.
    return is_repeat(small, large) or (triplet.format_version >= 2 and is_repeat(large, small))


@dataclass(frozen=True)
class CutAfterStillness(Filter):
    """Stillness and then a jump is a cut, unless the video was moving that fast all along."""

    reason, formats = "cut", ALL_FORMATS

    def drops_triplet(self, triplet: Triplet, settings: DatasetSettings) -> bool:
        large = triplet.steps_by_size[1]
        return _has_repeat(triplet) and is_cut(large, triplet.step_before or large)


@dataclass(frozen=True)
class Repeat(Filter):
    reason, formats = "repeated frame", ALL_FORMATS

    def drops_triplet(self, triplet: Triplet, settings: DatasetSettings) -> bool:
        return _has_repeat(triplet)


@dataclass(frozen=True)
class UnevenTimestamps(Filter):
    reason, formats = "uneven timestamps", ALL_FORMATS
    share: float = 0.2  # of two intervals' mean, by which they may differ
    # Seconds of difference that stamping each frame within 6 ms of its time can cause. From format 3 on, the middle's
    # measured time decides under that.
    jitter: float = 0.026

    def drops_triplet(self, triplet: Triplet, settings: DatasetSettings) -> bool:
        times, jitter = [float(frame.time) for frame in triplet.span], self.jitter * (triplet.format_version >= 3)
        for first, middle, last in zip(times, times[1:], times[2:], strict=False):
            short, long = sorted((middle - first, last - middle))
            # Soft telecine shows evenly spaced film frames for three fields and two in turn.
            if triplet.codec == "mpeg2video" and abs(short - 2 / 59.94) < 0.002 and abs(long - 3 / 59.94) < 0.002:
                continue
            if short <= 0 or long - short > max(self.share * (long + short) / 2, jitter):
                return True
        return False


@dataclass(frozen=True)
class Cut(Filter):
    reason, formats = "cut", ALL_FORMATS

    def drops_triplet(self, triplet: Triplet, settings: DatasetSettings) -> bool:
        small, large = triplet.steps_by_size
        return is_cut(large, small) or is_cut(small, large) or (triplet.gap > 1 and self._skips_a_cut(triplet))

    @staticmethod
    def _skips_a_cut(triplet: Triplet) -> bool:
        """A cut or a flash stands out from the typical step, also where repeated frames make some steps nil."""
        steps = sorted(steps_between(triplet.span_pictures), key=lambda step: step.residual)
        return is_cut(steps[-1], steps[len(steps) // 2 - (len(steps) <= 4)])


@dataclass(frozen=True)
class Fade(Filter):
    reason, formats = "fade or dissolve", SINCE_FORMAT_2

    def drops_triplet(self, triplet: Triplet, settings: DatasetSettings) -> bool:
        return is_fade(*triplet.steps_by_size)


@dataclass(frozen=True)
class CombedClip(Filter):
    """A video is judged whole, but short clips come from many."""

    reason = "interlaced clip"

    def drops_triplet(self, triplet: Triplet, settings: DatasetSettings) -> bool:
        return triplet.of_short_clips and bool(looks_interlaced(*(one.luma for one in triplet.span_pictures[:3])))


@dataclass(frozen=True)
class BlackBars(Filter):
    reason, formats = "black bars", ALL_FORMATS

    def drops_triplet(self, triplet: Triplet, settings: DatasetSettings) -> bool:
        left, top, right, bottom = triplet.picture_area
        return min(right - left, bottom - top) < settings.patch_size


@dataclass(frozen=True)
class Unmatched(Filter):
    reason, formats = "motion not found", ALL_FORMATS

    def drops_patch(self, patch: Patch, settings: DatasetSettings) -> bool:
        return not patch.matched


@dataclass(frozen=True)
class TooFast(Filter):
    reason, formats = "motion out of reach", ALL_FORMATS

    def drops_patch(self, patch: Patch, settings: DatasetSettings) -> bool:
        return patch.flow.mean > settings.max_flow


@dataclass(frozen=True)
class CopiedMiddle(Filter):
    reason, formats = "copied middle", SINCE_FORMAT_2

    def drops_patch(self, patch: Patch, settings: DatasetSettings) -> bool:
        return patch.middle.copied


@dataclass(frozen=True)
class MiddleOffCentre(Filter):
    reason, formats = "middle not half-way", SINCE_FORMAT_2
    noise: float = 0.25  # pixels; a middle that is no further than this from half-way is not off, whatever its time

    def drops_patch(self, patch: Patch, settings: DatasetSettings) -> bool:
        lateness = abs(patch.middle.time - 0.5)
        return lateness > settings.time_tolerance and lateness * patch.middle.travel > self.noise


FILTERS: list[Filter] = [
    Damage(),
    CutAfterStillness(),
    Repeat(),
    UnevenTimestamps(),
    Cut(),
    Fade(),
    CombedClip(),
    BlackBars(),
    Unmatched(),
    TooFast(),
    CopiedMiddle(),
    MiddleOffCentre(),
]


def filters_for(settings: DatasetSettings, format_version: int) -> list[Filter]:
    return [one for one in FILTERS if format_version in one.formats] if settings.recipe == "default" else []


def cache_key(filters: list[Filter], format_version: int) -> str:
    """Scores that were made with other filters are not used. Those of formats 1 and 2 have no key."""
    return hashlib.sha256(repr(filters).encode()).hexdigest()[:16] if format_version >= 3 else ""
