"""The paper's two ablations and ours, with preset compact and no mixer. With --keep, running it again continues."""

from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

import adaconv
from adaconv import InferenceOptions, TrainOptions
from adaconv.model.evaluation.case import Case
from adaconv.model.evaluation.metrics import score
from adaconv.model.evaluation.testsets import find_triplets
from adaconv.system import keep_freed_memory
from benchmarks.harness import dataset_of, parser, scratch

VARIANTS = {
    "full": TrainOptions(preset="compact", mixing=False),
    "colour-loss": TrainOptions(preset="compact", mixing=False, gradient_weight=0),
    "no-matching": TrainOptions(preset="compact", matching=False),
    "direct": TrainOptions(preset="compact", synthesis="direct"),
}
PATCHES = 60  # of the validation split
BORDER = 40  # pixels


def interpolate(model: adaconv.Interpolator, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """With the frames' borders repeated, so that no variant is held back by the paper's zeros."""
    if getattr(model.network.architecture, "matching", True):
        return model(first, last)
    padding = [(BORDER, BORDER), (BORDER, BORDER), (0, 0)]
    first, last = (np.pad(frame, padding, "edge") for frame in (first, last))
    return model(first, last)[BORDER:-BORDER, BORDER:-BORDER]


def load(run: Path) -> adaconv.Interpolator:
    return adaconv.Interpolator(run / "last.safetensors", InferenceOptions(kernel_stride=8, precision="float32"))


def sharpness(frame: np.ndarray) -> float:
    """The mean length of the image's gradient."""
    grey = cv2.cvtColor(np.ascontiguousarray(frame), cv2.COLOR_RGB2GRAY).astype(np.float32)
    return float(np.hypot(np.diff(grey, axis=0)[:, 1:], np.diff(grey, axis=1)[1:]).mean())


def describe(model: adaconv.Interpolator, triplets: list[Case]) -> str:
    rows = []
    for triplet in triplets:
        frame = interpolate(model, triplet.first, triplet.last)
        scores = score(frame, triplet.middle)
        rows.append((scores.psnr, scores.ssim, sharpness(frame) / sharpness(triplet.middle)))
    psnr, ssim, sharp = np.mean(rows, 0)
    return f"{psnr:.2f} dB, SSIM {ssim:.3f}, {sharp:.1%} as sharp as the truth"


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--steps", type=int, default=1500)
    arguments.add_argument("--seeds", type=int, nargs="+", default=[0, 1])
    arguments.add_argument("--only", nargs="+", choices=VARIANTS, default=list(VARIANTS))
    arguments.add_argument("--keep", type=Path, help="keep the runs in this folder")
    arguments.add_argument("--test", type=Path, help="also score on this test set")
    options = arguments.parse_args()
    keep_freed_memory()
    with dataset_of(options.source) as dataset, scratch() as folder:
        sets = {"validation": list(find_triplets(dataset, PATCHES))}
        if options.test:
            sets["test"] = list(find_triplets(options.test, None))
        for name in options.only:
            for seed in options.seeds:
                run = (options.keep or folder) / f"{name}-{seed}"
                adaconv.train(
                    dataset, run, replace(VARIANTS[name], steps=options.steps, seed=seed, precision="float32")
                )
                for label, triplets in sets.items():
                    print(f"{name}, seed {seed}, {label}: {describe(load(run), triplets)}", flush=True)


if __name__ == "__main__":
    main()
