"""The figures of a dataset, from its manifest and stored columns. No pixel is read."""

import math
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from statistics import median
from typing import Literal, Self

import numpy as np

from adaconv.dataset.manifest import (
    MANIFEST,
    PROGRESS,
    SPLITS,
    Manifest,
    MergedDataset,
    Split,
    Stage,
    VideoRecord,
    is_finished,
    open_dataset,
    read_manifest,
)
from adaconv.dataset.settings import FIT, NATIVE, DatasetSettings
from adaconv.dataset.shards import (
    COLUMNS,
    FAST_FLOW,
    ShardView,
    has_column,
    open_shard,
    open_shards,
    parse_where,
    require_matches,
)
from adaconv.dataset.sidecar import ENTROPY_EDGES, SCALES, Sidecar, bin_counts, flow_edges, flow_end_for, read_sidecar
from adaconv.errors import require
from adaconv.files import printable
from adaconv.report.advice import BLOCKY, warnings_for
from adaconv.text import one_line

DIRECTIONS = 16  # bins in the histogram of the flow's direction
TIME_EDGES = np.linspace(0, 1, 22)  # 0.5 is the centre of a bin
MOVING_FLOW = 4.0  # pixels; the figures on time are of patches that move more
CAMERA_ONLY = 0.6  # pixels of local motion; a photo under a pan or a zoom has less in nine patches of ten

COMMONEST_RESOLUTIONS = 5


@dataclass(frozen=True)
class Contents:
    """What a report is made from."""

    path: Path
    kind: Literal["dataset", "shard", "build in progress"]
    manifest: Manifest
    shards: list[ShardView] = field(default_factory=list)
    sidecar: Sidecar | None = None
    where: str = ""

    @cached_property
    def rows(self) -> np.ndarray:
        return np.concatenate([np.empty(0, COLUMNS), *(shard.rows for shard in self.shards)])

    @cached_property
    def videos(self) -> np.ndarray:
        """The id of each row's."""
        return np.concatenate([np.empty(0, object), *(shard.videos for shard in self.shards)])


def contents_of(path: Path, where: str | None) -> Contents:
    where = one_line(where)
    if path.name == MANIFEST and path.is_file():
        path = path.parent
    if path.is_file():
        return _of_shard(path, where)
    if (path / PROGRESS).is_file() and not is_finished(path):
        require(not where, f"the build in {path} has not finished, so it has no samples for --where to pick")
        return Contents(path, "build in progress", read_manifest(path / PROGRESS))
    dataset = open_dataset(path)
    manifest = dataset.manifest
    shards = open_shards(dataset, where=where)
    require_matches(shards, where, path)
    sidecar = read_sidecar(dataset.locate(manifest.sidecar)) if manifest.sidecar else None
    return Contents(path, "dataset", manifest, shards, sidecar, where)


def _of_shard(file: Path, where: str) -> Contents:
    """What its dataset knows of the videos is used, if the shard still lies in one."""
    folder = file.absolute().parent
    with open_shard(file) as stored:
        version = int(stored.attrs.get("format_version", 1))
    split = next((split for split in SPLITS if split == folder.name), None)
    shard = ShardView.of(file, file.name, split, parse_where(where, version))
    require_matches([shard], where, file)
    known, settings = {}, DatasetSettings()
    if is_finished(folder.parent):
        whole = open_dataset(folder.parent).manifest
        known, settings = {video.id: video for video in whole.videos}, whole.settings
    videos = [
        known.get(video) or VideoRecord(id=video, source=video, status="used") for video in sorted(set(shard.videos))
    ]
    manifest = Manifest(format_version=version, settings=settings, seed=0, videos=videos)
    return Contents(file, "shard", manifest, [shard], where=where)


@dataclass(frozen=True)
class Histogram:
    edges: list[float]  # the last bin also holds whatever lies beyond it
    samples: list[int]
    candidates: list[int] | None  # before selection


@dataclass(frozen=True)
class Flow:
    """In pixels, from one frame to the next but one. Unless it is named `pixel_`, a figure is of patches' means."""

    mean: float
    max: float
    top5_mean: float
    fast_share: float  # at 20 px or more
    pixel_fast_share: float
    pixel_max: float
    histogram: Histogram
    directions: list[int]  # patches by their mean motion: rightward first, then clockwise on screen


@dataclass(frozen=True)
class Measure:
    mean: float
    min: float
    max: float
    histogram: Histogram

    @classmethod
    def of(cls, values: np.ndarray, edges: np.ndarray, candidates: list[int] | None) -> Self:
        return cls(
            mean=_mean(values),
            min=float(values.min()) if len(values) else 0,
            max=float(values.max(initial=0)),
            histogram=Histogram(edges.round(3).tolist(), bin_counts(values, edges), candidates),
        )


class Entropy(Measure):
    """In bits."""


@dataclass(frozen=True)
class Time:
    """Where the middle frames lie, from 0 to 1, in the samples that move over 4 px."""

    mean: float
    uneven_share: float  # outside 0.4 to 0.6
    off_line_mean: float  # pixels
    histogram: Histogram
    gaps: dict[int, int]  # all samples, by their frame gap


