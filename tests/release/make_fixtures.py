"""Write what a release leaves on disk, and its public surface, for later releases to be tested against.

Each folder was made once: `v1/` by commit 2a9ff15, `v2/` by 733813a, `v3/` by 9d13850 and `v4/` by 8f57c94. With that
commit installed:

    python -P tests/release/make_fixtures.py tests/release/v4 PATH/TO/THAT/COMMIT/Makefile

It imports those commits' modules, so it need not run against later ones.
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
SHORT = {"steps": 4, "batch_size": 2}
RUNS = {
    "compact": {"preset": "compact", "receptive_field": 55, "kernel_size": 3, **SHORT},
    "aligned": {"preset": "aligned", "grid": 8, **SHORT},
    "paper": {"preset": "paper", "receptive_field": 55, "kernel_size": 3, **SHORT},
    "pyramid": {"preset": "pyramid", "grid": 8, **SHORT},
    "tuned": {"init": "compact-finished.safetensors", **SHORT},
    "tuned-aligned": {"init": "aligned-finished.safetensors", "grid": 8, **SHORT},
}
RUNS_OF = {
    "v1": ["compact", "aligned"],
    "v2": ["compact", "aligned", "paper", "pyramid", "tuned"],
    "v3": ["compact", "aligned", "paper", "pyramid", "tuned"],
    "v4": ["compact", "aligned", "paper", "pyramid", "tuned-aligned"],  # a second run with a mixer would add 3 MB
}
NARROW = {  # for small files
    "compact": {"channels": (2, 2, 2, 2), "hidden": 4},
    "paper": {"channels": (2, 2, 2, 2), "hidden": 4},
    "aligned": {"channels": (2, 2, 2, 2)},
    "pyramid": {"channels": (4, 4, 4), "layers": (1, 1, 1)},
}


def narrowed(presets):
    return {
        name: replace(presets[name], architecture=replace(presets[name].architecture, **sizes))
        for name, sizes in NARROW.items()
        if name in presets
    }


def make_datasets(clips):
    for seed, step in enumerate([(1, 0), (-1, 1), (0, 2), (2, 0)]):
        frames = clips["pan"](seed, 6, step, (192, 108))
        clips["encode"](f"videos/{seed}.mp4", frames, codec=("-c:v", "libx264", "-crf", "24"))
    settings, videos = adaconv.DatasetSettings(**SETTINGS), sorted(Path("videos").iterdir())
    adaconv.build_dataset(videos[:3], "dataset", settings, workers=1)
    shutil.copytree("dataset", "extended")
    extended = adaconv.build_dataset(videos, "extended", settings, workers=1)
    Path("extended.json").write_text(json.dumps({shard.path: shard.plan for shard in extended.shards}))
    shutil.rmtree("extended")
    for name in ("videos.csv", ".work/probes.json", ".work/places.json"):  # they hold absolute paths
        file = Path("dataset", name)
        if file.exists():
            file.write_bytes(file.read_bytes().replace(os.getcwd().encode(), b".."))


def make_runs(release, first, last):
    """Each run is stopped after two of its four steps. `NAME-finished` is what an unbroken one ends with."""
    if release == "v1":
        from adaconv.model.options import PRESETS
        from adaconv.model.training import Learner
    else:
        from adaconv.model.networks.presets import PRESETS
        from adaconv.model.training.learner import Learner

    PRESETS.update(narrowed(PRESETS))
    step, outputs = Learner.step, {"first": first, "last": last}

    def stopping(self, batch, spent):
        if spent:
            signal.raise_signal(signal.SIGINT)
        return step(self, batch, spent)

    for name in RUNS_OF[release]:
        options = adaconv.TrainOptions(**RUNS[name], device="cpu", precision="float32")
        Learner.step = step
        adaconv.train("dataset", "whole", options)
        shutil.move("whole/last.safetensors", f"{name}-finished.safetensors")
        Learner.step = stopping
        adaconv.train("dataset", name, options)
        for folder in ("whole", f"{name}/tensorboard"):
            shutil.rmtree(folder)
        Path(name, "loss.png").unlink()
        exact = adaconv.InferenceOptions(device="cpu", precision="float32")
        outputs[name] = adaconv.Interpolator(f"{name}-finished.safetensors", exact)(first, last, 0.25)
    np.savez_compressed("outputs.npz", **outputs)
    Path("dataset/.work/verified.json").unlink(missing_ok=True)  # it holds absolute paths


def as_lines(surface):
    """JSON with a line for each call, class and command."""
    parts = []
    for section, entries in surface.items():
        lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(value)}" for name, value in entries.items())
        parts.append(f'"{section}": {{\n{lines}\n}}')
    return "{" + ",\n".join(parts) + "}\n"


def main(out, makefile):
    (out / "files").mkdir(parents=True)
    surface = run_path(HERE / "surface.py")["surface"](makefile)
    (out / "surface.json").write_text(as_lines(surface))
    os.chdir(out / "files")
    clips = run_path(HERE.parent / "clips.py")
    make_datasets(clips)
    make_runs(out.name, *clips["pan"](9, 2, (3, 1), (48, 32)))
    with tarfile.open(out / "files.tar.xz", "w:xz") as archive:
        archive.add(".")
    shutil.rmtree(out / "files")


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute(), Path(sys.argv[2]))
