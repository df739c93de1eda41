"""The paper's kernel figures: what the network looks at to make a pixel."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from os import PathLike
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from torch.nn import functional as F

from adaconv.errors import require
from adaconv.files import refuse_input, replacing
from adaconv.model.aligned import AlignedNetwork
from adaconv.model.aligned_frames import PASSES, AlignedPair
from adaconv.model.aligned_kernels import STREAK
from adaconv.model.interpolator import Interpolator
from adaconv.model.stills import read_rgb
from adaconv.model.tensors import to_tensor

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


@torch.no_grad()
def kernels_at(
    interpolator: Interpolator, first: np.ndarray, last: np.ndarray, points: Sequence[tuple[int, int]]
) -> list[PixelKernel]:
    network, device = interpolator.network, interpolator.device
    frames = to_tensor(first, last, device) / 255
    if isinstance(network, AlignedNetwork):
        found = AlignedPair(frames, PASSES[interpolator.options.quality][0]).kernels(network, 0.5)
        parts = (found.offsets, found.shares, torch.cat(found.stencil(), 1), found.sweep)
        return [PixelKernel(x, y, _spread(*(part[0].cpu().numpy() for part in parts), x=x, y=y)) for x, y in points]
    require(network.architecture.synthesis == "kernel", "this model predicts colours directly and has no kernels")
    side = network.architecture.receptive_field
    padded = F.pad(frames, 4 * [side // 2])[:, None]
    return [
        PixelKernel(x, y, network(*padded[..., y : y + side, x : x + side])[0, 0, 0].cpu().numpy()) for x, y in points
    ]


def _spread(
    offsets: np.ndarray, shares: np.ndarray, stencil: np.ndarray, sweep: np.ndarray, *, x: int, y: int
) -> np.ndarray:
    """An aligned kernel on the pixel grid, each sample's weight shared among the four pixels around it."""
    taps = [((tap % 3 - 1, tap // 3 - 1), stencil[tap, y, x]) for tap in range(9)]
    taps += [(np.rint(share * sweep[:, y // 2, x // 2]), stencil[9, y, x] / len(STREAK)) for share in STREAK]
    samples = []
    for (step, weight), frame, guess in product(taps, range(2), range(2)):
        u, v = np.add((x, y), step).astype(int).clip(0, np.subtract(stencil.shape[:0:-1], 1))
        dx, dy = offsets[frame, guess, :, v, u] + (u - x, v - y)
        samples.append((frame, dx, dy, weight * shares[frame, guess, v, u]))
    radius = max(20, *(math.ceil(max(abs(dx), abs(dy))) + 1 for _, dx, dy, _ in samples))
    grid, weights = np.arange(-radius, radius + 1), np.zeros((2, 2 * radius + 1, 2 * radius + 1))
    for frame, dx, dy, weight in samples:
        weights[frame] += weight * np.outer((1 - abs(grid - dy)).clip(0), (1 - abs(grid - dx)).clip(0))
    return weights


def plot_kernels(
    first: str | PathLike[str],
    last: str | PathLike[str],
    points: Sequence[tuple[int, int]],
    out: str | PathLike[str],
    *,
    interpolator: Interpolator | None = None,
) -> list[PixelKernel]:
    """Draw a row for each (x, y): both frames with the centroids, both sub-kernels, and both magnified."""
    refuse_input(Path(out), Path(first), Path(last))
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
    with replacing(Path(out)) as temporary:
        figure.savefig(temporary, dpi=100)
    return kernels
