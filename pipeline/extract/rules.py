"""All that a format version and a recipe decide. Nothing else in the builder asks for either."""

import hashlib
import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from adaconv.dataset.settings import DatasetSettings, filter_name, settings_of
from adaconv.dataset.shards import parse_where
from adaconv.dataset.where import Where
from adaconv.errors import require
from adaconv.pipeline.extract import filters, thresholds
from adaconv.pipeline.extract.filters import BlackBars, Damage, Filter, TooFast
from adaconv.pipeline.extract.thresholds import Thresholds, TimingLimits
from adaconv.pipeline.sources.options import FIRST_FORMAT_OF_COLUMN, SourceRules
from adaconv.video.judging.blending import BlendLimits, Rhythm
from adaconv.video.judging.continuity import ContinuityLimits
from adaconv.video.judging.interlacing import CombLimits, InterlaceLimits

# The digests of the thresholds that version 0.2 and earlier mined by: in format 1, and in formats 2 and 3.
RELEASED_THRESHOLDS = ("96c31c0c01b86b0c", "a16382073b1423ea")
LARGE_PATCH = 256  # pixels a side, from which flow is measured at a quarter size: about the paper's patch at half
PASSED = 0  # the verdict on a patch that no filter drops
INTERLACED, LONG_VIDEO, SHOT_BOUNDARY = "interlaced", "long video", "shot boundary"  # filters that have no class
UNWANTED = "not matched"  # by --where
# From format 4 on, the scores are the same whatever these settings are. A skipped filter counts through `MiningRules`.
SELECTION = (
    "samples",
    "validation_share",
    "max_flow",
    "time_tolerance",
    "draw",
    "rank",
    "balance",
    "where",
    "exclude",
    "skip_filter",
)


@dataclass(frozen=True, kw_only=True)
class MiningRules:
    """What a video's scores depend on. A change to any of it has every video mined again."""

    format_version: int  # the first that mines by these rules
    settings: dict[str, object]  # those that mining uses
    filters: tuple[Filter, ...]  # a skipped one stays if it judges only patches, since their rows are kept anyway
    thresholds: Thresholds
    reads_as_format_2: bool  # trusts timestamps and the decoder, and cannot read a video in which a track appears
    reads_images_as_format_3: bool  # only the key depends on this; `open_images` goes by the format
    stretches_frames: bool  # to 16:9, whatever their shape
    rejects_small_videos: bool
    rejects_interlaced: bool
    resized_combing: CombLimits | None  # None where only combs of one line count as interlacing
    screens_by_group: bool  # only the frames that start a group are looked at for interlacing
    avoids_bars: bool
    by_simple_flow: bool
    flow_reduction: int  # a patch's flow and time are measured on frames this many times smaller

    def flag_of(self, one: Filter) -> np.uint64:
        """A filter's bit in a row's `flagged_by`."""
        return np.uint64(1 << self.filters.index(one))


@dataclass(frozen=True, kw_only=True)
class Rules:
    format_version: int
    mining: MiningRules
    key: str  # of the cached scores
    released_key: str | None  # under which version 0.2 or earlier stored the same scores
    sources: SourceRules
    skipped: frozenset[str]  # the reasons of the filters that --skip-filter names
    where: Where | None
    caps_long_videos: bool
    histogram_limit: float  # a patch with a greater histogram distance counts as a shot boundary
    groups_videos: bool
    remembers_splits: bool
    follows_parent: bool  # its splits overrule those that the dataset has
    groups_by_name: bool  # by a list's group column, and by the names that a scene splitter gives
    flow_limit: float | None  # pixels, where the report's histogram of flow ends; None where its readers assume 40

    @property
    def reasons(self) -> list[str]:
        return ["", *(one.reason for one in self.mining.filters), UNWANTED]

    def verdicts(self, rows: np.ndarray, video_id: str, settings: DatasetSettings) -> np.ndarray:
        """For each scored row of a video: `PASSED`, or the place in `reasons` of the first that drops it."""
        verdicts = np.full(len(rows), PASSED, np.uint8)
        if self.where:
            verdicts[~self.where.matches(rows, video_id)] = len(self.mining.filters) + 1
        flags = np.ascontiguousarray(rows["flagged_by"])
        any_flags = int(np.bitwise_or.reduce(flags))  # mining asks for one row at a time, and most have none
        for number, one in reversed(list(enumerate(self.mining.filters))):
            if one.reason in self.skipped:
                continue
            if any_flags >> number & 1:
                verdicts[flags & self.mining.flag_of(one) != 0] = number + 1
            if one.judges_rows:
                verdicts[one.drops_rows(rows, settings)] = number + 1
        return verdicts


