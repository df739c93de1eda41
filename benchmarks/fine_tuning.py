"""What `--init shipped` gains on SOURCE, videos of one kind, for those of them that it holds out."""

import adaconv
from adaconv import DatasetSettings, TrainOptions
from adaconv.system import keep_freed_memory
from benchmarks.harness import mean_psnr, parser, scratch, videos_in

PATCHES = 150
SETTINGS = DatasetSettings(samples=1500, patch_size=256, max_flow=96, patches_per_triplet=4, validation_share=0.25)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--steps", type=int, help="in place of the usual hour")
    options = arguments.parse_args()
    keep_freed_memory()
    with scratch() as folder:
        adaconv.build_dataset(videos_in(options.source), dataset := folder / "dataset", SETTINGS)
        run = adaconv.train(dataset, folder / "run", TrainOptions(init="shipped", steps=options.steps))
        print(f"{run.steps} steps took {run.seconds / 60:.0f} minutes")
        models = {"shipped": None, "best on validation": run.model, "last": run.model.with_name("last.safetensors")}
        for name, model in models.items():
            print(f"{name}: {mean_psnr(dataset, adaconv.Interpolator(model), PATCHES):.2f} dB", flush=True)


if __name__ == "__main__":
    main()
