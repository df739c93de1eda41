"""What the benchmarks share: their input, a stopwatch, and a watch on memory and disk."""

import argparse
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

import adaconv
from adaconv.dataset.manifest import is_finished
from adaconv.pipeline.sources.resolve import resolve
from adaconv.video.ffmpeg import program

ADACONV = [sys.executable, "-m", "adaconv"]
X264 = ("-an", "-c:v", "libx264", "-preset", "ultrafast", "-crf", "23", "-pix_fmt", "yuv420p")
SMALL = adaconv.DatasetSettings(patches_per_triplet=2)


def parser(description: str | None) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("source", type=Path, help="a folder of progressive videos")
    return arguments


def videos_in(folder: Path) -> list[Path]:
    return [entry.path for entry in resolve([folder], exclude=folder / ".none").entries if entry.path]


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="adaconv-bench-") as folder:
        yield Path(folder)


@contextmanager
def dataset_of(source: Path, settings: adaconv.DatasetSettings = SMALL) -> Iterator[Path]:
    """`source` if it is a dataset already, else one built from it."""
    with scratch() as folder:
        if not is_finished(source):
            adaconv.build_dataset(source, folder, settings)
        yield source if is_finished(source) else folder


def check_out(commit: str, folder: Path) -> Path:
    """The commit's package as it is installed, with model/ and the rest inside it."""
    archive = subprocess.run(
        ["git", "-C", Path(__file__).parents[1], "archive", commit], stdout=subprocess.PIPE, check=True
    ).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    for name in ("pipeline", "model", "data", "weights"):
        if (folder / name).is_dir():
            (folder / name).rename(folder / "adaconv" / name)
    return folder


def ffmpeg(*arguments: object, data: bytes = b"") -> bytes:
    command = [program(), "-v", "error", "-y", *map(str, arguments)]
    return subprocess.run(command, input=data, stdout=subprocess.PIPE, check=True).stdout


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def core_seconds(work: Callable[[], object]) -> float:
    """Of this process and its children."""
    started = time.process_time() + sum(os.times()[2:4])
    work()
    return time.process_time() + sum(os.times()[2:4]) - started


@dataclass
class Usage:
    seconds: float = 0
    largest: float = 0  # MB resident, of any one process
    total: float = 0  # MB resident, of all together
    disk: float = 0  # MB in the watched folder


def watched(command: list, folder: Path | None = None) -> Usage:
    """Run a command, and sample the peak memory of its processes and the peak size of a folder."""
    usage, started = Usage(), time.perf_counter()
    process = psutil.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.Error, OSError):
            sizes = [p.memory_info().rss / 1e6 for p in (process, *process.children(recursive=True))]
            usage.largest, usage.total = max(usage.largest, *sizes), max(usage.total, sum(sizes))
        if folder:
            usage.disk = max(usage.disk, _megabytes(folder))
        time.sleep(0.5 if folder else 0.02)
    usage.seconds = time.perf_counter() - started
    if process.returncode:
        raise SystemExit(f"failed: {command}")
    return usage


def _megabytes(folder: Path) -> float:
    total = 0
    with suppress(OSError):
        for path in folder.rglob("*"):
            with suppress(OSError):
                total += path.stat().st_size
    return total / 1e6
