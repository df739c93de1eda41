"""What every test set is read into, and the choice of what to take from it."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Literal

import numpy as np

from adaconv.dataset.manifest import Split, VideoRecord
from adaconv.errors import require

HALF = Fraction(1, 2)
Window = Literal["gaussian", "across colours", "box"]  # of SSIM: Wang et al.'s, RIFE's, and scikit-image's default


@dataclass(frozen=True)
class Case:
    """One triplet of a test set: two uint8 RGB frames to interpolate, and a true one between them."""

    sequence: str
    origin: str  # tells sequences of the same name apart
    first: np.ndarray
    middle: np.ndarray
    last: np.ndarray
    name: str  # like a relative path; a finished frame is found by it
    file_name: str = ""  # of the true frame, in a folder of that name
    video: VideoRecord | None = None  # that it was cut from, if that is known
    columns: dict[str, float | int] = field(default_factory=dict)  # of a dataset's sample
    footage: str = ""  # tells its video from others, where a sequence is not one video
    id: str = ""  # of a sample of a dataset, or of its export
    t: Fraction = HALF  # of the true frame
    is_decoded: bool = False  # from a video, which another program may turn into other pixels and number otherwise
    published_window: Window = "across colours"


NameCheck = Callable[[str, str, Path | None], object]  # it is given a triplet's `name`, `file_name` and true file


@dataclass(frozen=True)
class Choice:
    """What to take from a test set. A gap is two frames to interpolate, with all the true ones between them."""

    limit: int | None = None  # gaps
    factor: int | None = None  # steps across a gap; None for the set's usual number
    split: Split | None = None
    where: str | None = None
    takes_flawed: bool = False  # repeats and cuts
    check: NameCheck = lambda *_: None
    left_out: Counter[str] = field(default_factory=Counter)  # triplets, by reason

    def central(self, frames: int, place: object) -> range:
        """Of a clip of so many frames, those of the gap that is scored."""
        factor = self.factor or 2
        require(
            factor < frames, f"--factor {factor} needs {factor + 1} frames in a row, and {place} has clips of {frames}"
        )
        start = (frames - 1 - factor) // 2
        return range(start, start + factor + 1)


def evenly(count: int, limit: int | None) -> list[int]:
    """At most `limit` of the numbers under `count`, evenly spread."""
    if not limit or limit >= count:
        return list(range(count))
    return [int((i + 0.5) * count / limit) for i in range(limit)]


def names_in_clip(clip: str, true_files: list[str]) -> list[tuple[str, str]]:
    """The `name` and `file_name` of each true frame in a clip's folder. One that is alone goes by the folder."""
    if len(true_files) == 1:
        return [(clip, true_files[0])]
    return [(f"{clip}/{Path(file).stem}", "") for file in true_files]
