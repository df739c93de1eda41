"""Checking a dataset against its manifest."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from adaconv.console import progress
from adaconv.dataset.manifest import SPLITS, FileRecord, ShardRecord, open_dataset
from adaconv.dataset.shards import read_columns
from adaconv.files import LFS_REMEDY, is_lfs_pointer, sha256


@dataclass(frozen=True)
class Problem:
    subject: str  # a path inside the dataset, or a video id
    problem: str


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


def verify(path: str | PathLike[str]) -> list[Problem]:
    """Check the dataset at `path` against its manifest.

    Returns every missing, truncated, altered or unlisted file, and every video that feeds both splits; a sound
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
                ids = read_columns(dataset.locate(file))[0]
                videos[file.split].update(ids)
                if len(ids) != file.samples:
                    problems.append(Problem(file.path, f"holds {len(ids)} samples, not {file.samples}"))
            bar.advance()
    present = {p.relative_to(dataset.folder).as_posix() for s in SPLITS for p in dataset.folder.glob(f"{s}/shard-*.h5")}
    unlisted = set() if dataset.publishing else present - {file.path for file in files}
    problems += [Problem(name, "not in the manifest") for name in sorted(unlisted)]
    if not dataset.manifest.is_one_group:
        groups = [{video.group for video in dataset.manifest.videos if video.id in videos[split]} for split in SPLITS]
        problems += [Problem(name, "its group feeds both splits") for name in sorted(groups[0] & groups[1] - {""})]
    return problems + [Problem(video, "feeds both splits") for video in sorted(videos["train"] & videos["val"])]
