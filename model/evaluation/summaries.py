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


def difference(sequences: dict[str, dict[str, Result]], model: str, reference: str) -> Difference:
    """Samples of one video are much alike, so the interval is Student's, over the sequences' own differences."""
    gains = np.array([results[model].psnr - results[reference].psnr for results in sequences.values()])
    mean, interval = float(gains.mean()), None
    if len(gains) > 1:
        margin = margin_of(gains)
        interval = (mean - margin, mean + margin)
    return Difference(model, reference, mean, interval, int(np.count_nonzero(gains > 0)), len(gains))


def margin_of(values: np.ndarray) -> float:
    """Half the width of the interval around their mean."""
    return _students_t(len(values) - 1) * float(values.std(ddof=1)) / len(values) ** 0.5


def _students_t(freedom: int) -> float:
    """The t within which `CONFIDENCE` of it lies. With t = sqrt(freedom) tan(a), the density is a power of cos(a)."""
    edges = np.linspace(0, np.pi / 2, 100_001)
    mass = np.cumsum(np.cos((edges[1:] + edges[:-1]) / 2) ** (freedom - 1))
    return float(freedom**0.5 * np.tan(np.interp(CONFIDENCE * mass[-1], mass, edges[1:])))