@dataclass(frozen=True)
class Evenness:
    """Of the videos that gave samples: how many they are, and how many each gave."""

    videos: int = 0
    least: int = 0
    median: float = 0
    most: int = 0
    most_over_mean: float = 0

    @classmethod
    def of(cls, counts: list[int]) -> Self:
        if not counts:
            return cls()
        return cls(len(counts), min(counts), median(counts), max(counts), max(counts) * len(counts) / sum(counts))

    def __str__(self) -> str:
        return (
            f"{self.least:,} to {self.most:,}, with a median of {self.median:,.0f}; "
            f"the most is {self.most_over_mean:.1f} times the mean"
        )


@dataclass(frozen=True)
class PaperFigures:
    pixel_fast_share: float = 0.10
    top5_mean: float = 25.0
    max: float = 38.0


@dataclass(frozen=True)
class ShardSummary:
    path: str
    split: Split | None
    samples: int
    videos: int
    size: int
    flow_mean: float
    entropy_mean: float


@dataclass(frozen=True)
class Report:
    """The figures that `inspect` returns. `adaconv inspect --json` prints the same fields."""

    path: str
    kind: Literal["dataset", "shard", "build in progress"]
    settings: DatasetSettings | None
    samples: int
    validation_samples: int
    flow: Flow
    entropy: Entropy
    paper: PaperFigures
    funnel: list[Stage]
    shards: list[ShardSummary]
    videos: list[VideoRecord]
    licences: dict[str, int]  # samples under each
    warnings: list[str]
    time: Time | None = None  # None in format 1, which does not record it
    groups: list[list[str]] = field(default_factory=list)  # the ids of videos that share footage
    enlarged_share: float | None = None  # of the samples, from videos under --short-side; None if not known
    test_samples: int = 0
    measures: dict[str, Measure] = field(default_factory=dict)  # those that format 4 added
    where: str = ""  # the condition that picked the samples which the figures are of
    camera_only_share: float | None = None  # of the samples, with no motion but the camera's; None before format 4
    blocky_videos: list[str] = field(default_factory=list)  # the ids of the heavily compressed, the worst first
    evenness: Evenness = Evenness()
    merged_from: list[MergedDataset] = field(default_factory=list)

    @property
    def resolutions(self) -> list[tuple[int, int]]:
        """The commonest short sides among the videos that gave samples, each with its count."""
        lines = Counter(video.lines for video in self.videos if video.lines and video.samples)
        return lines.most_common(COMMONEST_RESOLUTIONS)

    @property
    def size(self) -> int:
        return sum(shard.size for shard in self.shards)

    def beside_paper(self) -> list[tuple[str, str, str, str]]:
        """Rows of a figure's name, what ours is taken over, ours, and the paper's."""
        flow, paper = self.flow, self.paper
        return [
            ("20 px or more", "per pixel", f"{flow.pixel_fast_share:.1%}", f"{paper.pixel_fast_share:.0%}"),
            ("Mean of top 5%", "per patch", f"{flow.top5_mean:.1f} px", f"{paper.top5_mean:.0f} px"),
            ("Largest", "per patch", f"{flow.max:.1f} px", f"{paper.max:.0f} px"),
        ]


def inspect(path: str | PathLike[str], *, where: str | None = None) -> Report:
    """Return the figures of the dataset, shard or build in progress at `path`, or of its samples that meet `where`.

    Raises `AdaconvError` if it is none of those, or is damaged or too new, or if `where` is wrong or matches nothing.
    """
    return report_on(contents_of(Path(path), where))


def report_on(contents: Contents) -> Report:
    manifest, rows, sidecar = contents.manifest, contents.rows, contents.sidecar
    samples = Counter(contents.videos.tolist())
    videos = [replace(video, samples=samples[video.id]) for video in manifest.videos]
    flow = _flow(rows, sidecar)
    time = _time(rows) if has_column("time", manifest.format_version) and len(rows) else None
    enlarged_share = _enlarged_share(videos, len(rows), {one.short_side for one in manifest.all_settings})
    blocky_videos = _blocky_videos(contents)
    measures = {
        name: Measure.of(rows[name], scale.edges, sidecar.counts.get(name) if sidecar else None)
        for name, scale in SCALES.items()
        if has_column(name, manifest.format_version)
    }
    return Report(
        path=printable(contents.path),
        kind=contents.kind,
        settings=None if contents.kind == "shard" else manifest.settings,
        samples=len(rows),
        validation_samples=sum(len(shard) for shard in contents.shards if shard.split == "val"),
        test_samples=sum(len(shard) for shard in contents.shards if shard.split == "test"),
        flow=flow,
        entropy=Entropy.of(rows["entropy"], ENTROPY_EDGES, sidecar.entropy_counts if sidecar else None),
        measures=measures,
        paper=PaperFigures(),
        funnel=_funnel(contents),
        shards=[_summary(shard) for shard in contents.shards],
        videos=videos,
        licences=_samples_by_licence(videos),
        warnings=_warnings(contents, flow, time, enlarged_share, blocky_videos),
        time=time,
        groups=_groups(videos),
        enlarged_share=enlarged_share,
        where=contents.where,
        camera_only_share=_mean(rows["local_motion"] < CAMERA_ONLY) if measures and len(rows) else None,
        blocky_videos=blocky_videos,
        merged_from=manifest.merged_from,
        evenness=Evenness.of(list(samples.values())),
    )


