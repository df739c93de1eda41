"""The paper's kernel figures: what the network looks at to make a pixel."""

from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from adaconv.errors import require
from adaconv.files import atomic_write, check_target
from adaconv.model.inference.interpolator import Interpolator
from adaconv.model.motion.frames import to_tensor
from adaconv.model.networks.kind import Effort, Points, kind_of
from adaconv.video.pixels.images import read_rgb

ZOOM = 5  # radius of the magnified view, in pixels
VIEW = 48  # radius of the view of each frame


@dataclass(frozen=True)
class PixelKernel:
    x: int
    y: int
    weights: np.ndarray  # (2, size, size), centred on the pixel: one sub-kernel for each frame

    @property
    def shares(self) -> list[float]:
        """How much of the colour each frame gives. A share near 0 means the pixel is hidden there."""
        return self.weights.sum((1, 2)).tolist()

    @property
    def centroids(self) -> list[tuple[float, float]]:
        """Each sub-kernel's centre of mass, as x and y from the pixel."""
        offsets = np.arange(self.weights.shape[1]) - self.weights.shape[1] // 2
        masses = [sub / max(sub.sum(), 1e-30) for sub in self.weights]
        return [(float(mass.sum(0) @ offsets), float(mass.sum(1) @ offsets)) for mass in masses]


def kernels_at(interpolator: Interpolator, first: np.ndarray, last: np.ndarray, points: Points) -> list[PixelKernel]:
    network, frames = interpolator.network, to_tensor(first, last, interpolator.device) / 255
    found = kind_of(network.architecture).kernels(network, frames, points, Effort(quality=interpolator.options.quality))
    return [PixelKernel(x, y, weights) for (x, y), weights in zip(points, found, strict=True)]


def plot_kernels(
    first: str | PathLike[str],
    last: str | PathLike[str],
    points: Sequence[tuple[int, int]],
    out: str | PathLike[str],
    *,
    interpolator: Interpolator | None = None,
) -> list[PixelKernel]:
    """Draw the kernels that make some pixels of the frame between two image files, and return them.

    `out` gets a row for each (x, y) in `points`: both frames with the centroids, both sub-kernels, and both
    magnified. Raises `AdaconvError` for images that cannot be read or differ in size, or a point outside them.
    """
    check_target(Path(out), Path(first), Path(last))
    frames = [read_rgb(Path(first)), read_rgb(Path(last))]
    height, width = frames[0].shape[:2]
    require(frames[0].shape == frames[1].shape, "the frames have different sizes; resize one")
    for x, y in points:
        require(0 <= x < width and 0 <= y < height, f"--at {x},{y} is outside the {width}x{height} frames")
    kernels = kernels_at(interpolator or Interpolator(), frames[0], frames[1], points)
    figure = Figure(figsize=(13, 2.45 * len(kernels)), layout="constrained")
    for row, kernel in zip(figure.subplots(len(kernels), 6, squeeze=False), kernels, strict=True):
        edge = kernel.weights.shape[1] / 2
        row[0].set_ylabel(f"pixel {kernel.x}, {kernel.y}")
        for i, (dx, dy) in enumerate(kernel.centroids):
            view = max(VIEW, edge)
            row[i].imshow(frames[i])
            row[i].plot(kernel.x, kernel.y, "w+", kernel.x + dx, kernel.y + dy, "rx", markersize=9, markeredgewidth=2)
            row[i].set(xlim=(kernel.x - view, kernel.x + view), ylim=(kernel.y + view, kernel.y - view))
            row[i].set(title=f"Frame {i + 1}: share {kernel.shares[i]:.0%}", xticks=[], yticks=[])
            for axes, title in ((row[2 + i], f"Sub-kernel {i + 1}"), (row[4 + i], f"Centroid {dx:+.1f}, {dy:+.1f}")):
                axes.imshow(
                    kernel.weights[i], "magma", vmin=0, vmax=kernel.weights.max(), extent=(-edge, edge, edge, -edge)
                )
                axes.set(title=title, facecolor="black")
            row[4 + i].plot(dx, dy, "cx")
            row[4 + i].set(xlim=(dx - ZOOM, dx + ZOOM), ylim=(dy + ZOOM, dy - ZOOM))
    with atomic_write(Path(out)) as temporary:
        figure.savefig(temporary, dpi=100)
    return kernels
