"""Running every method on a test set's triplets, on all the cores, and keeping the scores."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from adaconv.console import progress
from adaconv.dataset.manifest import VideoRecord
from adaconv.dataset.where import VIDEO
from adaconv.errors import AdaconvError, require
from adaconv.model.aligned.alignment import ROUGH, estimate_flows
from adaconv.model.custom.importing import call
from adaconv.model.evaluation.case import HALF, Case
from adaconv.model.evaluation.methods import Method, mapped
from adaconv.model.evaluation.metrics import psnr_of, score
from adaconv.model.evaluation.predictions import MixUps
from adaconv.model.evaluation.results import FLOW_EDGES, TIME, FlowBin, Result, SampleResult
from adaconv.system import usable_cores

Metric = Callable[[np.ndarray, np.ndarray], float]  # from the made frame and the true one, both uint8 RGB

# Each method makes a batch's frames while nothing else runs, so that its time is its own.
BATCH_CASES = 16  # for each core
BATCH_PIXELS = 20e6  # in the true frames of a batch, beyond which it takes no more; it bounds the memory


class Scorer:
    def __init__(
        self, methods: dict[str, Method], metrics: Mapping[str, Metric], *, as_published: bool, by_flow: bool
    ) -> None:
        self._methods, self._metrics = methods, metrics
        self._as_published, self._by_flow = as_published, by_flow
        self.samples: list[tuple[str, SampleResult]] = []  # each with its origin
        self.videos: dict[str, VideoRecord] = {}  # that are scored on, by id
        self._names: set[str] = set()  # of the samples
        self._mix_ups = {key: MixUps(one.name) for key, one in methods.items() if isinstance(one.source, Path)}
        # For each bin of flow: how many pixels fell in it, and each method's sum of their squared errors.
        self._pixels = np.zeros(len(FLOW_EDGES))
        self._errors = {name: np.zeros(len(FLOW_EDGES)) for name in methods}

    def add(self, cases: Iterator[Case]) -> int:
        """Returns how many they were."""
        before = len(self.samples)
        with progress("Evaluating", None) as bar:
            for batch in _batches(cases):
                self._add_batch(batch)
                bar.update(len(self.samples), note=batch[-1].sequence)
        return len(self.samples) - before

    def _add_batch(self, cases: list[Case]) -> None:
        for case in cases if self._mix_ups else []:
            require(
                case.name not in self._names,
                f"two triplets are called {case.name}, so their finished frames cannot be told apart; give one video",
            )
            self._names.add(case.name)
        bins = mapped(_flow_bins, cases, usable_cores()) if self._by_flow else []
        for some in bins:
            self._pixels += np.bincount(some, minlength=len(FLOW_EDGES))
        by_method = {key: self._results(key, cases, bins) for key in self._methods}
        for number, case in enumerate(cases):
            columns: dict[str, float | int | str] = {**case.columns, TIME: float(case.t)}
            if case.video:
                self.videos[case.video.id] = case.video
                columns = {VIDEO: case.video.id, **columns}
            results = {key: some[number] for key, some in by_method.items()}
            sample = SampleResult(case.name, case.sequence, columns, results, case.footage, case.id)
            self.samples.append((case.origin, sample))

    def _results(self, key: str, cases: list[Case], bins: list[np.ndarray]) -> list[Result]:
        frames, seconds = self._methods[key].frames_for(cases)

        def measure(number: int) -> tuple[Result, np.ndarray | float]:
            case, frame = cases[number], frames[number]
            scores = score(frame, case.middle, case.published_window if self._as_published else "gaussian")
            errors = _errors_by_bin(frame, case.middle, bins[number]) if bins else 0.0
            return Result(**asdict(scores), seconds=seconds), errors

        results = []
        measured = mapped(measure, range(len(cases)), usable_cores())
        for case, frame, (result, errors) in zip(cases, frames, measured, strict=True):
            self._errors[key] += errors
            if key in self._mix_ups:
                self._mix_ups[key].add(case, frame)
            metrics = {name: _measured(name, metric, frame, case.middle) for name, metric in self._metrics.items()}
            results.append(replace(result, metrics=metrics))
        return results

    def warn_of_mix_ups(self) -> None:
        for mix_ups in self._mix_ups.values():
            mix_ups.warn()

    def named_samples(self, *, with_times: bool) -> list[SampleResult]:
        """Sequences that share a name get their origins added to it. Times that are all a half are no column."""
        uses = Counter(name for name, _ in {(sample.sequence, origin) for origin, sample in self.samples})
        if not with_times and all(sample.columns[TIME] == HALF for _, sample in self.samples):
            for _, sample in self.samples:
                del sample.columns[TIME]
        return [
            sample if uses[sample.sequence] == 1 else replace(sample, sequence=f"{sample.sequence} ({origin})")
            for origin, sample in self.samples
        ]

    def by_flow(self) -> list[FlowBin]:
        bins = []
        for index, start in enumerate(FLOW_EDGES):
            pixels = self._pixels[index]
            if pixels:
                psnr = {name: psnr_of(errors[index] / pixels) for name, errors in self._errors.items()}
                bins.append(FlowBin(start, int(pixels), psnr))
        return bins


def _batches(cases: Iterator[Case]) -> Iterator[list[Case]]:
    batch: list[Case] = []
    for case in cases:
        batch.append(case)
        if len(batch) >= BATCH_CASES * usable_cores() or sum(one.middle[..., 0].size for one in batch) > BATCH_PIXELS:
            yield batch
            batch = []
    if batch:
        yield batch


def _measured(name: str, metric: Metric, made: np.ndarray, truth: np.ndarray) -> float:
    value = call(metric, made.copy(), truth.copy())
    try:
        return float(value)
    except (TypeError, ValueError, RuntimeError):
        raise AdaconvError(f"the metric {name} has to give one number, and gave {type(value).__name__}") from None


def _flow_bins(case: Case) -> np.ndarray:
    """For each pixel of the true frame, in reading order, the bin of `FLOW_EDGES` that its motion falls in."""
    height, width = case.first.shape[:2]
    motion = estimate_flows(case.first, case.last, ROUGH).at(float(case.t))
    bins = np.digitize(np.hypot(*motion.hypotheses.mean(0)), FLOW_EDGES[1:]).astype(np.uint8)  # at half size
    return bins.repeat(2, 0).repeat(2, 1)[:height, :width].ravel()


def _errors_by_bin(frame: np.ndarray, truth: np.ndarray, bins: np.ndarray) -> np.ndarray:
    squares = np.square(frame.astype(np.float32) - truth) @ np.full(3, 1 / 3, np.float32)
    return np.bincount(bins, squares.ravel(), len(FLOW_EDGES))
