"""Checking shards against their checksums, and noting the sound ones so that they are read for that only once.

A shard is known by its checksum, its size and its times. So a change or a copy has it read again, whereas another
mount of the same disk does not.
"""

import hashlib
import json
import os
from contextlib import nullcontext, suppress
from pathlib import Path

from adaconv.console import progress
from adaconv.dataset.manifest import WORK, FileRecord, ShardRecord, StoredDataset
from adaconv.dataset.shards import REPAIR
from adaconv.errors import AdaconvError
from adaconv.files import LFS_REMEDY, is_lfs_pointer, sha256, write_text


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


def require_sound(dataset: StoredDataset, shards: list[ShardRecord]) -> None:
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
    with progress("Checking shards", len(unknown)) if show_progress and unknown else nullcontext() as bar:
        for shard in unknown:
            if problem := file_problem(dataset.locate(shard), shard):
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
        with suppress(OSError, ValueError, TypeError):
            stamps.update(json.loads(record.read_bytes()))
    return stamps - {""}


def remember_stamps(dataset: StoredDataset, stamps: list[str]) -> None:
    """In the dataset, or if that is read-only, in the user's cache. If neither can be written, it costs only time."""
    if not stamps:
        return
    still_valid = known_stamps(dataset) & {stamp_of(dataset, shard) for shard in dataset.shards()}
    for record in _records(dataset):
        with suppress(OSError):
            write_text(record, json.dumps(sorted(still_valid.union(stamps))))
            return


def forget_stamps(dataset: StoredDataset) -> None:
    for record in _records(dataset):
        with suppress(OSError):
            record.unlink()


def _records(dataset: StoredDataset) -> tuple[Path, Path]:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    name = hashlib.sha256("".join(shard.sha256 for shard in dataset.shards()).encode()).hexdigest()[:16]
    return dataset.folder / WORK / "verified.json", cache / "adaconv" / f"verified-{name}.json"
