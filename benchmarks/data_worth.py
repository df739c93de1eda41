"""What the builder's choices are worth to a network: one table, from two seeds for each. Running it again continues.

Every model is scored on the same videos, which none has learnt from.
"""

import argparse
import csv
import multiprocessing
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import torch

import adaconv
from adaconv import TrainOptions
from adaconv.files import atomic_write
from adaconv.model.evaluation.results import margin_of
from adaconv.system import keep_freed_memory, usable_cores
from benchmarks import ablations
from benchmarks.data_sets import DataSets

OPTIONS = TrainOptions(preset="compact", steps=2000, synthetic=0, precision="float32")
SEEDS = (0, 1)
SUBSETS = {"all": None, "fast": "flow >= 12", "high spread": "spread >= 3"}
TEST_SAMPLES = 160  # of each subset
REFERENCE = "paper"


class Arm(NamedTuple):
    dataset: str
    synthetic: float = 0.0
    reference: str = REFERENCE  # the arm that it is compared with


ARMS = {
    "paper": Arm("paper"),
    "uniform": Arm("uniform"),
    "small": Arm("small", reference="uniform"),
    "spread": Arm("spread"),
    "no entropy": Arm("no-entropy"),
    "no added filters": Arm("no-filters"),
    "360 lines, enlarged": Arm("enlarged"),
    "360 lines, native": Arm("native", reference="360 lines, enlarged"),
    "synthetic": Arm("paper", synthetic=1),
    "real and synthetic": Arm("paper", synthetic=0.5),
}


class Run(NamedTuple):
    arm: str
    seed: int


Scores = dict[tuple[str, str], float]  # PSNR, by subset and video


def train_and_score(run: Run, dataset: Path, test: Path, folder: Path) -> Scores:
    """On one core."""
    torch.set_num_threads(1)
    cv2.setNumThreads(1)
    keep_freed_memory()
    options = replace(OPTIONS, seed=run.seed, synthetic=ARMS[run.arm].synthetic)
    adaconv.train(dataset, folder, options)
    model = partial(ablations.interpolate, ablations.load(folder))
    scores = {}
    for subset, where in SUBSETS.items():
        found = adaconv.evaluate(
            test, interpolator=model, baselines=[], split="test", where=where, limit=TEST_SAMPLES, by_flow=False
        )
        scores |= {(subset, video): results["model"].psnr for video, results in found.sequences.items()}
    return scores


def read_scores(file: Path) -> dict[Run, Scores]:
    runs: dict[Run, Scores] = defaultdict(dict)
    if file.exists():
        for arm, seed, subset, video, psnr in list(csv.reader(file.read_text().splitlines()))[1:]:
            runs[Run(arm, int(seed))][subset, video] = float(psnr)
    return dict(runs)


def write_scores(file: Path, runs: dict[Run, Scores]) -> None:
    with atomic_write(file) as temporary, temporary.open("w", newline="") as text:
        table = csv.writer(text, lineterminator="\n")
        table.writerow([*Run._fields, "subset", "video", "psnr"])
        table.writerows([*run, *key, f"{psnr:.3f}"] for run in sorted(runs) for key, psnr in runs[run].items())


def cell(runs: dict[Run, Scores], arm: str, subset: str) -> str:
    """Each seed's mean PSNR; and the gain over the arm's reference, with a 95% interval over the videos."""

    def by_seed_and_video(name: str) -> np.ndarray:
        seeds = [sorted(runs[Run(name, seed)].items()) for seed in SEEDS]
        return np.array([[psnr for (part, _), psnr in scores if part == subset] for scores in seeds])

    ours = by_seed_and_video(arm)
    by_seed = ", ".join(f"{psnr:.2f}" for psnr in ours.mean(1))
    reference = ARMS[arm].reference
    if arm == reference:
        return by_seed
    gains = (ours - by_seed_and_video(reference)).mean(0)
    return f"{by_seed} ({gains.mean():+.2f} ± {margin_of(gains):.2f})"


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("sources", type=Path, nargs="+", help="folders of progressive videos")
    arguments.add_argument("--keep", type=Path, required=True, help="a folder for the datasets and the runs")
    arguments.add_argument("--scores", type=Path, help="each video's PSNR; a run that it holds is not made again")
    options = arguments.parse_args()
    file = options.scores or options.keep / "scores.csv"

    runs, sets = read_scores(file), DataSets(options.sources, options.keep)
    missing = [run for arm in ARMS for seed in SEEDS if (run := Run(arm, seed)) not in runs]
    datasets = {run: (sets.get(ARMS[run.arm].dataset), sets.get("test")) for run in missing}
    with ProcessPoolExecutor(usable_cores(), multiprocessing.get_context("spawn")) as pool:
        folders = {run: options.keep / "runs" / "-".join(map(str, run)) for run in missing}
        started = {pool.submit(train_and_score, run, *datasets[run], folders[run]): run for run in missing}
        for finished in as_completed(started):
            runs[started[finished]] = finished.result()
            write_scores(file, runs)

    print(f"| Data | {' | '.join(SUBSETS)} |\n|---|{'---:|' * len(SUBSETS)}")
    for arm in ARMS:
        print(f"| {arm} | {' | '.join(cell(runs, arm, subset) for subset in SUBSETS)} |")


if __name__ == "__main__":
    main()
