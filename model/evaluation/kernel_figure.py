"""The paper's kernel figures: what the network looks at to make a pixel."""

from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from adaconv.errors import require
from adaconv.files import atomic_write, check_target
from adaconv.model.family import InferenceConfig, Points, family_of
from adaconv.model.inference.interpolator import Interpolator
from adaconv.model.ops.frames import Pair
from adaconv.model.ops.tensors import to_tensor
from adaconv.model.rules.light import changed_light
from adaconv.video.pixels.images import read_rgb

VISIBLE_LOBE = 0.01  # share of the heaviest tap; a negative one that is larger is drawn in green
WEIGHT_COLOURS = colormaps["magma"].with_extremes(under="seagreen")
ZOOM = 5  # pixels from the centre to the edge of a magnified sub-kernel
VIEW = 48  # pixels from the centre to the edge of a frame's picture
WIDTH_INCHES, ROW_INCHES = 13, 2.45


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
    network, quality = interpolator.network, interpolator.options.quality
    assert quality != "draft"  # which has no network
    pair = Pair.of(first / np.float32(255), last / np.float32(255))
    light = changed_light(pair)
    frames = to_tensor(*(light.evened(*pair.pixels) if light else pair.pixels)).to(interpolator.device)
    config = InferenceConfig(quality=quality)
    found = family_of(network.architecture).kernels(network, frames, points, config)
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
    figure = Figure(figsize=(WIDTH_INCHES, ROW_INCHES * len(kernels)), layout="constrained")
    for row, kernel in zip(figure.subplots(len(kernels), 6, squeeze=False), kernels, strict=True):
        row[0].set_ylabel(f"pixel {kernel.x}, {kernel.y}")
        for index, frame in enumerate(frames):
            frame_axes, kernel_axes, magnified_axes = row[index::2]
            _draw_frame(frame_axes, frame, kernel, index)
            _draw_sub_kernel(kernel_axes, kernel, index, f"Sub-kernel {index + 1}")
            _draw_magnified(magnified_axes, kernel, index)
    with atomic_write(Path(out)) as temporary:
        figure.savefig(temporary, dpi=100)
    return kernels


def _draw_frame(axes: Axes, frame: np.ndarray, kernel: PixelKernel, index: int) -> None:
    """The frame around the pixel, with a white mark on the pixel and a red one on this frame's centroid."""
    dx, dy = kernel.centroids[index]
    view = max(VIEW, kernel.weights.shape[1] / 2)
    axes.imshow(frame)
    axes.plot(kernel.x, kernel.y, "w+", kernel.x + dx, kernel.y + dy, "rx", markersize=9, markeredgewidth=2)
    axes.set(xlim=(kernel.x - view, kernel.x + view), ylim=(kernel.y + view, kernel.y - view))
    axes.set(title=f"Frame {index + 1}: share {kernel.shares[index]:.0%}", xticks=[], yticks=[])


def _draw_sub_kernel(axes: Axes, kernel: PixelKernel, index: int, title: str) -> None:
    edge = kernel.weights.shape[1] / 2
    heaviest = kernel.weights.max()
    extent = (-edge, edge, edge, -edge)
    axes.imshow(kernel.weights[index], WEIGHT_COLOURS, vmin=-VISIBLE_LOBE * heaviest, vmax=heaviest, extent=extent)
    axes.set(title=title, facecolor="black")


def _draw_magnified(axes: Axes, kernel: PixelKernel, index: int) -> None:
    dx, dy = kernel.centroids[index]
    _draw_sub_kernel(axes, kernel, index, f"Centroid {dx:+.1f}, {dy:+.1f}")
    axes.plot(dx, dy, "cx")
    axes.set(xlim=(dx - ZOOM, dx + ZOOM), ylim=(dy + ZOOM, dy - ZOOM))
