"""Draw the pictures of experiments.md from the Big Buck Bunny clip: `python -m docs.make_experiments [RUNS]`.

RUNS is the folder that `benchmarks.ablations --keep` filled. Without it, the ablations' picture is left as it is.
"""

import sys
from pathlib import Path

import cv2
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import adaconv
from adaconv.demo import BUNNY, clip
from adaconv.model.evaluation.testsets import find_triplets
from benchmarks import ablations, claims
from benchmarks.harness import scratch
from benchmarks.scenes import Scene, scenes_from

DOCS = Path(__file__).parent
DETAIL = np.s_[45:195, 60:260]
RABBIT = np.s_[150:390, 250:570]


def draw(rows: dict[str, dict[str, np.ndarray]], name: str) -> None:
    """Each row's first picture is the truth."""
    columns = len(next(iter(rows.values())))
    figure = Figure(figsize=(2.6 * columns, 2.25 * len(rows)), layout="constrained")
    for panels, (label, row) in zip(figure.subplots(len(rows), columns, squeeze=False), rows.items(), strict=True):
        truth = next(iter(row.values()))
        panels[0].set_ylabel(label)
        for panel, (title, picture) in zip(panels, row.items(), strict=True):
            psnr = cv2.PSNR(np.ascontiguousarray(picture), np.ascontiguousarray(truth))
            panel.imshow(picture)
            panel.set(title=title if picture is truth else f"{title}, {psnr:.1f} dB", xticks=[], yticks=[])
    figure.savefig(DOCS / name, dpi=100, pil_kwargs={"quality": 88})


def conditions(model: adaconv.Interpolator, scene: Scene) -> None:
    rows = {}
    for condition in ("defocus", "motion blur", "brighter", "occlusion"):
        first, middle, last = scene.triplet(condition)
        made = {name: method(first, last)[DETAIL] for name, method in claims.methods(model).items()}
        rows[condition] = {"truth": middle[DETAIL], **made}
    draw(rows, "claims.webp")


def kernels(model: adaconv.Interpolator, scene: Scene) -> None:
    """Of each sort of pixel, the one in the middle of those that the benchmark looks at: typical, not the best."""
    edges, directions = claims.straight_edges(scene)
    covered = sorted(claims.kernels_in(model, scene, scene.hidden_in(1)), key=lambda kernel: kernel.shares[0])
    on_edge = sorted(claims.kernels_in(model, scene, edges), key=lambda kernel: claims.angle(kernel, directions))
    points = [(found[len(found) // 2].x, found[len(found) // 2].y) for found in (covered, on_edge)]
    with scratch() as folder:
        files = [folder / "first.png", folder / "last.png"]
        for file, frame in zip(files, scene.triplet("plain")[::2], strict=True):
            Image.fromarray(frame).save(file)
        adaconv.plot_kernels(*files, points, folder / "kernels.png", interpolator=model)
        Image.open(folder / "kernels.png").save(DOCS / "kernels.webp", quality=88)


def ablated(runs: Path) -> None:
    whole = next(find_triplets(clip(BUNNY), 3))
    around = tuple(slice(part.start - 40, part.stop + 40) for part in RABBIT)
    row = {"truth": whole.middle[around]}
    for name in ablations.VARIANTS:
        model = ablations.load(runs / f"{name}-0")
        row[name.replace("-", " ")] = ablations.interpolate(model, whole.first[around], whole.last[around])
    draw({"": {title: picture[40:-40, 40:-40] for title, picture in row.items()}}, "ablations.webp")


if __name__ == "__main__":
    compact, example = adaconv.Interpolator("compact"), scenes_from(clip(BUNNY), claims.SCENES)[2]
    conditions(compact, example)
    kernels(compact, example)
    if sys.argv[1:]:
        ablated(Path(sys.argv[1]))
