"""The paper's 250,000 samples: the build and its time left, verifying, and the loader. The set is deleted after."""

import argparse
import os
import re
import shutil
import subprocess
import threading
import time
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import psutil

from adaconv.console import size_text
from adaconv.dataset.manifest import StoredDataset, open_dataset
from adaconv.model.data.samples import Mixture
from adaconv.model.presets import PRESETS
from adaconv.model.training.distributed import join_process_group
from adaconv.model.training.loader import BatchLoader
from adaconv.model.training.trainer import batches_for
from benchmarks.harness import ADACONV, scratch, seconds, watched

ONE_STEP = ("--preset", "compact", "--steps", 1)
LOADER_STEPS = 400


def build(sources: list[Path], out: Path, flags: list[str]) -> None:
    """Beside each line of progress, the time that was really left."""
    lines: list[tuple[float, str]] = []
    started, free = time.monotonic(), shutil.disk_usage(out).free
    process = psutil.Popen([*ADACONV, "dataset", *sources, "--out", out, *flags], stderr=subprocess.PIPE, text=True)
    reader = threading.Thread(target=lambda: [lines.append((time.monotonic(), line)) for line in process.stderr])
    reader.start()
    disk = memory = 0
    while reader.is_alive():
        disk = max(disk, free - shutil.disk_usage(out).free)
        with suppress(psutil.Error):
            memory = max(memory, sum(one.memory_info().rss for one in (process, *process.children(recursive=True))))
        reader.join(2)
    ended = time.monotonic()
    misses = []
    for moment, line in lines:
        print(f"  {ended - moment:5.0f} s before the end: {line.strip()}")
        if said := re.search(r"(\d+) s left", line):
            misses.append(abs(int(said[1]) - (ended - moment)) / (ended - started))
    if process.wait():
        raise SystemExit("the build failed")
    print(f"build: {(ended - started) / 60:.1f} min, {size_text(memory)} of memory, {size_text(disk)} of disk at most")
    if misses:
        print(f"the time left is off by a median of {np.median(misses):.0%} of that, and {max(misses):.0%} at most")


def drop_from_cache(dataset: StoredDataset) -> None:
    for shard in dataset.shards():
        with dataset.locate(shard).open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def load(dataset: StoredDataset, workers: int) -> str:
    """The `paper` preset's batches from a cold cache, as the trainer takes them."""
    drop_from_cache(dataset)
    batches = batches_for(PRESETS["paper"], dataset, "train")
    with join_process_group("cpu") as group:
        loader = BatchLoader(batches, range(LOADER_STEPS + 1), workers, group, threading.Event())
        with closing(loader):
            stream = iter(loader)
            next(stream)
            taken = seconds(lambda: sum(1 for _ in stream))
    return f"{LOADER_STEPS * PRESETS['paper'].batch_size / taken:,.0f} crops a second"


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("sources", type=Path, nargs="+")
    arguments.add_argument("--samples", default="250000")
    arguments.add_argument("--patches-per-triplet", default="72")
    options = arguments.parse_args()
    with scratch() as out, scratch() as run:
        build(
            options.sources, out, ["--samples", options.samples, "--patches-per-triplet", options.patches_per_triplet]
        )
        dataset = open_dataset(out)
        print(f"larger than memory: {Mixture.of(dataset).exceeds_memory}", flush=True)
        for name, command in {
            "a first run of one step, which checks the shards": ["train", out, "--out", run / "first", *ONE_STEP],
            "a second": ["train", out, "--out", run / "second", *ONE_STEP],
            "inspect": ["inspect", out],
            "inspect --verify": ["inspect", out, "--verify"],
        }.items():
            usage = watched([*ADACONV, *command])
            print(f"{name}: {usage.seconds:.1f} s, {usage.total:.0f} MB", flush=True)
        for workers in (0, 1, 2, 4, 8):
            print(f"{workers} loader workers: {load(dataset, workers)}", flush=True)


if __name__ == "__main__":
    main()
