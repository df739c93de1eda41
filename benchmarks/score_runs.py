"""The half of fast_footage.py that runs once for each version of the package, so it keeps to the public API."""

import argparse
import json
import tempfile
from pathlib import Path

import cv2
import numpy as np

import adaconv

SPOILT = 40  # levels


def from_pairs(model: adaconv.Interpolator, given: np.ndarray) -> list[np.ndarray]:
    return [model(given[i], given[i + 1]) for i in range(len(given) - 1)]


def as_video(model: adaconv.Interpolator, given: np.ndarray) -> list[np.ndarray]:
    with tempfile.TemporaryDirectory() as name:
        source, out = Path(name, "in"), Path(name, "out")
        source.mkdir()
        for number, frame in enumerate(given):
            cv2.imwrite(source / f"{number:04}.png", frame[..., ::-1])
        adaconv.interpolate_video(source, out / "%04d.png", adaconv.VideoOptions(cuts="ignore"), interpolator=model)
        return [cv2.imread(path)[..., ::-1] for path in sorted(out.glob("*.png"))[1 : 2 * len(given) - 1 : 2]]


def score(frame: np.ndarray, truth: np.ndarray, ink: np.ndarray | None) -> float:
    """PSNR; or, under captions, the share of their pixels that is spoilt."""
    return cv2.PSNR(frame, truth) if ink is None else float((cv2.absdiff(frame, truth).max(2)[ink] > SPOILT).mean())


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("runs", type=Path)
    arguments.add_argument("--quality")
    arguments.add_argument("--model")
    arguments.add_argument("--no-rule", action="store_true")
    options = arguments.parse_args()
    if options.no_rule:
        from adaconv.model.rules import RULES, hold_captions

        del RULES[hold_captions]
    model = adaconv.Interpolator(options.model, adaconv.InferenceOptions(quality=options.quality, precision="float32"))
    ways = {"from pairs": from_pairs, "as video": as_video}
    scores: dict[str, dict[str, list[float]]] = {way: {} for way in ways}
    mask = options.runs / "ink.png"
    ink = cv2.imread(mask, cv2.IMREAD_GRAYSCALE) > 0 if mask.exists() else None
    for path in sorted(options.runs.glob("*.npy")):
        run = np.load(path)
        for way, make in ways.items():
            made = make(model, run[::2])
            scores[way][path.name] = [score(frame, truth, ink) for frame, truth in zip(made, run[1::2], strict=True)]
    print(json.dumps(scores))


if __name__ == "__main__":
    main()
