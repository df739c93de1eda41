"""What an evaluation finds: each sample's scores, their means, and the difference of two models."""

import csv
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import Literal

import numpy as np

from adaconv.dataset.manifest import FORMAT_VERSION
from adaconv.dataset.shards import columns_of
from adaconv.dataset.where import VIDEO
from adaconv.files import atomic_write, printable
from adaconv.model.evaluation.metrics import Scores
from adaconv.text import escape_formula

FLOW_EDGES = (0, 2, 4, 8, 12, 16, 24, 32, 41, 64)  # pixels; the last bin has no upper end
TIME = "t"  # the column of a true frame's time, from 0 to 1
SCORES = [one.name for one in fields(Scores)]
TAKEN_NAMES = {"name", "sequence", "method", *SCORES, "seconds", VIDEO, *columns_of(FORMAT_VERSION)}  # in the CSV file

QUARTERS = (0.25, 0.5, 0.75)
FEW_VALUES = 8  # a column with no more distinct values than this is broken down by each of them
CONFIDENCE = 0.95  # of the interval around a difference of two models


@dataclass(frozen=True)
class Result(Scores):
    """Of one triplet, or the means of several."""

    seconds: float  # a frame, on all the cores; minterpolate's includes starting ffmpeg, and finished frames have 0
    metrics: dict[str, float] = field(default_factory=dict, hash=False)  # the caller's own, by name

    @classmethod
    def mean(cls, results: list["Result"]) -> "Result":
        means = {name: float(np.mean([getattr(result, name) for result in results])) for name in [*SCORES, "seconds"]}
        metrics = {name: float(np.mean([result.metrics[name] for result in results])) for name in results[0].metrics}
        return cls(**means, metrics=metrics)


@dataclass(frozen=True)
class SampleResult:
    name: str  # as in an export, or by its folder or its frame's number
    sequence: str
    columns: dict[str, float | int | str]  # a dataset's, with the video's id
    results: dict[str, Result]  # by method
    footage: str = ""  # tells its video from others, where a sequence is not one video
    id: str = ""  # of a sample of a dataset, or of its export


@dataclass(frozen=True)
class FlowBin:
    start: int
    pixels: int
    psnr: dict[str, float]  # by method


@dataclass(frozen=True)
class Part:
    """The samples that have some values of a column."""

    label: str
    samples: int
    mean: dict[str, Result]  # by method; every sample counts the same


@dataclass(frozen=True)
class Difference:
    """A model's PSNR less the first model's, on the same samples, in dB. Every sequence counts the same."""

    model: str
    reference: str
    mean: float
    interval: tuple[float, float] | None  # of 95%, over the videos; None if there is only one
    wins: int  # sequences on which it is higher
    sequences: int


@dataclass(frozen=True)
class Evaluation:
    triplets: int
    mean: dict[str, Result]  # by method; every sequence counts the same
    sequences: dict[str, dict[str, Result]]
    by_flow: list[FlowBin]
    left_out: dict[str, int] = field(default_factory=dict)  # triplets, by reason
    learnt: list[str] = field(default_factory=list)  # the sources of the videos that a model has learnt from
    names: dict[str, str] = field(default_factory=dict)  # what each method is called, by its key
    samples: list[SampleResult] = field(default_factory=list)
    by: dict[str, list[Part]] = field(default_factory=dict)  # by each column that was asked for
    differences: list[Difference] = field(default_factory=list)  # one for each model after the first
    protocol: Literal["adaconv", "published"] = "adaconv"
    sets: list[Part] = field(default_factory=list)  # the means for each path, in which every sequence counts the same

    def write_csv(self, file: str | PathLike[str]) -> None:
        """A row for each sample and method, with its scores and the dataset's columns."""
        columns = list(dict.fromkeys(name for sample in self.samples for name in sample.columns))
        metrics = list(next(iter(self.mean.values())).metrics)
        ids = ["id"] if any(sample.id for sample in self.samples) else []
        with atomic_write(Path(file)) as temporary, temporary.open("w", encoding="utf-8", newline="") as text:
            writer = csv.writer(text)
            writer.writerow(["name", "sequence", "method", *SCORES, "seconds", *metrics, *columns, *ids])
            for sample in self.samples:
                own = [sample.columns.get(name, "") for name in columns] + [sample.id for _ in ids]
                for key, result in sample.results.items():
                    texts = [
                        escape_formula(printable(cell)) for cell in (sample.name, sample.sequence, self.names[key])
                    ]
                    scores = [getattr(result, name) for name in [*SCORES, "seconds"]]
                    writer.writerow([*texts, *scores, *result.metrics.values(), *own])

    def plot(self, file: str | PathLike[str]) -> None:
        """Draw PSNR against flow magnitude."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(7, 4), layout="constrained")
        axes = figure.subplots()
        ranges = {start: f"{start}-{end}" for start, end in pairwise(FLOW_EDGES)}
        labels = [ranges.get(item.start, f"{item.start}+") for item in self.by_flow]
        lines = [axes.plot(labels, [item.psnr[method] for item in self.by_flow], "o-")[0] for method in self.mean]
        axes.set(xlabel="DIS flow from first frame to last (px)", ylabel="PSNR of those pixels (dB)")
        axes.grid(alpha=0.3)
        for text, method in zip(axes.legend(lines, ["name"] * len(lines)).get_texts(), self.mean, strict=True):
            text.set(text=self.names.get(method, method), parse_math=False)
        with atomic_write(Path(file)) as temporary:
            figure.savefig(temporary, dpi=110)


def means_of(results: Iterable[dict[str, Result]]) -> dict[str, Result]:
    """Each method's."""
    results = list(results)
    return {method: Result.mean([one[method] for one in results]) for method in results[0]}


