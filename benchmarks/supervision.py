"""Training variants at equal time: grid supervision, and the paper's two ablations."""

from dataclasses import replace
from pathlib import Path

import torch

import adaconv
from adaconv import InferenceOptions, TrainOptions
from adaconv.dataset.manifest import open_dataset
from adaconv.model.devices import keep_freed_memory
from adaconv.model.training.distributed import ProcessGroup
from adaconv.model.training.learner import Learner
from adaconv.model.training.objective import batches_for
from benchmarks.harness import dataset_of, parser, scratch, seconds

VARIANTS = {
    "literal": TrainOptions(preset="paper", precision="float32"),
    "grid": TrainOptions(preset="paper", grid=9, batch_size=8, learning_rate=2e-4),
    "compact": TrainOptions(preset="compact"),
    "colour-loss": TrainOptions(preset="compact", gradient_weight=0),
    "direct": TrainOptions(preset="compact", synthesis="direct"),
}
PATCHES = 48  # whole validation patches, the same for every variant


def throughput(dataset: Path, options: TrainOptions) -> float:
    """Supervised pixels a second, loading included and validation not."""
    recipe = options.recipe(options.preset, 150)
    learner = Learner(recipe, options, ProcessGroup(torch.device("cpu")))
    batches = batches_for(recipe, open_dataset(dataset), "train")
    learner.step(batches[0], 0)
    time = seconds(lambda: [learner.step(batches[step], 0) for step in range(1, 6)])
    return 5 * recipe.batch_size * recipe.grid**2 / time


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--minutes", type=float, default=2)
    arguments.add_argument("--only", nargs="*", choices=VARIANTS, default=list(VARIANTS))
    arguments.add_argument("--keep", type=Path, help="keep the runs in this folder")
    options = arguments.parse_args()
    keep_freed_memory()
    with dataset_of(options.source) as dataset:
        literal, grid = (throughput(dataset, VARIANTS[name]) for name in ("literal", "grid"))
        print(f"supervised pixels a second: literal {literal:,.0f}, grid {grid:,.0f}, ratio {grid / literal:.1f}")
        for name in options.only:
            variant = replace(VARIANTS[name], minutes=options.minutes)
            with scratch() as folder:
                run = (options.keep or folder) / name
                result = adaconv.train(dataset, run, variant)
                model = adaconv.Interpolator(run, InferenceOptions(kernel_stride=4))
                mean = adaconv.evaluate(dataset, interpolator=model, baselines=["blend"], limit=PATCHES).mean
            print(
                f"{name}: {result.steps} steps; "
                f"supervised pixels {result.best.psnr:.2f} dB (blend {result.best.blend_psnr:.2f}); "
                f"whole patches {mean['model'].psnr:.2f} dB, SSIM {mean['model'].ssim:.3f} "
                f"(blend {mean['blend'].psnr:.2f}, {mean['blend'].ssim:.3f})",
                flush=True,
            )


if __name__ == "__main__":
    main()
