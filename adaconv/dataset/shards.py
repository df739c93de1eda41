"""Writing and reading HDF5 shards, and opening the samples of a dataset: all, or those that `--where` picks."""

import hashlib
import math
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from adaconv.dataset.manifest import FORMAT_VERSION, SPLITS, Split, StoredDataset, check_version, open_dataset
from adaconv.dataset.settings import SampleShape
from adaconv.dataset.where import Where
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
COLUMN_DEFAULTS = {"time": 0.5, "off_line": 0.0, "gap": 1} | dict.fromkeys(_MEASURES_OF_FORMAT_4, np.nan)
SAMPLE_ID = re.compile(r"[0-9a-f]{16}-f\d+-\d+-x\d+-y\d+")
SHARD_BYTES = 200 << 20  # about 1,000 samples of 150x150
FAST_FLOW = 20.0  # pixels; `fast_share` counts the pixels that move at least this far
REPAIR = "run the same `adaconv dataset` command again to repair it, or the same `adaconv merge`"
CHANGED = "has been changed or removed since it was opened, as when its dataset is extended; open the dataset again"

NO_SPLIT = {
    "train": "training samples; build it from more videos",
    "val": "validation split; `adaconv inspect` says why",
    "test": "test split; a list's split column makes one",
}


def has_column(name: str, format_version: int) -> bool:
    return format_version >= FIRST_FORMAT.get(name, 1)


def columns_of(format_version: int) -> list[str]:
    return [name for name in COLUMNS.names or () if has_column(name, format_version)]


def with_all_columns(
    columns: Any, names: Iterable[str], dtype: np.dtype, defaults: dict[str, float] = COLUMN_DEFAULTS
) -> np.ndarray:
    """Rows of `dtype`, from anything that gives columns by name and has those in `names`."""
    rows = np.empty(len(columns["frame"]), dtype)
    missing = defaults.keys() - set(names)
    for name in dtype.names or ():
        rows[name] = defaults[name] if name in missing else columns[name][:]
    return rows


@contextmanager
def create_hdf5(path: Path) -> Iterator[h5py.File]:
    """Through a Python file, so that a full disk is an OSError with its errno, and not a message of HDF5's."""
    try:
        with path.open("w+b") as raw, h5py.File(raw, "w") as file:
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
) -> str:
    """Write a shard, with the columns of its format, and return its SHA-256. The same content gives the same bytes."""
    with atomic_write(path) as temporary:
        with create_hdf5(temporary) as file:
            file.attrs["format_version"] = format_version
            file.create_dataset("video", data=videos, dtype=h5py.string_dtype(), track_times=False)
            for name in [*(COLUMNS.names or ()), "times"]:
                if has_column(name, format_version):
                    file.create_dataset(name, data=rows[name], track_times=False)
            # Contiguous and uncompressed, so that readers can map it into memory.
            stored = file.create_dataset("patches", (len(rows), *shape.array), np.uint8, track_times=False)
            stored[-1] = np.zeros(shape.array, np.uint8)  # which gives it its place in the file
            offset = stored.id.get_offset()
        # The pixels do not go through h5py, whose one lock would let only one thread write.
        with temporary.open("r+b") as raw:
            digest = hashlib.sha256(raw.read(offset))
            for _, sample in zip(range(len(rows)), patches, strict=True):
                pixels = np.ascontiguousarray(sample, np.uint8).reshape(shape.array).data
                raw.write(pixels)
                digest.update(pixels)
            digest.update(raw.read())
    return digest.hexdigest()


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


@dataclass(frozen=True)
class ShardView:
    """Some samples of one shard. The arrays have one item for each."""

    name: str
    split: Split | None
    patches: PatchArray
    numbers: np.ndarray  # their rows in the shard
    videos: np.ndarray
    rows: np.ndarray  # of `COLUMNS`
    times: np.ndarray  # (samples, frames)

    @classmethod
    def of(cls, path: Path, name: str = "", split: Split | None = None, where: Where | None = None) -> "ShardView":
        """It reads no pixel."""
        with open_shard(path) as file:
            patches = PatchArray.of(file, path)
            videos, rows = file["video"].asstr()[:], with_all_columns(file, file, COLUMNS)
            times = times_in(file, rows)
        whole = cls(name, split, patches, np.arange(len(rows)), videos, rows, times)
        return whole.only(np.flatnonzero(where.matches(rows, videos))) if where else whole

    def only(self, indices: np.ndarray) -> "ShardView":
        arrays = (self.numbers, self.videos, self.rows, self.times)
        return ShardView(self.name, self.split, self.patches, *(array[indices] for array in arrays))

    def __len__(self) -> int:
        return len(self.numbers)

    def id_of(self, index: int) -> str:
        """Its video, its first and last frame, and its place. So it is the same in every dataset that has it."""
        frame, gap, x, y = (int(self.rows[name][index]) for name in ("frame", "gap", "x", "y"))
        last = frame + (self.times.shape[1] - 1) * gap
        return f"{self.videos[index]}-f{frame}-{last}-x{x}-y{y}"

    def columns(self, index: int, names: Iterable[str]) -> dict[str, float | int]:
        """A float is the shortest number that gives the same float32."""
        row = self.rows[index]
        return {name: float(str(row[name])) if row.dtype[name].kind == "f" else int(row[name]) for name in names}

    def read(self, index: int) -> np.ndarray:
        return self.patches.read(int(self.numbers[index]))


def sample_name(shard_number: int, row: int) -> str:
    """The same in every export and evaluation, whatever --where picks. Shards count from 1, and rows from 0."""
    return f"{shard_number:05d}/{row + 1:04d}"


def parse_where(text: str | None, format_version: int) -> Where | None:
    if not (text and text.strip()):
        return None
    Where.parse(text, columns_of(FORMAT_VERSION))
    try:
        return Where.parse(text, columns_of(format_version))
    except AdaconvError as error:
        raise AdaconvError(f"in a dataset of format {format_version}, {error}; --from derives one with all") from None


def open_shards(
    dataset: StoredDataset, splits: Collection[Split] = SPLITS, where: str | None = None
) -> list[ShardView]:
    """The shards of these splits that have samples which meet the condition, in order.

    Raises `AdaconvError` if a build replaced the dataset meanwhile, since they might then be of two datasets.
    """
    condition = parse_where(where, dataset.manifest.format_version)
    shards = [shard for shard in dataset.shards() if shard.split in splits]
    views = [ShardView.of(dataset.locate(shard), shard.path, shard.split, condition) for shard in shards]
    require(
        set(shards) <= set(open_dataset(dataset.folder).shards()),
        f"a build has changed {dataset.folder} while it was being opened; try again",
    )
    return [view for view in views if len(view)]


def require_matches(views: list[ShardView], where: str | None, place: object) -> None:
    require(any(map(len, views)) or not where, f'--where "{where}" matches no sample of {place}; loosen it')


def require_split(dataset: StoredDataset, split: Split) -> None:
    require(bool(dataset.shards(split)), f"{dataset.folder} has no {NO_SPLIT[split]}")
