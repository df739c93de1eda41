"""How the pyramid network's validation score grows with steps, videos and size. SOURCE is a dataset."""

from dataclasses import replace
from pathlib import Path

import torch

import adaconv
from adaconv import TrainOptions
from adaconv.dataset.manifest import open_dataset
from adaconv.model.networks.model_files import build_network, save_model
from adaconv.model.networks.presets import PRESETS
from adaconv.system import keep_freed_memory
from benchmarks.harness import dataset_of, mean_psnr, parser, scratch

PATCHES = 200
SMALL = PRESETS["pyramid"]


def quarter_of(dataset: Path, out: Path) -> Path:
    """A dataset of every fourth training video, with a quarter of the samples."""
    manifest = open_dataset(dataset).manifest
    videos = [video.source for video in manifest.videos if video.split == "train"][::4]
    adaconv.build_dataset(videos, out, replace(manifest.settings, samples=manifest.samples // 4, validation_share=0))
    return out


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--steps", type=int, nargs=2, default=[100, 400], help="a short and a longer run")
    arguments.add_argument("--models", nargs="*", help="score these, and train nothing")
    options = arguments.parse_args()
    keep_freed_memory()
    with dataset_of(options.source) as dataset, scratch() as folder:

        def score(name: object, model: Path | str) -> None:
            print(f"{name}: {mean_psnr(dataset, adaconv.Interpolator(model), PATCHES):.2f} dB", flush=True)

        def run(name: str, data: Path, preset: str, steps: int) -> None:
            same = {"batch_size": SMALL.batch_size, "grid": SMALL.grid, "learning_rate": SMALL.learning_rate}
            result = adaconv.train(
                data, folder / f"{preset}-{name}-{steps}", TrainOptions(preset=preset, steps=steps, **same)
            )
            score(f"{preset}, {name}, {steps} steps", result.model.with_name("last.safetensors"))

        if options.models:
            for model in options.models:
                score(model, model)
            return
        torch.manual_seed(0)
        save_model(folder / "untrained.safetensors", build_network(SMALL.architecture))
        score("untrained", folder / "untrained.safetensors")
        short, longer = options.steps
        run("all videos", dataset, "pyramid", short)
        run("all videos", dataset, "pyramid", longer)
        run("all videos", dataset, "pyramid-large", short)
        run("a quarter of the videos", quarter_of(dataset, folder / "quarter"), "pyramid", longer)


if __name__ == "__main__":
    main()
