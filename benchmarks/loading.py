"""The loader on one core from a warm cache, beside a plain per-item h5py Dataset; at 10x the data; and from cold."""

import os
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import cv2
import h5py
import numpy as np
import psutil
import torch

from adaconv.dataset.manifest import StoredDataset, open_dataset
from adaconv.model.data import loader
from adaconv.model.networks.presets import PRESETS
from adaconv.model.training.objective import batches_for
from adaconv.system import keep_freed_memory
from benchmarks.harness import dataset_of, parser, seconds

STEPS, BATCH = 100, PRESETS["paper"].batch_size


class PlainDataset(torch.utils.data.Dataset):
    def __init__(self, paths: list[Path]) -> None:
        self.items = [
            (patches, row) for path in paths for patches in [h5py.File(path)["patches"]] for row in range(len(patches))
        ]
        self.random = np.random.default_rng(0)

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: int) -> np.ndarray:
        patches, row = self.items[index]
        (y, x), (t, v, u) = self.random.integers(72, size=2), 2 * self.random.integers(2, size=3) - 1
        return patches[row][:, y : y + 79, x : x + 79][::t, ::v, ::u].copy()


def peak_memory(dataset: StoredDataset) -> float:
    """MB resident at most, over one pass."""
    batches, peak = batches_for(PRESETS["paper"], dataset, "train"), 0
    for step in range(len(batches.samples) // BATCH):
        batches[step]
        peak = max(peak, psutil.Process().memory_info().rss)
    return peak / 1e6


def from_cold(dataset: StoredDataset, *, crop_lines_only: bool) -> str:
    """One pass after the shards are dropped from the cache, read as if they did or did not fit in memory."""
    for shard in dataset.shards():
        with dataset.locate(shard).open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    with patch.object(loader, "exceeds_memory", return_value=crop_lines_only):
        batches = batches_for(PRESETS["paper"], dataset, "train")
    steps, before = len(batches.samples) // BATCH, psutil.Process().io_counters().read_bytes
    time = seconds(lambda: [len(batches[step]) for step in range(steps)])
    read = psutil.Process().io_counters().read_bytes - before
    return f"{read / (steps * BATCH) / 1e3:.0f} kB a sample, {steps * BATCH / time:,.0f} samples a second"


def main() -> None:
    with dataset_of(parser(__doc__).parse_args().source) as folder:
        keep_freed_memory()
        torch.set_num_threads(1)
        cv2.setNumThreads(1)
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
        dataset = open_dataset(folder)
        tenfold = replace(dataset, manifest=replace(dataset.manifest, shards=10 * dataset.manifest.shards))
        if hasattr(os, "posix_fadvise"):  # first, since pages that are mapped cannot be dropped
            print(f"cold, whole samples: {from_cold(dataset, crop_lines_only=False)}")
            print(f"cold, only the crop's lines: {from_cold(dataset, crop_lines_only=True)}")
        once, ten = peak_memory(dataset), peak_memory(tenfold)  # this also warms the cache
        print(f"peak memory: {once:.0f} MB, and {ten:.0f} MB with every shard listed ten times")

        batches = batches_for(PRESETS["paper"], dataset, "train")
        ours = STEPS * BATCH / seconds(lambda: [len(batches[step]) for step in range(STEPS)])
        items = PlainDataset([dataset.locate(shard) for shard in dataset.shards("train")])
        plain_loader = torch.utils.data.DataLoader(items, BATCH, shuffle=True)
        plain = len(items) / seconds(lambda: [len(batch) for batch in plain_loader])
        print(f"samples a second: {ours:,.0f}; plain h5py {plain:,.0f}; ratio {ours / plain:.1f}")


if __name__ == "__main__":
    main()
