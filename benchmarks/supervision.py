"""The full network of Table 1 at equal time on one core: by the paper's recipe, and with matching on a grid."""

from dataclasses import replace
from pathlib import Path

import torch

import adaconv
from adaconv import TrainOptions
from adaconv.model.evaluation.testsets import find_triplets
from adaconv.model.networks.presets import PRESETS
from adaconv.system import keep_freed_memory
from benchmarks.ablations import describe, load
from benchmarks.harness import dataset_of, parser, scratch

VARIANTS = {
    "literal": TrainOptions(preset="paper"),
    "matching": TrainOptions(preset="paper", matching=True, grid=9, batch_size=8, learning_rate=2e-4),  # `RECOMMENDED`
}
PATCHES = 60  # of the validation split


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--minutes", type=float, default=10)
    arguments.add_argument("--only", nargs="+", choices=VARIANTS, default=list(VARIANTS))
    arguments.add_argument("--keep", type=Path, help="keep the runs in this folder")
    arguments.add_argument("--test", type=Path, help="also score on this test set")
    options = arguments.parse_args()
    keep_freed_memory()
    torch.set_num_threads(1)
    with dataset_of(options.source) as dataset, scratch() as folder:
        sets = {"validation": list(find_triplets(dataset, PATCHES))}
        if options.test:
            sets["test"] = list(find_triplets(options.test, None))
        for name in options.only:
            variant = replace(VARIANTS[name], minutes=options.minutes, precision="float32", device="cpu")
            run = (options.keep or folder) / name
            result = adaconv.train(dataset, run, variant)
            batch, grid = variant.batch_size or PRESETS["paper"].batch_size, variant.grid or 1
            speed = result.steps * batch * grid**2 / result.seconds
            print(f"{name}: {result.steps} steps, {speed:,.0f} supervised pixels a second", flush=True)
            for label, triplets in sets.items():
                print(f"{name}, {label}: {describe(load(run), triplets)}", flush=True)


if __name__ == "__main__":
    main()
