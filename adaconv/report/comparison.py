"""Several datasets side by side."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from itertools import combinations
from os import PathLike
from pathlib import Path

import numpy as np

from adaconv.dataset.settings import flag_of, value_text
from adaconv.dataset.shards import has_column
from adaconv.dataset.sidecar import ENTROPY_EDGES, SCALES, bin_counts, flow_edges
from adaconv.errors import require
from adaconv.report.statistics import TIME_EDGES, Contents, Histogram, Report, contents_of, report_on

UNITS = {"flow": "px", "entropy": "bits", "time": ""} | {name: scale.unit for name, scale in SCALES.items()}


@dataclass(frozen=True)
class Distribution:
    """Of one column, over one dataset's samples. Its bins are those of the other datasets."""

    mean: float
    median: float
    low: float  # the 5th percentile
    high: float  # the 95th
    histogram: Histogram


@dataclass(frozen=True)
class Overlap:
    """What two of the datasets have in common."""

    first: int  # its place among them
    second: int
    videos: int  # that give samples to both
    samples: int  # the same patch of the same frames
    crossed: list[str]  # the ids of the videos that one trains on and the other holds out


@dataclass(frozen=True)
class Comparison:
    """What `compare_datasets` returns. Each list has one item for each dataset, but for `overlaps`."""

    reports: list[Report]
    settings: dict[str, list[str]]  # by flag, those that differ
    funnel: dict[str, list[int | None]]  # by stage, what it kept; None where a dataset has no such stage
    distributions: dict[str, list[Distribution | None]]  # by column; None where a format lacks it
    overlaps: list[Overlap]
    warnings: list[str]

    def sizes(self) -> dict[str, list[int]]:
        sizes = {
            "samples": [report.samples for report in self.reports],
            "for validation": [report.validation_samples for report in self.reports],
            "for testing": [report.test_samples for report in self.reports],
            "videos with samples": [report.evenness.videos for report in self.reports],
        }
        return {name: counts for name, counts in sizes.items() if any(counts)}

    def tallest_share(self, column: str) -> float:
        """The largest share of its dataset's samples that any bin holds."""
        histograms = [one.histogram.samples for one in self.distributions[column] if one]
        return max(max(counts) / sum(counts) for counts in histograms)


def compare_datasets(paths: Sequence[str | PathLike[str]], *, where: str | None = None) -> Comparison:
    """Return how two or more finished datasets differ, and what they share; with `where`, in the samples that meet it.

    Raises `AdaconvError` as `inspect` does, or if a path is a shard or an unfinished build.
    """
    require(len(paths) >= 2, "give two datasets or more to compare")
    datasets = [contents_of(Path(path), where) for path in paths]
    for one in datasets:
        require(one.kind == "dataset", f"{one.path} is a {one.kind}; only finished datasets can be compared")
    reports = [report_on(one) for one in datasets]
    overlaps = [_overlap(datasets, first, second) for first, second in combinations(range(len(datasets)), 2)]
    return Comparison(
        reports=reports,
        settings=_differing_settings(datasets),
        funnel=_funnels(reports),
        distributions=_distributions(datasets, max(report.flow.histogram.edges[-1] for report in reports)),
        overlaps=overlaps,
        warnings=[_warning(overlap, reports) for overlap in overlaps if overlap.crossed],
    )


def _differing_settings(datasets: list[Contents]) -> dict[str, list[str]]:
    settings = [asdict(one.manifest.settings) | {"format_version": one.manifest.format_version} for one in datasets]
    texts = {flag_of(name): [value_text(one[name]) for one in settings] for name in settings[0]}
    return {flag: values for flag, values in texts.items() if len(set(values)) > 1}


def _funnels(reports: list[Report]) -> dict[str, list[int | None]]:
    """A stage that the funnels before lack goes just before the next one that they have."""
    names: list[str] = []
    for report in reports:
        place = len(names)
        for stage in reversed(report.funnel):
            if stage.name not in names:
                names.insert(place, stage.name)
            place = names.index(stage.name)
    kept = [{stage.name: stage.kept for stage in report.funnel} for report in reports]
    return {name: [one.get(name) for one in kept] for name in names}


def _distributions(datasets: list[Contents], flow_end: float) -> dict[str, list[Distribution | None]]:
    edges = {"flow": flow_edges(flow_end), "entropy": ENTROPY_EDGES}
    edges |= {name: scale.edges for name, scale in SCALES.items()} | {"time": TIME_EDGES}
    found = {name: [_distribution(one, name, edges[name]) for one in datasets] for name in edges}
    return {name: distributions for name, distributions in found.items() if any(distributions)}


def _distribution(dataset: Contents, name: str, edges: np.ndarray) -> Distribution | None:
    if not has_column(name, dataset.manifest.format_version):
        return None
    values = dataset.rows[name].astype(float)
    low, median, high = np.percentile(values, (5, 50, 95)).tolist()
    histogram = Histogram(edges.round(3).tolist(), bin_counts(values, edges), None)
    return Distribution(float(values.mean()), median, low, high, histogram)


def _overlap(datasets: list[Contents], first: int, second: int) -> Overlap:
    ours, theirs = _splits(datasets[first]), _splits(datasets[second])
    shared = sorted(ours.keys() & theirs.keys())
    crossed = [video for video in shared if (ours[video] == "train") != (theirs[video] == "train")]
    return Overlap(first, second, len(shared), len(_places(datasets[first]) & _places(datasets[second])), crossed)


def _splits(dataset: Contents) -> dict[str, str | None]:
    return {video: shard.split for shard in dataset.shards for video in set(shard.videos)}


def _places(dataset: Contents) -> set[tuple]:
    settings = dataset.manifest.settings
    cut = (settings.shape, settings.short_side, settings.recipe == "paper")
    columns = (dataset.rows[name].tolist() for name in ("frame", "gap", "x", "y"))
    return {(cut, *place) for place in zip(dataset.videos.tolist(), *columns, strict=True)}


def _warning(overlap: Overlap, reports: list[Report]) -> str:
    first, second = reports[overlap.first], reports[overlap.second]
    example = next(video.source for video in first.videos if video.id == overlap.crossed[0])
    return (
        f"Of the videos that {first.path} and {second.path} share, one trains on {len(overlap.crossed):,} that the "
        f"other holds out, such as {example}. Their scores do not compare; derive one from the other with --from."
    )
