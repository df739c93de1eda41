"""The builder's own files in a dataset's `.work` folder: what lets a build resume and grow.

Scores are kept for every candidate. Pixels are kept only for those likely to be chosen, and are no
more than a cache: whatever is missing at the end is decoded again.
"""

import json
import math
import shutil
import zlib
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np

from adaconv.dataset.manifest import FORMAT_VERSION, WORK
from adaconv.dataset.shards import COLUMNS, in_format, with_all_columns
from adaconv.files import atomic_write

CANDIDATE = np.dtype([("token", "<u8"), *COLUMNS.descr])
VIEW = np.dtype([("hash", "<u8", 8), ("triplets", "<i4")])  # one row of a fingerprint
CHECKSUM_BYTES = 4  # a CRC-32 ends each file of cached pixels


@dataclass(frozen=True, kw_only=True)
class MiningResult:
    """The verdict on one video's content, and how its triplets and patches fared."""

    id: str
    rejection: str = ""
    detail: str = ""
    frames: int = 0
    lines: int = 0
    triplets: int = 0  # that passed the filter
    candidates: int = 0
    dropped_triplets: dict[str, int] = field(default_factory=dict)
    dropped_patches: dict[str, int] = field(default_factory=dict)
    views: np.ndarray = field(default_factory=lambda: np.empty(0, VIEW))  # its fingerprint


@dataclass(frozen=True)
class CacheQuota:
    """Which of a video's candidates may keep their pixels in the cache."""

    floor: float = -np.inf  # a draw key under this has already lost
    count: int = 0
    share: float = 0.0  # of the video's own candidates, on top of `count`
    most: float = np.inf  # whatever the other two say: what the disk has room for


@dataclass(frozen=True)
class Workspace:
    dataset: Path
    format_version: int = FORMAT_VERSION  # of the dataset; it decides the rules of mining too
    filters: str = ""  # the `cache_key` of the filters that the scores are made with

    @property
    def folder(self) -> Path:
        return self.dataset / WORK

    def _scores(self, video_id: str) -> Path:
        return self.folder / "scores" / f"{video_id}.npz"

    def save(self, mined: MiningResult, rows: np.ndarray, previews: dict[str, bytes]) -> None:
        """Record a finished video. A preview is named by a drop reason, or by its row number."""
        arrays = {f"preview {name}": np.frombuffer(jpeg, np.uint8) for name, jpeg in previews.items()}
        fields = asdict(mined)
        arrays["views"] = fields.pop("views")
        arrays["rows"] = in_format(rows, self.format_version)
        if self.filters:
            arrays["filters"] = np.array(self.filters)
        with atomic_write(self._scores(mined.id)) as temporary:
            np.savez(temporary, allow_pickle=False, mined=json.dumps(fields), **arrays)

    def load(self, video_id: str) -> tuple[MiningResult, np.ndarray] | None:
        """A finished video's verdict and candidates; None if it has to be mined."""
        try:
            with np.load(self._scores(video_id)) as file:
                filters = file["filters"].item() if "filters" in file else ""
                if filters != self.filters:
                    return None
                views = file["views"] if self.format_version >= 2 else np.empty(0, VIEW)
                rows = file["rows"]
                mined = MiningResult(**json.loads(file["mined"].item()), views=views)
                return mined, with_all_columns(rows, rows.dtype.names, CANDIDATE)
        except Exception:  # missing or damaged in any way: mining again is the remedy for all
            return None

    def previews(self, video_id: str) -> dict[str, bytes]:
        with np.load(self._scores(video_id)) as file:
            names = [name for name in file.files if name.startswith("preview ")]
            return {name.removeprefix("preview "): file[name].tobytes() for name in names}

    def _pixels(self, video_id: str, token: int) -> Path:
        return self.folder / "pixels" / video_id / f"{token:016x}"

    def keep_pixels(self, video_id: str, token: int, patches: np.ndarray) -> None:
        with atomic_write(self._pixels(video_id, token), durable=False) as temporary, temporary.open("wb") as file:
            file.write(patches.data)
            file.write(_checksum(patches.data))

    def read_pixels(self, video_id: str, token: int, size: int) -> np.ndarray | None:
        """The cached patches, or None if they are gone. Any that a power cut has spoilt are deleted, and so gone."""
        try:
            data = memoryview(self._pixels(video_id, token).read_bytes())
        except FileNotFoundError:
            return None
        pixels, checksum = data[:-CHECKSUM_BYTES], data[-CHECKSUM_BYTES:]
        shape = (3, size, size, 3)
        if len(pixels) != math.prod(shape) or _checksum(pixels) != checksum:
            self.drop_pixels(video_id, token)
            return None
        return np.frombuffer(pixels, np.uint8).reshape(shape)

    def drop_pixels(self, video_id: str, token: int) -> None:
        self._pixels(video_id, token).unlink(missing_ok=True)

    def cached_tokens(self, video_id: str) -> set[int]:
        return {int(path.name, 16) for path in (self.folder / "pixels" / video_id).glob("[0-9a-f]*")}

    def cached_bytes(self) -> int:
        total = 0
        for path in (self.folder / "pixels").glob("*/*"):
            with suppress(FileNotFoundError):  # a decoder may have just dropped it
                total += path.stat().st_size
        return total

    def clear_pixels(self, video_id: str = "") -> None:
        """Empty the cache of one video, or of all."""
        shutil.rmtree(self.folder / "pixels" / video_id, ignore_errors=True)


def _checksum(pixels: memoryview) -> bytes:
    return zlib.crc32(pixels).to_bytes(CHECKSUM_BYTES)