def by_sequence(samples: list[SampleResult]) -> dict[str, dict[str, Result]]:
    sequences = defaultdict(list)
    for sample in samples:
        sequences[sample.sequence].append(sample.results)
    return {name: means_of(sequences[name]) for name in sorted(sequences)}


def by_column(samples: list[SampleResult], column: str) -> list[Part]:
    """By each of its values if they are few or are text or times, and otherwise in quarters of the samples."""
    values = np.array([sample.columns[column] for sample in samples])
    distinct, places = np.unique(values, return_inverse=True)
    if values.dtype.kind != "U" and column != TIME and len(distinct) > FEW_VALUES:
        places = np.digitize(values, np.quantile(values, QUARTERS), right=True)
    parts = []
    for place in np.unique(places):
        members = np.flatnonzero(places == place)
        some = np.unique(values[members]).tolist()
        ends = dict.fromkeys(f"{end:.4g}" if isinstance(end, float) else str(end) for end in (some[0], some[-1]))
        parts.append(Part(" to ".join(ends), len(members), means_of(samples[index].results for index in members)))
    return parts


def difference(samples: list[SampleResult], model: str, reference: str) -> Difference:
    """Samples of one video are much alike, so the interval is over the videos' own differences."""
    gains = np.array([sample.results[model].psnr - sample.results[reference].psnr for sample in samples])
    _, sequences, sizes = np.unique([sample.sequence for sample in samples], return_inverse=True, return_counts=True)
    _, videos = np.unique([sample.footage or sample.sequence for sample in samples], return_inverse=True)
    weights = 1 / sizes[sequences]  # so that every sequence counts the same
    sequence_gains = np.bincount(sequences, weights * gains)
    mean, interval = float(sequence_gains.mean()), None
    video_weights = np.bincount(videos, weights)
    if len(video_weights) > 1:
        margin = margin_of(np.bincount(videos, weights * gains) / video_weights, video_weights)
        interval = (mean - margin, mean + margin)
    return Difference(model, reference, mean, interval, int(np.count_nonzero(sequence_gains > 0)), len(sizes))


def margin_of(values: np.ndarray, weights: np.ndarray | None = None) -> float:
    """Half the width of the interval around their weighted mean. With equal weights it is Student's."""
    count = len(values)
    shares = np.full(count, 1 / count) if weights is None else weights / weights.sum()
    variance = np.square(shares * (values - shares @ values)).sum() * count / (count - 1)
    return _students_t(count - 1) * float(variance) ** 0.5


def _students_t(freedom: int) -> float:
    """The t within which `CONFIDENCE` of it lies. With t = sqrt(freedom) tan(a), the density is a power of cos(a)."""
    edges = np.linspace(0, np.pi / 2, 100_001)
    mass = np.cumsum(np.cos((edges[1:] + edges[:-1]) / 2) ** (freedom - 1))
    return float(freedom**0.5 * np.tan(np.interp(CONFIDENCE * mass[-1], mass, edges[1:])))
