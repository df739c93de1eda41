"""The image between two image files."""

from os import PathLike
from pathlib import Path

import numpy as np

from adaconv.files import check_target
from adaconv.model.inference.adapters import between_linear
from adaconv.model.inference.function import Function
from adaconv.model.inference.interpolator import Interpolator, as_interpolator, check_sizes_and_time, explaining_sizes
from adaconv.video.pixels.images import checked_suffix, is_linear, read_image, widen, write_image


def interpolate_images(
    first: str | PathLike[str],
    last: str | PathLike[str],
    out: str | PathLike[str],
    t: float = 0.5,
    *,
    interpolator: Interpolator | Function | None = None,
) -> None:
    """Write the image at time `t` between two image files to `out`, with the channels and depth of the richer.

    Raises `AdaconvError` if an image cannot be read, the sizes differ, or `out` is an input or no image format.
    """
    checked_suffix(Path(out))
    check_target(Path(out), Path(first), Path(last))
    interpolator = as_interpolator(interpolator)
    with explaining_sizes():
        images = [read_image(Path(first)), read_image(Path(last))]
        channels, dtype = max(image.shape[2] for image in images), np.result_type(*images)
        a, b = (widen(image, channels, dtype) for image in images)
        write_image(
            Path(out), _linear_frame(interpolator, a, b, t) if is_linear(a) else interpolator(a, b, t), Path(first)
        )


def _linear_frame(interpolator: Interpolator, first: np.ndarray, last: np.ndarray, t: float) -> np.ndarray:
    check_sizes_and_time(first, last, t)
    if t in (0, 1):
        return last if t else first
    return between_linear(interpolator, first, last)(t)