def _summary(shard: ShardView) -> ShardSummary:
    means = (_mean(shard.rows[name]) for name in ("flow", "entropy"))
    size = shard.patches.path.stat().st_size
    return ShardSummary(shard.name, shard.split, len(shard), len(set(shard.videos)), size, *means)


def _funnel(contents: Contents) -> list[Stage]:
    if not contents.where or contents.kind == "shard":
        return contents.manifest.funnel
    shown = len(contents.rows)
    picking = Stage.of("this report", "patches", shown, {"not matched": contents.manifest.samples - shown})
    return [*contents.manifest.funnel, replace(picking, note=contents.where)]


def _warnings(
    contents: Contents, flow: Flow, time: Time | None, enlarged_share: float | None, blocky_videos: list[str]
) -> list[str]:
    if contents.kind == "shard":
        return []
    notices = []
    if contents.kind == "build in progress":
        notices = ["This build has not finished. If it is not running, run the same command to continue it."]
    elif (contents.path / PROGRESS).exists():
        notices = ["A newer build here has not finished; this is the previous one. Run that command to continue it."]
    if contents.where:
        return [*notices, "These figures are of the samples that --where picks. Leave it out for advice on the whole."]
    is_of_triplets = contents.manifest.settings.frames == 3  # in longer samples, the time may drift from step to step
    uneven_share = time.uneven_share if time and is_of_triplets else 0
    return notices + warnings_for(
        contents.manifest, flow.pixel_fast_share, uneven_share, enlarged_share or 0, blocky_videos
    )


def _blocky_videos(contents: Contents) -> list[str]:
    """Those of whose samples most are blocky."""
    values: dict[str, list[float]] = {}
    for video, value in zip(contents.videos.tolist(), contents.rows["blockiness"].tolist(), strict=True):
        values.setdefault(video, []).append(value)
    medians = {video: median(some) for video, some in values.items()}
    return sorted((video for video in medians if medians[video] > BLOCKY), key=lambda video: -medians[video])


def _samples_by_licence(videos: list[VideoRecord]) -> dict[str, int]:
    counts: Counter[str] = Counter()
    for video in videos:
        counts[video.licence] += video.samples
    return {licence: count for licence, count in counts.most_common() if count}


def _groups(videos: list[VideoRecord]) -> list[list[str]]:
    groups: dict[str, list[str]] = {}
    for video in videos:
        if video.group:
            groups.setdefault(video.group, []).append(video.id)
    return sorted(groups.values(), key=len, reverse=True)


def _enlarged_share(videos: list[VideoRecord], samples: int, short_sides: set[int | str]) -> float | None:
    sizes_known = all(video.lines for video in videos if video.samples)
    short_side, *others = short_sides
    if not (samples and sizes_known) or others or short_side == FIT:  # which goes by their widths too
        return None
    if short_side == NATIVE:
        return 0.0
    return sum(video.samples for video in videos if video.lines < int(short_side)) / samples


def _flow(rows: np.ndarray, sidecar: Sidecar | None) -> Flow:
    flow = rows["flow"]
    moving = rows[np.hypot(rows["flow_x"], rows["flow_y"]) >= 1]
    sectors = np.rint(np.arctan2(moving["flow_y"], moving["flow_x"]) / (2 * np.pi) * DIRECTIONS).astype(int)
    top5_count = math.ceil(len(flow) / 20)
    edges = flow_edges(sidecar.flow_end if sidecar else flow_end_for(flow))
    return Flow(
        mean=_mean(flow),
        max=float(flow.max(initial=0)),
        top5_mean=_mean(np.sort(flow)[-top5_count:]),
        fast_share=_mean(flow >= FAST_FLOW),
        pixel_fast_share=_mean(rows["fast_share"]),
        pixel_max=float(rows["flow_peak"].max(initial=0)),
        histogram=Histogram(edges.round(3).tolist(), bin_counts(flow, edges), sidecar.flow_counts if sidecar else None),
        directions=np.bincount(sectors % DIRECTIONS, minlength=DIRECTIONS).tolist(),
    )


def _time(rows: np.ndarray) -> Time:
    moving = rows[rows["flow"] > MOVING_FLOW]
    return Time(
        mean=_mean(moving["time"]) if len(moving) else 0.5,
        uneven_share=_mean(np.abs(moving["time"] - 0.5) > 0.1),
        off_line_mean=_mean(moving["off_line"]),
        histogram=Histogram(TIME_EDGES.round(3).tolist(), bin_counts(moving["time"], TIME_EDGES), None),
        gaps=dict(sorted(Counter(rows["gap"].tolist()).items())),
    )


def _mean(values: np.ndarray) -> float:
    return float(values.mean(dtype=np.float64)) if len(values) else 0.0
