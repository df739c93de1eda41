"""Reading and writing one HDF5 shard."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from adaconv.dataset.manifest import FORMAT_VERSION, check_version
from adaconv.dataset.shape import SampleShape
from adaconv.errors import AdaconvError, require
from adaconv.files import atomic_write

# Every column that has one number for each sample. There are also `patches`, `times` and `video`.
COLUMNS = np.dtype(
    [
        ("frame", "<i4"),
        ("x", "<i4"),
        ("y", "<i4"),
        ("flow", "<f4"),
        ("entropy", "<f4"),
        ("histogram_distance", "<f4"),
        ("flow_x", "<f4"),
        ("flow_y", "<f4"),
        ("flow_peak", "<f4"),
        ("fast_share", "<f4"),
        ("time", "<f4"),
        ("off_line", "<f4"),
        ("gap", "<i4"),
        ("spread", "<f4"),
        ("sharpness", "<f4"),
        ("local_motion", "<f4"),
        ("blockiness", "<f4"),
    ]
)
_MEASURES_OF_FORMAT_4 = ("spread", "sharpness", "local_motion", "blockiness")
# The first format that has each column, where that is not 1; and what the column reads as in older ones.
FIRST_FORMAT = {"time": 2, "off_line": 2, "gap": 2, "times": 4} | dict.fromkeys(_MEASURES_OF_FORMAT_4, 4)
STAND_INS = {"time": 0.5, "off_line": 0.0, "gap": 1} | dict.fromkeys(_MEASURES_OF_FORMAT_4, np.nan)
FAST_FLOW = 20.0  # pixels; `fast_share` counts the pixels that move at least this far
REPAIR = "run the same `adaconv dataset` command again to repair it"
CHANGED = "has been changed or removed since it was opened, as when its dataset is extended; open the dataset again"


def has_column(name: str, format_version: int) -> bool:
    return format_version >= FIRST_FORMAT.get(name, 1)


def columns_of(format_version: int) -> list[str]:
    return [name for name in COLUMNS.names or () if has_column(name, format_version)]


def with_all_columns(
    columns: Any, names: Iterable[str], dtype: np.dtype, stand_ins: dict[str, float] = STAND_INS
) -> np.ndarray:
    """Rows of `dtype`, from anything that gives columns by name and has those in `names`."""
    rows = np.empty(len(columns["frame"]), dtype)
    missing = stand_ins.keys() - set(names)
    for name in dtype.names or ():
        rows[name] = stand_ins[name] if name in missing else columns[name][:]
    return rows


@contextmanager
def create_hdf5(path: Path) -> Iterator[h5py.File]:
    """Atomically, and through a Python file, so that a full disk is an OSError with its errno, not an HDF5 message."""
    try:
        with atomic_write(path) as temporary, temporary.open("w+b") as raw, h5py.File(raw, "w") as file:
            yield file
    except SystemError as error:  # h5py goes on using the file after it has failed, which Python 3.14 reports so
        if not isinstance(error.__cause__, OSError):
            raise
        raise OSError(*error.__cause__.args) from None  # a new one, since Dask cannot send a loop of causes


def write_shard(
    path: Path,
    videos: list[str],
    rows: np.ndarray,
    patches: Iterable[np.ndarray],
    shape: SampleShape,
    format_version: int,
) -> None:
    """Write a shard, with the columns of its format. The same content gives the same bytes."""
    with create_hdf5(path) as file:
        file.attrs["format_version"] = format_version
        file.create_dataset("video", data=videos, dtype=h5py.string_dtype(), track_times=False)
        for name in [*(COLUMNS.names or ()), "times"]:
            if has_column(name, format_version):
                file.create_dataset(name, data=rows[name], track_times=False)
        # Contiguous and uncompressed, so that readers can map it into memory.
        stored = file.create_dataset("patches", (len(rows), *shape.array), np.uint8, track_times=False)
        for row, sample in zip(range(len(rows)), patches, strict=True):
            stored[row] = sample


@contextmanager
def open_shard(path: Path) -> Iterator[h5py.File]:
    try:
        with h5py.File(path, "r", locking=False) as file:
            check_version(int(file.attrs.get("format_version", 1)), FORMAT_VERSION, path)
            yield file
    except FileNotFoundError:
        raise AdaconvError(f"{path} is missing; {REPAIR}") from None
    except (OSError, KeyError) as error:
        raise AdaconvError(f"{path} is damaged or is not a shard ({error}); {REPAIR}") from None


def times_in(file: h5py.File, rows: np.ndarray) -> np.ndarray:
    """(samples, frames): where each frame lies, from 0 at the first to 1 at the last."""
    if "times" in file:
        return file["times"][:]
    return np.stack([np.zeros_like(rows["time"]), rows["time"], np.ones_like(rows["time"])], axis=1)


@dataclass(frozen=True)
class PatchArray:
    """Where a shard's pixels lie in its file. It holds no open file, so any process can use it.

    A build may put another shard under the same name at any time. That one has other entropies, so each opening of
    the file compares them.
    """

    path: Path
    offset: int
    shape: tuple[int, ...]
    entropy_offset: int
    entropies: bytes

    @classmethod
    def of(cls, file: h5py.File, path: Path) -> "PatchArray":
        patches, entropy = file["patches"], file["entropy"]
        offset, entropy_offset = patches.id.get_offset(), entropy.id.get_offset()
        if offset is None or entropy_offset is None:
            raise AdaconvError(f"{path} was rewritten with chunks or compression; {REPAIR}")
        return cls(path.absolute(), offset, patches.shape, entropy_offset, entropy[:].tobytes())

    @property
    def sample_shape(self) -> SampleShape:
        return SampleShape(*self.shape[1:4])

    @contextmanager
    def opened(self) -> Iterator[BinaryIO]:
        """Raises `AdaconvError` unless it is still the same shard."""
        try:
            file = self.path.open("rb")
        except FileNotFoundError:
            raise AdaconvError(f"{self.path} {CHANGED}") from None
        with file:
            file.seek(self.entropy_offset)
            require(file.read(len(self.entropies)) == self.entropies, f"{self.path} {CHANGED}")
            yield file

    def read(self, row: int) -> np.ndarray:
        """One (frames, height, width, 3) sample."""
        size = math.prod(self.shape[1:])
        with self.opened() as file:
            file.seek(self.offset + row * size)
            pixels = np.fromfile(file, np.uint8, size)
        require(len(pixels) == size, f"{self.path} is truncated; {REPAIR}")
        return pixels.reshape(self.shape[1:])
