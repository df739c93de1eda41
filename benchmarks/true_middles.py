"""Whether the filters on time matter: `compact`, trained for equal steps on footage built with and without them."""

from pathlib import Path

import adaconv
from adaconv import DatasetSettings, InferenceOptions, TrainOptions
from adaconv.system import keep_freed_memory
from benchmarks.harness import mean_psnr, parser, scratch, videos_in

SAMPLES, PATCHES = 1500, 120


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--middlebury", type=Path, help="also score on this folder")
    arguments.add_argument("--steps", type=int, default=400)
    arguments.add_argument("--tolerances", type=float, nargs="+", default=[0.1, 0.2])
    options = arguments.parse_args()
    keep_freed_memory()
    videos = videos_in(options.source)
    held_out, videos = videos[::8], [video for i, video in enumerate(videos) if i % 8]
    with scratch() as folder:
        # By the rules of format 1, so that the validation patches favour no tolerance.
        adaconv.build_dataset(held_out, folder / "val", DatasetSettings(validation_share=0.9), format_version=1)
        for tolerance in (None, *options.tolerances):
            settings = {"samples": SAMPLES, "patches_per_triplet": 2, "validation_share": 0}
            settings |= {"time_tolerance": tolerance} if tolerance else {}
            data = folder / f"data-{tolerance}"
            adaconv.build_dataset(videos, data, DatasetSettings(**settings), format_version=None if tolerance else 1)
            for seed in (0, 1):
                run = adaconv.train(
                    data, f"{data}-{seed}", TrainOptions(preset="compact", mixing=False, steps=options.steps, seed=seed)
                )
                model = adaconv.Interpolator(run.model, InferenceOptions(kernel_stride=8))
                sets = {"validation": folder / "val", "Middlebury": options.middlebury}
                scores = [f"{name} {mean_psnr(path, model, PATCHES):.2f} dB" for name, path in sets.items() if path]
                print(f"tolerance {tolerance or 'none (format 1)'}, seed {seed}: {', '.join(scores)}", flush=True)


if __name__ == "__main__":
    main()
