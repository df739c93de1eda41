"""Write what a release leaves on disk, and its public surface, for later releases to be tested against.

`v1/` was made once, with commit 2a9ff15 first on the path:

    git worktree add ../released 2a9ff15
    PYTHONPATH=../released python -P tests/release/make_fixtures.py tests/release/v1

It imports that commit's modules, so it does not run against later ones.
"""

import json
import os
import shutil
import signal
import sys
import tarfile
from dataclasses import replace
from pathlib import Path
from runpy import run_path

import numpy as np

import adaconv

HERE = Path(__file__).resolve().parent
SETTINGS = {"samples": 6, "patches_per_triplet": 4, "patch_size": 56, "validation_share": 0.3, "min_lines": 0}
RUNS = {
    "compact": {"preset": "compact", "receptive_field": 55, "kernel_size": 3, "steps": 4, "batch_size": 2},
    "aligned": {"preset": "aligned", "grid": 8, "steps": 4, "batch_size": 2},
}
NARROW = {"compact": {"channels": (2, 2, 2, 2), "hidden": 4}, "aligned": {"channels": (2, 2, 2, 2)}}  # for small files


def make_datasets(clips):
    for seed, step in enumerate([(1, 0), (-1, 1), (0, 2), (2, 0)]):
        frames = clips["pan"](seed, 6, step, (192, 108))
        clips["encode"](f"videos/{seed}.mp4", frames, codec=("-c:v", "libx264", "-crf", "24"))
    settings, videos = adaconv.DatasetSettings(**SETTINGS), sorted(Path("videos").iterdir())
    adaconv.build_dataset(videos[:3], "dataset", settings, workers=1)
    extended = adaconv.build_dataset(videos, "extended", settings, workers=1)
    Path("extended.json").write_text(json.dumps({shard.path: shard.plan for shard in extended.shards}))
    shutil.rmtree("extended")
    for name in ("dataset/videos.csv", "dataset/.work/probes.json"):  # they hold absolute paths
        Path(name).write_bytes(Path(name).read_bytes().replace(os.getcwd().encode(), b".."))


def make_runs(first, last):
    """Each run is stopped after two of its four steps. `NAME-finished` is what an unbroken one ends with."""
    from adaconv.model.options import PRESETS
    from adaconv.model.training import Learner

    step, outputs = Learner.step, {"first": first, "last": last}

    def stopping(self, batch, spent):
        if spent:
            signal.raise_signal(signal.SIGINT)
        return step(self, batch, spent)

    for name, given in RUNS.items():
        PRESETS[name] = replace(PRESETS[name], architecture=replace(PRESETS[name].architecture, **NARROW[name]))
        options = adaconv.TrainOptions(**given, device="cpu", precision="float32")
        Learner.step = step
        shutil.move(adaconv.train("dataset", "whole", options).model, f"{name}-finished.safetensors")
        Learner.step = stopping
        adaconv.train("dataset", name, options)
        for folder in ("whole", f"{name}/tensorboard"):
            shutil.rmtree(folder)
        Path(name, "loss.png").unlink()
        exact = adaconv.InferenceOptions(device="cpu", precision="float32")
        outputs[name] = adaconv.Interpolator(f"{name}-finished.safetensors", exact)(first, last, 0.25)
    np.savez_compressed("outputs.npz", **outputs)


def as_lines(surface):
    """JSON with a line for each call, class and command."""
    parts = []
    for section, entries in surface.items():
        lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(value)}" for name, value in entries.items())
        parts.append(f'"{section}": {{\n{lines}\n}}')
    return "{" + ",\n".join(parts) + "}\n"


def main(out):
    (out / "files").mkdir(parents=True)
    surface = run_path(HERE / "surface.py")["surface"](Path(adaconv.__file__).parent.parent / "Makefile")
    (out / "surface.json").write_text(as_lines(surface))
    os.chdir(out / "files")
    clips = run_path(HERE.parent / "clips.py")
    make_datasets(clips)
    make_runs(*clips["pan"](9, 2, (3, 1), (48, 32)))
    with tarfile.open(out / "files.tar.xz", "w:xz") as archive:
        archive.add(".")
    shutil.rmtree(out / "files")


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