def rules_for(format_version: int, settings: DatasetSettings) -> Rules:
    """Older formats keep the rules that they were released with, so that their datasets keep their samples.

    Raises `AdaconvError` if --where or --skip-filter names something that is not there.
    """
    as_paper = settings.recipe == "paper"
    all_filters = [one for one in filters.FILTERS if format_version in one.formats]
    if as_paper:  # it has no filters of its own, but what stands in for a lost picture is not a frame
        all_filters = [Damage()] if format_version >= 4 else []
    skipped = _skipped(settings, all_filters)
    selection = SELECTION if format_version >= 4 else ("samples",)
    mining = MiningRules(
        format_version=min(format_version, 4),
        settings={name: getattr(settings, name) for name in settings_of(format_version) if name not in selection},
        filters=tuple(one for one in all_filters if not (one.judges_triplets and one.reason in skipped)),
        thresholds=Thresholds(
            larger_step_may_repeat=format_version >= 2,
            timing=TimingLimits() if format_version >= 2 else None,
        ),
        reads_as_format_2=format_version <= 2,
        reads_images_as_format_3=format_version <= 3,
        stretches_frames=as_paper,
        rejects_small_videos=not as_paper,
        rejects_interlaced=INTERLACED not in skipped,
        resized_combing=CombLimits() if format_version >= 4 else None,
        screens_by_group=format_version <= 3,
        avoids_bars=not as_paper and BlackBars.reason not in skipped,
        by_simple_flow=as_paper,
        flow_reduction=4 if format_version >= 4 and settings.shape.side >= LARGE_PATCH else 2,
    )
    # The default recipe has already looked for cuts in the whole frame, so its limit only catches blatant ones.
    histogram_limit = 0.35 if as_paper else 0.7
    flow_limit = math.inf if as_paper or TooFast.reason in skipped else settings.max_flow
    return Rules(
        format_version=format_version,
        mining=mining,
        key=_digest(_key_text(mining)),
        released_key=_released_key(mining),
        sources=SourceRules(
            takes_images=format_version >= 3,
            groups_by_names_alone=format_version <= 3,
            columns=frozenset(name for name, first in FIRST_FORMAT_OF_COLUMN.items() if first <= format_version),
            takes_vimeo_lists=format_version >= 5,
        ),
        skipped=skipped,
        where=parse_where(settings.where, format_version),
        caps_long_videos=not as_paper and LONG_VIDEO not in skipped,
        histogram_limit=math.inf if SHOT_BOUNDARY in skipped else histogram_limit,
        groups_videos=format_version >= 2,
        remembers_splits=format_version >= 4,
        follows_parent=format_version >= 5,
        groups_by_name=format_version >= 5,
        flow_limit=flow_limit if format_version >= 3 else None,
    )


def _skipped(settings: DatasetSettings, all_filters: list[Filter]) -> frozenset[str]:
    capped = [] if settings.recipe == "paper" else [LONG_VIDEO]
    reasons = [INTERLACED, *(one.reason for one in all_filters), *capped, SHOT_BOUNDARY]
    by_name = {filter_name(reason): reason for reason in reasons}
    for name in settings.skip_filter:
        require(
            name in by_name,
            f"--skip-filter {name}: the {settings.recipe} recipe has no such filter; it has {', '.join(by_name)}",
        )
    return frozenset(by_name[name] for name in settings.skip_filter)


def _released_key(mining: MiningRules) -> str | None:
    if _digest(_key_text(mining.thresholds)) not in RELEASED_THRESHOLDS:
        return None
    listed_filters = f"[{', '.join(map(_key_text, mining.filters))}]"
    return {1: "", 2: "", 3: _digest(listed_filters)}.get(mining.format_version)


# What the key of the cached scores calls each class. A class may be renamed, but its text here must stay, and so must
# the names of its fields. tests/release pins the keys.
_NAMES_IN_KEY: dict[type, str] = {
    MiningRules: "MiningRules",
    filters.Damage: "Damage",
    filters.CutAfterStillness: "CutAfterStillness",
    filters.Repeat: "Repeat",
    filters.UnevenTimestamps: "UnevenTimestamps",
    filters.StrictTimestamps: "StrictTimestamps",
    filters.Cut: "Cut",
    filters.Fade: "Fade",
    filters.Flicker: "Flicker",
    filters.CombedClip: "CombedClip",
    filters.BlackBars: "BlackBars",
    filters.Blended: "Blended",
    filters.Unmatched: "Unmatched",
    filters.TooFast: "TooFast",
    filters.CopiedMiddle: "CopiedMiddle",
    filters.MiddleOffCentre: "MiddleOffCentre",
    thresholds.Thresholds: "Thresholds",
    thresholds.InterlaceSampling: "InterlaceSampling",
    thresholds.AutoGap: "AutoGap",
    thresholds.BarLimits: "BarLimits",
    thresholds.MatchLimits: "MatchLimits",
    thresholds.TimingLimits: "TimingLimits",
    thresholds.ViewLimits: "ViewLimits",
    ContinuityLimits: "ContinuityLimits",
    InterlaceLimits: "InterlaceLimits",
    CombLimits: "CombLimits",
    BlendLimits: "BlendLimits",
    Rhythm: "Rhythm",
}


def _key_text(value: Any) -> str:
    """The text that a key is the digest of. A filter that a user's script adds is known by its `repr`."""
    if type(value) in _NAMES_IN_KEY:
        parts = [f"{field.name}={_key_text(getattr(value, field.name))}" for field in fields(value)]
        return f"{_NAMES_IN_KEY[type(value)]}({', '.join(parts)})"
    if isinstance(value, tuple):
        items = ", ".join(map(_key_text, value))
        return f"({items},)" if len(value) == 1 else f"({items})"
    return repr(value)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
