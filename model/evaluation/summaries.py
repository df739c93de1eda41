"""From each sample's scores: means by sequence or by a column, and the difference of two models."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from adaconv.model.evaluation.results import Difference, Part, Result, SampleResult

QUARTERS = (0.25, 0.5, 0.75)
FEW_VALUES = 8  # a column with no more is broken down by each
CONFIDENCE = 0.95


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
    """By each of its values if they are few or are text, and otherwise in quarters of the samples."""
    values = np.array([sample.columns[column] for sample in samples])
    distinct, places = np.unique(values, return_inverse=True)
    if values.dtype.kind != "U" and len(distinct) > FEW_VALUES:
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
