"""Telling numbered frames from a folder of photos."""

import math
import re
import statistics
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path

import cv2
import numpy as np

from adaconv.errors import AdaconvError
from adaconv.video.judging.continuity import Step, measure_step
from adaconv.video.pixels.images import read_rgb

PAIRS = 5  # of neighbours that are compared, at most
THUMBNAIL = (160, 90)


def are_frames(files: list[Path]) -> bool:
    """Whether numbered images, in order, are named alike and mostly follow on from one another."""
    if len(files) < 2 or len({re.sub(r"\d+", "0", file.name) for file in files}) > 1:
        return False
    steps = _some_steps(list(pairwise(files)))
    return sum(step is not None and not step.unrelated for step in steps) > len(steps) / 2


def typical_change(series: Iterable[list[Path]]) -> float:
    """From one image of a series to the next, in grey levels that motion does not explain. It may be infinite."""
    steps = _some_steps([pair for files in series for pair in pairwise(files)])
    return statistics.median(step.residual if step else math.inf for step in steps)


def _some_steps(pairs: list[tuple[Path, Path]]) -> list[Step | None]:
    return [_step(*pairs[at]) for at in sorted({len(pairs) * turn // PAIRS for turn in range(PAIRS)})]


def _step(first: Path, second: Path) -> Step | None:
    """None unless both can be read, and have one size."""
    try:
        before, after = read_rgb(first), read_rgb(second)
    except (AdaconvError, OSError):
        return None
    return measure_step(_thumbnail(before), _thumbnail(after)) if before.shape == after.shape else None


def _thumbnail(image: np.ndarray) -> np.ndarray:
    return cv2.resize(cv2.cvtColor(image, cv2.COLOR_RGB2GRAY), THUMBNAIL, interpolation=cv2.INTER_AREA)
