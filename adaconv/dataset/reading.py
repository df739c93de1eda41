"""Opening the samples of a finished dataset: all of them, or those that `--where` picks."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from adaconv.dataset.manifest import FORMAT_VERSION, SPLITS, Split, StoredDataset, open_dataset
from adaconv.dataset.shards import COLUMNS, PatchArray, columns_of, open_shard, times_in, with_all_columns
from adaconv.dataset.where import Where
from adaconv.errors import AdaconvError, require

NO_SPLIT = {
    "train": "training samples; build it from more videos",
    "val": "validation split; `adaconv inspect` says why",
    "test": "test split; a list's split column makes one",
}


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
        numbers = np.flatnonzero(where.matches(rows, videos)) if where else np.arange(len(rows))
        return cls(name, split, patches, numbers, videos[numbers], rows[numbers], times[numbers])

    def __len__(self) -> int:
        return len(self.numbers)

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
