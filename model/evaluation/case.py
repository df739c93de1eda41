"""What every test set is read into."""

from dataclasses import dataclass, field

import numpy as np

from adaconv.dataset.manifest import VideoRecord


@dataclass(frozen=True)
class Case:
    """One triplet of a test set: two uint8 RGB frames to interpolate, and the true one between them."""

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


def evenly(count: int, limit: int | None) -> list[int]:
    """At most `limit` of the numbers under `count`, evenly spread."""
    if not limit or limit >= count:
        return list(range(count))
    return [int((i + 0.5) * count / limit) for i in range(limit)]
