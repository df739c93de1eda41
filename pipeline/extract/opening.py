"""An input on disk is a video file, a pattern of numbered images, or a folder of short clips. Here all read alike."""

import math
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import NamedTuple

from adaconv.errors import AdaconvError
from adaconv.pipeline.extract.rules import MiningRules
from adaconv.video.pixels.images import image_size
from adaconv.video.reading.image_video import clips_of, names_images, open_images
from adaconv.video.reading.opening import Video, extent, open_video


class Extent(NamedTuple):
    """Roughly, from headers alone. Each is 0 if they do not say."""

    frames: int = 0
    pixels: int = 0  # of all its frames


def open_input(path: Path, rules: MiningRules) -> AbstractContextManager[Video]:
    if names_images(path):
        return nullcontext(open_images(path, as_format_3=rules.reads_images_as_format_3))
    return open_video(path, as_format_2=rules.reads_as_format_2)


def files_of(path: Path) -> list[Path]:
    return [file for clip in clips_of(path) for file in clip] if names_images(path) else [path]


def place_of(path: Path) -> Path:
    """The file or folder that has to be readable."""
    return path.parent if names_images(path) and not path.exists() else path


def extent_of(path: Path) -> Extent:
    if not names_images(path):
        width, height, frames = extent(path)
        return Extent(frames, frames * width * height)
    files = files_of(path)
    with suppress(OSError, AdaconvError):
        return Extent(len(files), len(files) * math.prod(image_size(files[0])))
    return Extent(len(files))
