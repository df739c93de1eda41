"""Writing files so that a crash never leaves half of one, and telling whether files have changed."""

import errno
import hashlib
import json
import os
import re
import secrets
import shutil
import sys
import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from pydantic import TypeAdapter

from adaconv.errors import AdaconvError, require

T = TypeVar("T")
Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]  # one, or several

PARTIAL_PREFIX = ".partial-"
# A folder with only these counts as empty. Systems leave some anywhere, and a new Hub repository has the others.
FOLDER_LITTER = (".DS_Store", "lost+found", ".git", ".gitattributes")
LFS_REMEDY = "it only names the real file; fetch that with `git lfs pull`"
_LFS_START = b"version https://git-lfs."
CHECKSUM_BYTES = 4  # of `crc32`
HASHED_BYTES = 64 << 20  # of a source; of a larger one, only some pieces are hashed
HASH_BLOCK_BYTES = 1 << 20
PIECES = 16  # that are hashed of a source that is larger than `HASHED_BYTES`
PIECE_BYTES = 4096  # in each piece that is hashed
RENAME_WAITS = (0.05, 0.2, 1, 4)  # seconds between the tries of a rename that Windows refuses


def names_in(paths: Paths | None) -> list[str]:
    if isinstance(paths, str | os.PathLike):
        return [os.fspath(paths)]
    return [os.fspath(path) for path in paths or ()]


def partial_name(suffix: str = "") -> str:
    return f"{PARTIAL_PREFIX}{secrets.token_hex(6)}{suffix}"


def is_partial(name: str) -> bool:
    """Whether `partial_name` made it."""
    return bool(re.fullmatch(rf"{re.escape(PARTIAL_PREFIX)}[0-9a-f]{{12}}(\.\w+)?", name))


@contextmanager
def atomic_write(path: Path, *, durable: bool = True) -> Iterator[Path]:
    """Yield a temporary name beside `path`, and rename it to `path` if the block succeeds.

    The temporary name keeps the suffix, from which encoders take the format. `durable` flushes the
    file to disk first; files that are checksummed or can be made again do without.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(partial_name(path.suffix))
    try:
        yield temporary
        if durable:
            with temporary.open("r+b") as file:
                os.fsync(file.fileno())
        _rename(temporary, path)
    finally:
        _remove(temporary)


def _rename(source: Path, target: Path) -> None:
    """Windows refuses while another process, such as a virus scanner, has either file open."""
    if sys.platform == "win32":
        for wait in RENAME_WAITS:
            with suppress(PermissionError):
                source.replace(target)
                return
            time.sleep(wait)
    source.replace(target)


def write_text(path: Path, text: str, *, encoding: str = "utf-8") -> None:
    with atomic_write(path) as temporary:
        temporary.write_text(text, encoding=encoding, errors="backslashreplace", newline="")


def write_record(path: Path, value: object) -> None:
    write_text(path, json.dumps(value))


def read_record(path: Path, kind: type[T]) -> T | None:
    """One of our own JSON files that we can do without. None if it is missing, damaged or not of this type."""
    try:
        return _adapter_for(kind).validate_python(json.loads(path.read_bytes()))
    except (OSError, ValueError):
        return None


_adapter_for: Callable[[Any], TypeAdapter] = cache(TypeAdapter)  # making one takes longer than reading a record


def link_or_copy(source: Path, target: Path) -> None:
    with atomic_write(target, durable=False) as temporary:
        try:
            temporary.hardlink_to(source)
        except OSError:  # FAT and some network file systems have no links
            shutil.copyfile(source, temporary)


def remove_partial_files(folder: Path) -> None:
    """Delete what `atomic_write` left in `folder` when its process was killed."""
    for path in folder.glob(f"{PARTIAL_PREFIX}*"):
        if is_partial(path.name):
            _remove(path)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    path.unlink(missing_ok=True)


def crc32(data: bytes | memoryview) -> bytes:
    return zlib.crc32(data).to_bytes(CHECKSUM_BYTES)


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def content_id(files: Iterable[Path], layout: str = "", on_block: Callable[[], None] = lambda: None) -> str:
    """What a video is known by, whatever its name and place. `layout` is what numbered images' bytes do not tell."""
    digest = hashlib.sha256()
    for path in files:
        with path.open("rb") as file:
            while block := file.read(HASH_BLOCK_BYTES):
                digest.update(block)
                on_block()
    digest.update(layout.encode())
    return digest.hexdigest()[:16]


