"""Each layout's export beside encoding the same PNG files on one core, and its memory at a tenth of the samples."""

import numpy as np

import adaconv
from adaconv.dataset.manifest import open_dataset
from adaconv.dataset.shards import open_shards
from adaconv.export.layouts import pngs
from benchmarks.harness import ADACONV, dataset_of, parser, scratch, seconds, watched

SETTINGS = adaconv.DatasetSettings(patch_size=256, patches_per_triplet=4)


def main() -> None:
    with dataset_of(parser(__doc__).parse_args().source, SETTINGS) as dataset:
        shards = open_shards(open_dataset(dataset))
        one_core = seconds(lambda: all(pngs(shard.read(index)) for shard in shards for index in range(len(shard))))
        print(f"encoding {sum(map(len, shards)):,} samples on one core, and writing nothing: {one_core:.1f} s")
        tenth = np.percentile(np.concatenate([shard.rows["flow"] for shard in shards]), 10)
        for layout in ("vimeo", "parquet", "webdataset"):
            with scratch() as folder:
                command = [*ADACONV, "export", dataset, "--layout", layout, "--out"]
                few = watched([*command, folder / "few", "--where", f"flow < {tenth}"])
                whole = watched([*command, folder / "whole"])
            print(
                f"{layout}: {whole.seconds:.1f} s, {whole.seconds / one_core:.2f} times that; "
                f"{whole.total:.0f} MB, and {few.total:.0f} MB for a tenth",
                flush=True,
            )


if __name__ == "__main__":
    main()
