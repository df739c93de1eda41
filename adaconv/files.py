"""Writing files so that a crash never leaves half of one, and owning an output folder."""

import hashlib
import os
import secrets
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from adaconv.errors import AdaconvError

PARTIAL_PREFIX = ".partial-"


@contextmanager
def atomic_write(path: Path, *, durable: bool = True) -> Iterator[Path]:
    """Yield a temporary name beside `path`, and rename it to `path` if the block succeeds.

    The temporary name keeps the suffix, from which encoders take the format. `durable` flushes the
    file to disk first; files that are checksummed or can be made again do without.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f"{PARTIAL_PREFIX}{secrets.token_hex(6)}{path.suffix}")
    try:
        yield temporary
        if durable:
            with temporary.open("r+b") as file:
                os.fsync(file.fileno())
        _rename(temporary, path)
    finally:
        if temporary.is_dir():
            shutil.rmtree(temporary)
        temporary.unlink(missing_ok=True)


def _rename(source: Path, target: Path) -> None:
    """Windows refuses while another process, such as a virus scanner, has either file open."""
    for wait in (0.05, 0.2, 1, 4) if sys.platform == "win32" else ():
        with suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(wait)
    source.replace(target)


def write_text(path: Path, text: str, *, encoding: str = "utf-8") -> None:
    with atomic_write(path) as temporary:
        temporary.write_text(text, encoding=encoding, errors="backslashreplace", newline="")


def link_or_copy(source: Path, target: Path) -> None:
    try:
        target.hardlink_to(source)
    except OSError:  # FAT and some network file systems have no links
        with atomic_write(target, durable=False) as temporary:
            shutil.copyfile(source, temporary)


def remove_partial_files(folder: Path) -> None:
    """Delete what `atomic_write` left in `folder` when its process was killed."""
    for path in folder.glob(f"{PARTIAL_PREFIX}*"):
        path.unlink(missing_ok=True)


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def stamp(path: Path) -> str:
    """A text that changes when the file does; "" if it is missing."""
    try:
        status = path.stat()
    except OSError:
        return ""
    return f"{path.absolute()}|{status.st_size}|{status.st_mtime_ns}|{status.st_ctime_ns}"


def printable(path: str | Path) -> str:
    """A file name as valid Unicode: bytes that are not UTF-8 become backslash escapes."""
    return os.fsencode(path).decode("utf-8", "backslashreplace")


@contextmanager
def exclusive(lock_file: Path, busy_message: str) -> Iterator[None]:
    """Hold a lock that the system releases when the process dies, or fail at once."""
    lock_file.parent.mkdir(parents=True, exist_ok=True)
    lock = FileLock(lock_file)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise AdaconvError(busy_message) from None
    try:
        yield
    finally:
        lock.release()


def refuse_input(out: Path, *inputs: Path) -> None:
    """Fail if writing `out` would destroy an input, by whatever name or link."""
    for path in inputs:
        if out.exists() and path.exists() and out.samefile(path):
            raise AdaconvError(f"the output {out} is also an input; give it another name")
    if out.is_dir():
        raise AdaconvError(f"the output {out} is a folder; give a file name")