def stamp(path: Path) -> str:
    """A text that changes when the file does, or its place or permissions; "" if it is missing."""
    try:
        status = path.stat()
    except OSError:
        return ""
    return f"{path.absolute()}|{status.st_size}|{status.st_mtime_ns}|{status.st_ctime_ns}"


def content_stamp(files: list[Path]) -> str:
    """A text that changes when the files' content does, but not with their names, places or permissions.

    Of large ones, only some pieces are read, and their times of modification stand for the rest.
    """
    digest = hashlib.sha256()
    sizes = [file.stat().st_size for file in files]
    is_small = sum(sizes) <= HASHED_BYTES
    for path, size in zip(files, sizes, strict=True):
        digest.update(b"%d|" % size)
        with path.open("rb") as file:
            if is_small:
                digest.update(file.read())
                continue
            digest.update(b"%d|" % path.stat().st_mtime_ns)
            pieces = max(1, PIECES // len(files))
            for piece in range(pieces):
                file.seek(size * (2 * piece + 1) // (2 * pieces))
                digest.update(file.read(PIECE_BYTES))
    return digest.hexdigest()


def is_lfs_pointer(path: Path) -> bool:
    """Whether it is the few lines that a clone has in place of a large file, until Git LFS fetches that."""
    with path.open("rb") as file:
        return file.read(len(_LFS_START)) == _LFS_START


def refuse_lfs_pointer(path: Path) -> None:
    require(not is_lfs_pointer(path), f"{path} is a Git LFS pointer: {LFS_REMEDY}")


def printable(path: str | Path) -> str:
    """A file name as valid Unicode: bytes that are not UTF-8 become backslash escapes."""
    return os.fsencode(path).decode("utf-8", "backslashreplace")


def check_target(out: Path, *inputs: Path) -> None:
    """Fail, before any work, if `out` could not be written, or is an input by whatever name or link."""
    refuse_url(out)
    folder = nearest_existing(out.parent)
    require(folder.is_dir(), f"the output {out} cannot be written, since {folder} is a file")
    require(os.access(folder, os.W_OK), f"the output {out} cannot be written; check the permissions of {folder}")
    try:
        (folder / out.name).lstat()
    except OSError as error:
        require(error.errno != errno.ENAMETOOLONG, f"the name of the output {out} is too long")
    if out.exists() and any(path.exists() and out.samefile(path) for path in inputs):
        raise AdaconvError(f"the output {out} is also an input; give it another name")
    require(not out.is_dir(), f"the output {out} is a folder; give a file name")


def is_url(text: str) -> bool:
    return bool(re.match(r"(?!file:)[a-z][a-z0-9+]+://\S", text, re.IGNORECASE))


def url_in(path: Path) -> str:
    """As a path, a URL has a folder such as `http:`. One that exists is taken to be meant. Empty for any other path."""
    for folder in path.absolute().parents:
        if re.fullmatch(r"[A-Za-z][A-Za-z0-9+]+:", folder.name) and not folder.exists():
            return f"{folder.name}//{path.absolute().relative_to(folder).as_posix()}"
    return ""


def refuse_url(out: Path) -> None:
    url = url_in(out)
    require(not url, f"the output {url} is a URL; give a local path, and upload the result afterwards")


def nearest_existing(path: Path) -> Path:
    return next(place for place in (path.absolute(), *path.absolute().parents) if place.exists())
