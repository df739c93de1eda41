"""Checking a dataset against its manifest.

Intact shards are noted, so that they are read for their checksums only once. A shard is known by its checksum, its size
and its times. So a change or a copy has it read again, whereas another mount of the same disk does not.
"""

import hashlib
import os
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from itertools import chain
from os import PathLike
from pathlib import Path

from adaconv.console import progress
from adaconv.dataset.manifest import SPLITS, WORK, FileRecord, Manifest, ShardRecord, StoredDataset, open_dataset
from adaconv.dataset.settings import SampleShape
from adaconv.dataset.shards import REPAIR, ShardView
from adaconv.errors import AdaconvError
from adaconv.files import LFS_REMEDY, is_lfs_pointer, read_record, sha256, write_record

READERS = 4  # threads that read files for their checksums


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
    with ThreadPoolExecutor(READERS) as pool, progress("Verifying", len(files)) as bar:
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


def file_problem(path: Path, record: FileRecord) -> str:
    """What is wrong with a file, or ""."""
    if not path.is_file():
        return "missing"
    size = path.stat().st_size
    if size < record.size and is_lfs_pointer(path):
        return f"a Git LFS pointer: {LFS_REMEDY}"
    if size < record.size:
        return f"truncated: {size:,} of {record.size:,} bytes"
    return "" if size == record.size and sha256(path) == record.sha256 else "altered: its checksum differs"


def require_intact(dataset: StoredDataset, shards: list[ShardRecord]) -> None:
    stamps, problems = check_unknown(dataset, shards)
    if problems:
        raise AdaconvError(problems[0])
    remember_stamps(dataset, stamps)


def check_unknown(
    dataset: StoredDataset, shards: list[ShardRecord], *, show_progress: bool = True
) -> tuple[list[str], list[str]]:
    """Of the shards that are not known to be sound: their stamps, and a message for each that is damaged."""
    known = known_stamps(dataset)
    unknown = {shard: stamp for shard in shards if (stamp := stamp_of(dataset, shard)) not in known}
    problems = []
    with (
        ThreadPoolExecutor(READERS) as pool,
        progress("Checking shards", len(unknown)) if show_progress and unknown else nullcontext() as bar,
    ):
        verdicts = pool.map(lambda shard: file_problem(dataset.locate(shard), shard), unknown)
        for shard, problem in zip(unknown, verdicts, strict=True):
            if problem:
                problems.append(f"{dataset.locate(shard)} is {problem}; {REPAIR}")
            if bar:
                bar.advance()
    return list(unknown.values()), problems


def stamp_of(dataset: StoredDataset, shard: ShardRecord) -> str:
    """Take it before the shard is read. It is empty if the shard is missing."""
    try:
        status = dataset.locate(shard).stat()
    except OSError:
        return ""
    return f"{shard.sha256}|{status.st_size}|{status.st_mtime_ns}|{status.st_ctime_ns}"


def known_stamps(dataset: StoredDataset) -> set[str]:
    stamps: set[str] = set()
    for record in _records(dataset):
        stamps.update(read_record(record, list[str]) or [])
    return stamps - {""}


def remember_stamps(dataset: StoredDataset, stamps: list[str]) -> None:
    """In the dataset, or if that is read-only, in the user's cache. If neither can be written, it costs only time."""
    if not stamps:
        return
    still_valid = known_stamps(dataset) & {stamp_of(dataset, shard) for shard in dataset.shards()}
    for record in _records(dataset):
        with suppress(OSError):
            write_record(record, sorted(still_valid.union(stamps)))
            return


def forget_stamps(dataset: StoredDataset) -> None:
    for record in _records(dataset):
        with suppress(OSError):
            record.unlink()


def _records(dataset: StoredDataset) -> tuple[Path, Path]:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    name = hashlib.sha256("".join(shard.sha256 for shard in dataset.shards()).encode()).hexdigest()[:16]
    return dataset.folder / WORK / "verified.json", cache / "adaconv" / f"verified-{name}.json"
