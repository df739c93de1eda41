"""Checking a dataset against its manifest."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import chain
from os import PathLike
from pathlib import Path

from adaconv.console import progress
from adaconv.dataset.manifest import SPLITS, Manifest, ShardRecord, StoredDataset, open_dataset
from adaconv.dataset.reading import ShardView
from adaconv.dataset.shape import SampleShape
from adaconv.dataset.sound_shards import file_problem, forget_stamps


@dataclass(frozen=True)
class Problem:
    subject: str  # a path inside the dataset, or a video id
    problem: str


def verify(path: str | PathLike[str]) -> list[Problem]:
    """Check the dataset at `path` against its manifest.

    Returns every missing, truncated, altered or unlisted file, and every video that feeds two splits; a sound
    dataset gives an empty list. Raises `AdaconvError` if `path` is not a finished dataset.
    """
    dataset = open_dataset(Path(path))
    files = dataset.manifest.files
    problems = []
    videos: dict[str, set[str]] = {split: set() for split in SPLITS}
    with ThreadPoolExecutor(4) as pool, progress("Verifying", len(files)) as bar:
        verdicts = pool.map(lambda file: file_problem(dataset.locate(file), file), files)
        for file, problem in zip(files, verdicts, strict=True):
            if problem:
                problems.append(Problem(file.path, problem))
            elif isinstance(file, ShardRecord):
                shard = ShardView.of(dataset.locate(file), file.path, file.split, None)
                videos[file.split].update(shard.videos)
                if mismatch := _mismatch(shard, file, dataset.manifest.settings.shape):
                    problems.append(Problem(file.path, mismatch))
            bar.advance()
    if problems:
        forget_stamps(dataset)  # a failing disk changes a file and leaves its times
    return problems + _unlisted_shards(dataset) + _leaks(dataset.manifest, list(videos.values()))


def _mismatch(shard: ShardView, record: ShardRecord, shape: SampleShape) -> str:
    found = shard.patches.sample_shape
    if found != shape:
        return f"holds {found.frames} frames of {found.size} a sample, not {shape.frames} of {shape.size}"
    return "" if len(shard) == record.samples else f"holds {len(shard)} samples, not {record.samples}"


def _unlisted_shards(dataset: StoredDataset) -> list[Problem]:
    if dataset.publishing:  # the previous build's are still there
        return []
    shards = (path for split in SPLITS for path in dataset.folder.glob(f"{split}/shard-*.h5"))
    present = {path.relative_to(dataset.folder).as_posix() for path in shards}
    listed = {file.path for file in dataset.manifest.files}
    return [Problem(name, "not in the manifest") for name in sorted(present - listed)]


def _leaks(manifest: Manifest, splits: list[set[str]]) -> list[Problem]:
    """The groups and the videos that feed two splits, given each split's video ids."""
    groups = [{video.group for video in manifest.videos if video.id in ids and video.group} for ids in splits]
    divided = [] if manifest.is_one_group else _in_several(groups)
    problems = [Problem(name, "its group feeds both splits") for name in divided if name not in manifest.divided_groups]
    return problems + [Problem(video, "feeds both splits") for video in _in_several(splits)]


def _in_several(sets: list[set[str]]) -> list[str]:
    return sorted(name for name, count in Counter(chain(*sets)).items() if count > 1)
