"""The paper's claims about blur, brightness, occlusion and its kernels, on scenes whose truth is known."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import cv2
import numpy as np

import adaconv
from adaconv.demo import BUNNY, clip
from adaconv.model.evaluation import baselines
from adaconv.model.evaluation.kernel_figure import PixelKernel, kernels_at
from adaconv.model.evaluation.metrics import psnr_of
from adaconv.model.evaluation.testsets import find_triplets
from adaconv.model.ops.frames import Pair
from adaconv.model.rules.light import changed_light
from adaconv.system import keep_freed_memory
from benchmarks.harness import seconds, videos_in
from benchmarks.scenes import LIGHTS, Scene, scenes_from

SCENES, POINTS = 12, 20  # points in each scene, of each sort
CONDITIONS = ("plain", "defocus", "motion blur", "occlusion")
MARGIN = 16  # pixels at the frames' borders that are not scored
ALIGNED = 22.5  # degrees; a quarter of random directions are within it


def methods(model: adaconv.Interpolator) -> dict[str, Callable]:
    return {
        "minterpolate": baselines.minterpolate,
        "DeepFlow": baselines.deepflow,
        "flow warp": partial(baselines.flow_warp, quality="balanced"),
        "ours": model,
    }


def inside(mask: np.ndarray) -> np.ndarray:
    return np.pad(mask[MARGIN:-MARGIN, MARGIN:-MARGIN], MARGIN)


def psnr(method: Callable, scene: Scene, condition: str, *, steady: bool = False) -> float:
    first, middle, last = scene.triplet(condition, steady=steady)
    squares = np.square(method(first, last).astype(np.float32) - middle).mean(2)
    scored = scene.hidden_in(0) | scene.hidden_in(1) if condition == "occlusion" else np.ones(squares.shape, bool)
    return psnr_of(squares[inside(scored)].mean())


def cost_of_light(method: Callable, scenes: list[Scene], light: str) -> float:
    """In dB, against the same scenes with the middle frame's light in all three frames."""
    return np.mean([psnr(method, scene, light, steady=True) - psnr(method, scene, light) for scene in scenes])


def time_of_looking_for_light(model: adaconv.Interpolator, video: Path) -> float:
    """As a share of the time that the model takes for a frame in steady light."""
    looking = making = 0.0
    for triplet in find_triplets(video, SCENES):
        first, last = (cv2.resize(frame, (1280, 720)) / np.float32(255) for frame in (triplet.first, triplet.last))
        looking += seconds(partial(changed_light, Pair.of(first, last)))
        making += seconds(partial(model, first, last))
    return looking / making


def kernels_in(model: adaconv.Interpolator, scene: Scene, mask: np.ndarray) -> list[PixelKernel]:
    places = np.random.default_rng(0).permutation(np.argwhere(inside(mask)))[:POINTS]
    first, _, last = scene.triplet("plain")
    return kernels_at(model, first, last, [(x, y) for y, x in places.tolist()])


def shares_of_the_frame_that_shows(model: adaconv.Interpolator, scene: Scene) -> list[float]:
    """For pixels that one frame hides."""
    covered, uncovered = kernels_in(model, scene, scene.hidden_in(1)), kernels_in(model, scene, scene.hidden_in(0))
    return [kernel.shares[0] for kernel in covered] + [kernel.shares[1] for kernel in uncovered]


def straight_edges(scene: Scene) -> tuple[np.ndarray, np.ndarray]:
    """Where the middle frame has a strong, straight edge away from the oval's outline, and each pixel's direction."""
    grey = scene.frame(0.5).mean(2)
    dx, dy = cv2.Sobel(grey, -1, 1, 0), cv2.Sobel(grey, -1, 0, 1)
    xx, xy, yy = (cv2.GaussianBlur(product, (0, 0), 3) for product in (dx * dx, dx * dy, dy * dy))
    strength, straightness = xx + yy, np.hypot(xx - yy, 2 * xy) / (xx + yy + 1e-6)
    outline = cv2.morphologyEx(scene.oval(0.5), cv2.MORPH_GRADIENT, np.ones((49, 49), np.uint8)) > 0
    edges = (straightness > 0.8) & (strength > np.median(strength)) & ~outline
    return edges, np.degrees(np.arctan2(2 * xy, xx - yy)) / 2 + 90


def angle(kernel: PixelKernel, directions: np.ndarray) -> float:
    """In degrees, between the edge at its pixel and the long axis of its heavier sub-kernel."""
    moments = cv2.moments(kernel.weights[np.argmax(kernel.shares)].astype(np.float64))
    axis = np.degrees(np.arctan2(2 * moments["mu11"], moments["mu20"] - moments["mu02"])) / 2
    return abs((axis - directions[kernel.y, kernel.x] + 90) % 180 - 90)


def angles_to_edges(model: adaconv.Interpolator, scene: Scene) -> list[float]:
    edges, directions = straight_edges(scene)
    return [angle(kernel, directions) for kernel in kernels_in(model, scene, edges)]


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("source", type=Path, nargs="?", default=clip(BUNNY), help="a video, or a folder's first")
    arguments.add_argument("--model", default="compact")
    options = arguments.parse_args()
    keep_freed_memory()
    video = videos_in(options.source)[0] if options.source.is_dir() else options.source
    scenes = scenes_from(video, SCENES)
    model = adaconv.Interpolator(options.model, adaconv.InferenceOptions(precision="float32"))
    for condition in CONDITIONS:
        scores = {
            name: np.mean([psnr(method, scene, condition) for scene in scenes])
            for name, method in methods(model).items()
        }
        print(f"{condition}: " + ", ".join(f"{name} {value:.2f} dB" for name, value in scores.items()), flush=True)
    shipped = adaconv.Interpolator(None, model.options)
    compared = methods(model) | {"shipped": shipped}
    for light in LIGHTS:
        costs = [f"{name} {cost_of_light(method, scenes, light):.2f} dB" for name, method in compared.items()]
        print(f"{light} costs: " + ", ".join(costs), flush=True)
    print(f"Looking for a change of light takes {time_of_looking_for_light(shipped, video):.1%} of a shipped frame")

    shares = np.concatenate([shares_of_the_frame_that_shows(model, scene) for scene in scenes])
    print(
        f"{len(shares)} occluded pixels: the frame that shows them gives {shares.mean():.0%} in the mean, "
        f"the larger part for {np.mean(shares > 0.5):.0%} of them, and over 90% for {np.mean(shares > 0.9):.0%}"
    )
    angles = np.concatenate([angles_to_edges(model, scene) for scene in scenes])
    print(f"{len(angles)} pixels on edges: {np.mean(angles < ALIGNED):.0%} of kernels lie within {ALIGNED} degrees")


if __name__ == "__main__":
    main()
