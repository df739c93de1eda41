"""Scoring a model beside the baselines."""

import time
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import asdict, astuple, dataclass, field
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np

from adaconv.console import log, progress
from adaconv.errors import require
from adaconv.files import atomic_write
from adaconv.model.evaluation import baselines as reference
from adaconv.model.evaluation.metrics import Scores, psnr_of, score
from adaconv.model.evaluation.testsets import find_triplets
from adaconv.model.inference.interpolator import Interpolator
from adaconv.model.motion.alignment import ROUGH, estimate_flows

MODEL = "model"
BASELINES = ("blend", "minterpolate", "flow warp")  # by default; deepflow takes seconds a frame
FLOW_EDGES = (0, 2, 4, 8, 12, 16, 24, 32, 41, 64)  # pixels; the last bin has no upper end


@dataclass(frozen=True)
class Result(Scores):
    """Means over triplets."""

    seconds: float  # for each frame; minterpolate's includes starting ffmpeg


@dataclass(frozen=True)
class FlowBin:
    start: int
    pixels: int
    psnr: dict[str, float]  # by method


@dataclass(frozen=True)
class Evaluation:
    triplets: int
    mean: dict[str, Result]  # by method; every sequence counts the same
    sequences: dict[str, dict[str, Result]]
    by_flow: list[FlowBin]
    left_out: dict[str, int] = field(default_factory=dict)  # triplets of videos, by reason

    def plot(self, file: str | PathLike[str]) -> None:
        """Draw PSNR against flow magnitude."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(7, 4), layout="constrained")
        axes = figure.subplots()
        ends = dict(zip(FLOW_EDGES, (f"-{edge}" for edge in FLOW_EDGES[1:]), strict=False))
        labels = [f"{item.start}{ends.get(item.start, '+')}" for item in self.by_flow]
        for method in self.mean:
            axes.plot(labels, [item.psnr[method] for item in self.by_flow], "o-", label=method)
        axes.set(xlabel="DIS flow from first frame to last (px)", ylabel="PSNR of those pixels (dB)")
        axes.grid(alpha=0.3)
        axes.legend()
        with atomic_write(Path(file)) as temporary:
            figure.savefig(temporary, dpi=110)


def evaluate(
    paths: str | PathLike[str] | Sequence[str | PathLike[str]],
    *,
    interpolator: Interpolator | None = None,
    baselines: Sequence[str] = BASELINES,
    limit: int | None = None,
) -> Evaluation:
    """Score a model and some baselines on test sets, videos or datasets' validation splits.

    `baselines` are any of "blend", "minterpolate", "flow warp" and "deepflow". At most `limit` triplets are taken
    from each path. Returns the scores by sequence, by flow and as a mean.
    Raises `AdaconvError` if a path holds no triplets, or one of their files is missing or unreadable.
    """
    require(limit is None or limit >= 1, "--limit must be at least 1")
    interpolator = interpolator or Interpolator()
    known: dict[str, Callable] = {
        "blend": reference.blend,
        "minterpolate": reference.minterpolate,
        "flow warp": partial(reference.flow_warp, quality=interpolator.options.quality),
        "deepflow": reference.deepflow,
    }
    require(set(baselines) <= set(known), f"--baselines takes any of: {', '.join(known)}, or none")
    methods = {name: known[name] for name in baselines} | {MODEL: interpolator}
    left_out: Counter[str] = Counter()
    sets = [
        find_triplets(Path(path), limit, left_out) for path in ([paths] if isinstance(paths, str | PathLike) else paths)
    ]

    results: dict[tuple[str, str], dict[str, list[Result]]] = defaultdict(lambda: defaultdict(list))
    pixels, errors = np.zeros(len(FLOW_EDGES)), {name: np.zeros(len(FLOW_EDGES)) for name in methods}
    with progress("Evaluating", None) as bar:
        for done, case in enumerate((case for cases in sets for case in cases), 1):
            speed = np.hypot(*estimate_flows(case.first, case.last, ROUGH).at(0.5).hypotheses.mean(0))
            speed = speed.repeat(2, 0).repeat(2, 1)[: case.first.shape[0], : case.first.shape[1]]
            bins = np.digitize(speed, FLOW_EDGES[1:]).ravel()
            pixels += np.bincount(bins, minlength=len(pixels))
            for name, method in methods.items():
                started = time.perf_counter()
                frame = method(case.first, case.last)
                seconds = time.perf_counter() - started
                results[case.sequence, case.origin][name].append(
                    Result(**asdict(score(frame, case.middle)), seconds=seconds)
                )
                squares = np.square(frame.astype(np.float32) - case.middle).mean(2).ravel()
                errors[name] += np.bincount(bins, squares, len(pixels))
            bar.update(done, note=case.sequence)
    require(bool(results), "there is no triplet to evaluate; a video needs three different frames of one shot")
    if left_out:
        log.info("Triplets left out: %s", ", ".join(f"{count:,} with a {why}" for why, count in left_out.items()))

    names = Counter(name for name, _ in results)
    sequences = {
        name if names[name] == 1 else f"{name} ({origin})": {
            m: _mean(found) for m, found in results[name, origin].items()
        }
        for name, origin in sorted(results)
    }
    return Evaluation(
        triplets=sum(len(by_method[MODEL]) for by_method in results.values()),
        mean={method: _mean([sequence[method] for sequence in sequences.values()]) for method in methods},
        sequences=sequences,
        by_flow=[
            FlowBin(start, int(pixels[i]), {name: psnr_of(errors[name][i] / pixels[i]) for name in methods})
            for i, start in enumerate(FLOW_EDGES)
            if pixels[i]
        ],
        left_out=dict(left_out),
    )


def _mean(results: list[Result]) -> Result:
    return Result(*np.mean([astuple(result) for result in results], axis=0).tolist())
