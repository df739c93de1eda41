"""Scoring models beside the baselines."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from itertools import chain
from os import PathLike
from pathlib import Path

import numpy as np

from adaconv.console import log, progress
from adaconv.dataset.manifest import Split, VideoRecord, is_finished, open_dataset
from adaconv.dataset.shards import columns_of
from adaconv.dataset.where import VIDEO
from adaconv.errors import AdaconvError, require, require_choice
from adaconv.model.aligned.alignment import ROUGH, estimate_flows
from adaconv.model.evaluation.case import Case
from adaconv.model.evaluation.methods import (
    BASELINES,
    Folders,
    Functions,
    Method,
    baselines_of,
    finished_frame,
    models_of,
)
from adaconv.model.evaluation.metrics import psnr_of, score
from adaconv.model.evaluation.results import (
    FLOW_EDGES,
    TAKEN_NAMES,
    Evaluation,
    FlowBin,
    Result,
    SampleResult,
    by_column,
    by_sequence,
    difference,
    means_of,
)
from adaconv.model.evaluation.testsets import find_triplets, vimeo_videos
from adaconv.model.inference.interpolator import Interpolator
from adaconv.model.model_files import seen_in_training

STILL = "black or still picture"
STILL_PSNR = 60.0  # dB; if the mean of the first and the last frame is this near to the middle, any method makes it

Metric = Callable[[np.ndarray, np.ndarray], float]  # from the made frame and the true one, both uint8 RGB


def evaluate(
    paths: str | PathLike[str] | Sequence[str | PathLike[str]],
    *,
    interpolator: Functions = None,
    baselines: Sequence[str] = BASELINES,
    limit: int | None = None,
    split: Split | None = None,
    where: str | None = None,
    predictions: Folders = None,
    metrics: Mapping[str, Metric] | None = None,
    by: str | Sequence[str] = (),
) -> Evaluation:
    """Score models and some baselines on test sets, videos or datasets.

    `interpolator` is an `Interpolator`, or any function from two uint8 RGB frames to the one between; or a list of
    those, or a dict that names them. `predictions` is a folder of finished frames, or several. With neither, it is the
    shipped model. A single model has the key "model" in the results, and several have their names.
    `baselines` are any of "blend", "minterpolate", "flow warp" and "deepflow". `metrics` names further functions of the
    made frame and the true one. At most `limit` triplets are taken from each path. Of a dataset, they are those of
    `split` (by default "val") that meet the condition `where`, and `by` names columns to break the scores down by.

    Returns the scores by sample, by sequence, by flow and as a mean, and each model's difference from the first. It
    warns of videos that a model has learnt from. Raises `AdaconvError` if a path holds no triplets, one of their files
    is missing or unreadable, or a model gives no frame of the right shape.
    """
    require(limit is None or limit >= 1, "--limit must be at least 1")
    if split:
        require_choice("split", split, Split)
    places = [Path(path) for path in ([paths] if isinstance(paths, str | PathLike) else paths)]
    _check_metrics(metrics or {})
    columns = [by] if isinstance(by, str) else list(by)
    models = models_of(interpolator, predictions)
    ours = [model.source for model in models.values() if isinstance(model.source, Interpolator)]
    quality = ours[0].options.quality if ours else "balanced"
    methods = baselines_of(baselines, "fast" if quality == "draft" else quality)
    require(
        methods.keys().isdisjoint(models), "a model has the name of a baseline; leave that out, or rename the model"
    )
    methods |= models
    left_out: Counter[str] = Counter()
    folders = [model.source for model in models.values() if isinstance(model.source, Path)]

    def check(name: str, file_name: str) -> None:
        for folder in folders:
            finished_frame(folder, name, file_name)

    test_sets = [find_triplets(place, limit, left_out, split=split, where=where, check=check) for place in places]
    for place in places if columns else []:
        _check_columns(place, columns)

    scorer = _Scorer(methods, metrics or {})
    with progress("Evaluating", None) as bar:
        for case in chain.from_iterable(test_sets):
            if _is_still(case):
                left_out[STILL] += 1
            else:
                scorer.add(case)
            bar.update(len(scorer.samples), note=case.sequence)
    if left_out:
        log.info("Triplets left out: %s", ", ".join(f"{count:,} with a {why}" for why, count in left_out.items()))
    remedy = "raise --limit" if limit and left_out[STILL] else "a video needs three different frames of one shot"
    require(bool(scorer.samples), f"there is no triplet to evaluate; {remedy}")

    if any(model.learnt_from for model in ours):
        scorer.videos |= {video.id: video for place in places for video in vimeo_videos(place)}
    samples = scorer.named_samples()
    sequences = by_sequence(samples)
    first, *others = models
    return Evaluation(
        triplets=len(samples),
        mean=means_of(sequences.values()),
        sequences=sequences,
        by_flow=scorer.by_flow(),
        left_out=dict(left_out),
        learnt=sorted({source for model in ours for source in _warn_of_learnt(model, scorer.videos)}),
        names={key: method.name for key, method in methods.items()},
        samples=samples,
        by={column: by_column(samples, column) for column in columns},
        differences=[difference(samples, other, first) for other in others],
    )


def _measured(name: str, metric: Metric, made: np.ndarray, truth: np.ndarray) -> float:
    value = metric(made.copy(), truth.copy())
    try:
        return float(value)
    except (TypeError, ValueError, RuntimeError):
        raise AdaconvError(f"the metric {name} has to give one number, and gave {type(value).__name__}") from None


def _check_metrics(metrics: object) -> None:
    if not isinstance(metrics, Mapping) or not all(map(callable, metrics.values())):
        raise AdaconvError('metrics takes a dict of functions, such as {"lpips": function}')
    for name in metrics:
        require(name not in TAKEN_NAMES, f"a score or a column is called {name} already; give the metric another name")


def _check_columns(place: Path, columns: list[str]) -> None:
    require(is_finished(place), f"--by takes a column of a dataset, and {place} is none")
    known = [*columns_of(open_dataset(place).manifest.format_version), VIDEO]
    for column in columns:
        require(column in known, f"--by {column}: {place} has no such column; it has {', '.join(known)}")


def _is_still(case: Case) -> bool:
    """Also true of a plain picture that fades."""
    mean = (case.first.astype(np.float32) + case.last) / 2
    return psnr_of(float(np.square(mean - case.middle).mean())) > STILL_PSNR


def _warn_of_learnt(model: Interpolator, videos: dict[str, VideoRecord]) -> list[str]:
    learnt = sorted(video.source for video in seen_in_training(videos.values(), model.learnt_from))
    if learnt:
        log.warning(
            "The model %s has learnt from %d of these videos, such as %s, so its scores are too high",
            model.name,
            len(learnt),
            learnt[0],
        )
    return learnt


class _Scorer:
    """Runs every method on each triplet that it is given, and keeps the scores."""

    def __init__(self, methods: dict[str, Method], metrics: Mapping[str, Metric]) -> None:
        self._methods, self._metrics = methods, metrics
        self.samples: list[tuple[str, SampleResult]] = []  # each with its origin
        self.videos: dict[str, VideoRecord] = {}  # that are scored on, by id
        self._names: set[str] = set()  # of the samples
        # For each bin of flow: how many pixels fell in it, and each method's sum of their squared errors.
        self._pixels = np.zeros(len(FLOW_EDGES))
        self._errors = {name: np.zeros(len(FLOW_EDGES)) for name in methods}

    def add(self, case: Case) -> None:
        if any(isinstance(method.source, Path) for method in self._methods.values()):
            require(
                case.name not in self._names,
                f"two triplets are called {case.name}, so their finished frames cannot be told apart; give one path",
            )
            self._names.add(case.name)
        bins = _flow_bins(case)
        self._pixels += np.bincount(bins, minlength=len(FLOW_EDGES))
        results = {}
        for key, method in self._methods.items():
            frame, seconds = method.frame_for(case)
            metrics = {name: _measured(name, metric, frame, case.middle) for name, metric in self._metrics.items()}
            results[key] = Result(**asdict(score(frame, case.middle)), seconds=seconds, metrics=metrics)
            squares = np.square(frame.astype(np.float32) - case.middle).mean(2).ravel()
            self._errors[key] += np.bincount(bins, squares, len(FLOW_EDGES))
        columns: dict[str, float | int | str] = dict(case.columns)
        if case.video:
            self.videos[case.video.id] = case.video
            columns = {VIDEO: case.video.id, **columns}
        self.samples.append(
            (case.origin, SampleResult(case.name, case.sequence, columns, results, case.footage, case.id))
        )

    def named_samples(self) -> list[SampleResult]:
        """Sequences that share a name get their origins added to it."""
        uses = Counter(name for name, _ in {(sample.sequence, origin) for origin, sample in self.samples})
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


def _flow_bins(case: Case) -> np.ndarray:
    """For each pixel of the middle frame, in reading order, the bin of `FLOW_EDGES` that its motion falls in."""
    height, width = case.first.shape[:2]
    motion_x, motion_y = estimate_flows(case.first, case.last, ROUGH).at(0.5).hypotheses.mean(0)  # at half size
    speed = np.hypot(motion_x, motion_y).repeat(2, 0).repeat(2, 1)[:height, :width]
    return np.digitize(speed, FLOW_EDGES[1:]).ravel()
