"""Scoring models beside the baselines."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, chain, pairwise
from os import PathLike
from pathlib import Path

import cv2
import numpy as np

from adaconv.console import log
from adaconv.dataset.manifest import Split, VideoRecord, is_finished, open_dataset
from adaconv.dataset.shards import columns_of
from adaconv.dataset.where import VIDEO
from adaconv.errors import AdaconvError, require, require_choice
from adaconv.files import Paths, names_in, printable
from adaconv.model.evaluation.case import Case, Choice
from adaconv.model.evaluation.layouts import vimeo_videos
from adaconv.model.evaluation.methods import BASELINES, Functions, baselines_of, models_of
from adaconv.model.evaluation.metrics import psnr_of
from adaconv.model.evaluation.predictions import finished_frame, write_inputs
from adaconv.model.evaluation.results import (
    TAKEN_NAMES,
    TIME,
    Evaluation,
    Part,
    by_column,
    by_sequence,
    difference,
    means_of,
)
from adaconv.model.evaluation.scoring import Metric, Scorer
from adaconv.model.evaluation.testsets import cases_in
from adaconv.model.inference.interpolator import Interpolator
from adaconv.model.model_files import seen_in_training
from adaconv.model.ops.frames import cross_fade

STILL = "black or still picture"
STILL_PSNR = 60.0  # dB; if the mean of the first and the last frame is this near to the middle, any method makes it

MOST_FACTOR = 64


def evaluate(
    paths: Paths,
    *,
    interpolator: Functions = None,
    baselines: Sequence[str] = BASELINES,
    limit: int | None = None,
    split: Split | None = None,
    where: str | None = None,
    predictions: Paths | None = None,
    metrics: Mapping[str, Metric] | None = None,
    by: str | Sequence[str] = (),
    factor: int | None = None,
    as_published: bool = False,
    by_flow: bool = True,
) -> Evaluation:
    """Score models and some baselines on test sets, videos, numbered frames, folders of those, or datasets.

    `interpolator` is an `Interpolator`, or any function from two uint8 RGB frames to the one between; or a list of
    those, or a dict that names them. `predictions` is a folder of finished frames, or several. With neither, it is the
    shipped model. A single model has the key "model" in the results, and several have their names.
    `baselines` are any of "blend", "minterpolate", "flow warp" and "deepflow". `metrics` names further functions of the
    made frame and the true one. At most `limit` triplets are taken from each path. Of a dataset, they are those of
    `split` (by default "val") that meet the condition `where`, and `by` names columns to break the scores down by.
    `factor` scores all the frames between every so many, and `by="t"` then gives each time's scores; `limit` counts the
    gaps. `as_published` follows the scripts of RIFE, IFRNet and EMA-VFI: every triplet counts, and SSIM is theirs.
    Without `by_flow`, the scores by flow are left empty, which saves time.

    Returns the scores by sample, by sequence, by flow and as a mean, and each model's difference from the first. It
    warns of videos that a model has learnt from. Raises `AdaconvError` if a path holds no triplets, one of their files
    is missing or unreadable, or a model gives no frame of the right shape.
    """
    places = list(map(Path, names_in(paths)))
    choice = _choice(limit, factor, split, where, as_published)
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
    folders = [model.source for model in models.values() if isinstance(model.source, Path)]

    def check(name: str, file_name: str, true_file: Path | None) -> None:
        for folder in folders:
            finished_frame(folder, name, file_name, true_file)

    test_sets = [_counted(cases_in(place, replace(choice, check=check)), choice) for place in places]
    for place in places:
        _check_columns(place, [column for column in columns if column != TIME])

    scorer = Scorer(methods, metrics or {}, as_published=as_published, by_flow=by_flow)
    counts = [scorer.add(cases) for cases in test_sets]
    scorer.warn_of_mix_ups()
    left_out = choice.left_out
    if left_out:
        log.info("Triplets left out: %s", ", ".join(f"{count:,} with a {why}" for why, count in left_out.items()))
    remedy = (
        "raise --limit"
        if limit and left_out[STILL]
        else f"a video needs {(factor or 2) + 1} different frames of one shot"
    )
    require(bool(scorer.samples), f"there is no triplet to evaluate; {remedy}")

    if any(model.learnt_from for model in ours):
        scorer.videos |= {video.id: video for place in places for video in vimeo_videos(place)}
    samples = scorer.named_samples(with_times=TIME in columns)
    ends = list(accumulate(counts, initial=0))
    of_places = {
        printable(place): samples[start:end] for place, (start, end) in zip(places, pairwise(ends), strict=True)
    }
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
        protocol="published" if as_published else "adaconv",
        sets=[Part(name, len(some), means_of(by_sequence(some).values())) for name, some in of_places.items() if some],
    )


def save_inputs(
    paths: Paths,
    out: str | PathLike[str],
    *,
    limit: int | None = None,
    split: Split | None = None,
    where: str | None = None,
    factor: int | None = None,
    as_published: bool = False,
) -> int:
    """Write the frames that `evaluate` would give a model to the new folder `out`, for a program that runs elsewhere.

    Its `inputs.csv` has a row for each frame to make: the two files, the time, and the result's name within the folder
    of `predictions`. Returns the number of rows. Raises `AdaconvError` as `evaluate` does, or if `out` is not empty.
    """
    choice = _choice(limit, factor, split, where, as_published)
    test_sets = [_counted(cases_in(Path(name), choice), choice) for name in names_in(paths)]
    return write_inputs(chain.from_iterable(test_sets), Path(out))


def _choice(
    limit: int | None, factor: int | None, split: Split | None, where: str | None, as_published: bool
) -> Choice:
    require(limit is None or limit >= 1, "--limit must be at least 1")
    require(factor is None or 2 <= factor <= MOST_FACTOR, f"--factor must be from 2 to {MOST_FACTOR}")
    if split:
        require_choice("split", split, Split)
    return Choice(limit, factor, split, where, takes_flawed=as_published)


def _counted(cases: Iterator[Case], choice: Choice) -> Iterator[Case]:
    for case in cases:
        if not choice.takes_flawed and _is_still(case):
            choice.left_out[STILL] += 1
        else:
            yield case


def _check_metrics(metrics: object) -> None:
    if not isinstance(metrics, Mapping) or not all(map(callable, metrics.values())):
        raise AdaconvError('metrics takes a dict of functions, such as {"lpips": function}')
    for name in metrics:
        require(name not in TAKEN_NAMES, f"a score or a column is called {name} already; give the metric another name")


def _check_columns(place: Path, columns: list[str]) -> None:
    if not columns:
        return
    require(is_finished(place), f"--by takes t, or a column of a dataset, and {place} is none")
    known = [*columns_of(open_dataset(place).manifest.format_version), VIDEO]
    for column in columns:
        require(column in known, f"--by {column}: {place} has no such column; it has {', '.join(known)}")


def _is_still(case: Case) -> bool:
    """Also true of a plain picture that fades."""
    faded = cross_fade(case.first, case.last, float(case.t))
    return psnr_of(cv2.norm(faded, case.middle.astype(np.float32), cv2.NORM_L2SQR) / faded.size) > STILL_PSNR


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
