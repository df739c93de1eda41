"""Finding footage by its name: files' endings, patterns of numbered images such as `shot_%04d.png`, and folders."""

import os
import re
import time
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from functools import lru_cache
from pathlib import Path

from adaconv.console import log
from adaconv.video.pixels.images import EVERYDAY_SUFFIXES, SUFFIXES

_VIDEO = ".3gp .avi .dv .flv .gif .m2ts .m4v .mkv .mov .mp4 .mpeg .mpg .mts .mxf .ogv .ts .webm .wmv .y4m"
VIDEO_SUFFIXES = set(_VIDEO.split())
LIST_SUFFIXES = {".txt", ".csv", ".tsv"}
_OTHER = """.aac .ass .bmp .db .docx .flac .gz .h5 .heic .htm .html .ini .jpeg .jpg .json .lock .log .m4a .md .mp3
.nfo .npz .part .pdf .png .py .srt .svg .tar .thm .tif .tiff .vtt .wav .webp .xlsx .xml .xmp .yaml .yml .zip"""
# In a folder these are passed over. Any other file gets a verdict, whatever its name.
OTHER_SUFFIXES = LIST_SUFFIXES | set(_OTHER.split())

CLOCK_STEP_SECONDS = 2  # of the coarsest file system
_PLACEHOLDER = re.compile(r"%(0\d*|1?\d?)d")  # as in printf, but my%20dog has an escape from a URL
_PERCENTAGE = re.compile(r"\d%d[a-z]")  # as in 100%done
_ESCAPED_SIGN = re.compile(r"%[2357]d[a-zA-Z]|%[2-7][0-9a-fA-F].*%[2357]d")  # as in my%2dclip and img%5b1%5d


def is_pattern(path: Path) -> bool:
    if _PERCENTAGE.search(path.name) or _ESCAPED_SIGN.search(path.name):
        return False
    return len(_PLACEHOLDER.findall(path.name)) == 1 and path.suffix.lower() in SUFFIXES


def numbered(pattern: Path, number: int) -> Path:
    return pattern.with_name(_PLACEHOLDER.sub(lambda found: str(number).zfill(int(found[1] or 0)), pattern.name))


def number_in(file: Path, pattern: Path | None = None) -> int | None:
    """The number that fills the pattern, with any zeros before it; or with no pattern, the last in the name."""
    name = r".*?(\d+)\D*"
    if pattern:
        before, _, after = _PLACEHOLDER.split(pattern.name)
        name = rf"{re.escape(before)}(\d+){re.escape(after)}"
    found = re.fullmatch(name, file.name, re.DOTALL)
    return int(found[1]) if found else None


def numbered_images(path: Path) -> list[tuple[int, Path]]:
    """The images of a folder or a pattern, each with its number, in natural order."""
    folder, pattern = (path, None) if path.is_dir() else (path.parent, path)
    files = [folder / name for name in _image_names(folder, pattern)]
    numbers = [(number, file) for file in files if (number := number_in(file, pattern)) is not None and file.is_file()]
    return sorted(numbers, key=lambda numbered: _natural_order(numbered[1]))


def _image_names(folder: Path, pattern: Path | None) -> list[str]:
    """Those that may fit the pattern. A folder of many sequences is listed once, and not once for each."""
    try:
        status = folder.stat()
    except OSError:
        return []
    is_settled = abs(time.time() - status.st_mtime) > CLOCK_STEP_SECONDS  # so a further change gives it another time
    version = (status.st_dev, status.st_ino, status.st_mtime_ns, status.st_ctime_ns)
    by_start, by_end = (_listing if is_settled else _listing.__wrapped__)(folder.absolute(), version)
    if pattern is None:  # EXR and DPX count only where there is nothing else, since proxies may lie beside them
        return [name for name in by_start if Path(name).suffix.lower() in EVERYDAY_SUFFIXES] or by_start
    before, _, after = _PLACEHOLDER.split(pattern.name)
    start, end = _span_of(before, by_start), _span_of(after[::-1], by_end)
    if len(start) <= len(end):
        return by_start[start.start : start.stop]
    return sorted(name[::-1] for name in by_end[end.start : end.stop])


@lru_cache(maxsize=4)
def _listing(folder: Path, version: tuple[int, ...]) -> tuple[list[str], list[str]]:
    """Its images' names in order, and the same names spelt backwards, in order."""
    names = [file.name for file in folder.glob("[!.]*") if file.suffix.lower() in SUFFIXES]
    return sorted(names), sorted(name[::-1] for name in names)


def _span_of(start: str, names: list[str]) -> range:
    """The places of those of the sorted names that have this start."""

    def cut(name: str) -> str:
        return name[: len(start)]

    return range(bisect_left(names, start, key=cut), bisect_right(names, start, key=cut))


def _natural_order(file: Path) -> list[int | str]:
    """9 comes before 10."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", file.name)]


def walk(
    folder: Path, exclude: Path, on_unreachable: Callable[[Path], None] = lambda _: None
) -> Iterator[tuple[Path, list[Path]]]:
    """Each folder with its files, in order. Links are followed, and hidden names and `exclude` are left out.

    `on_unreachable` is told of dead links, and of folders that are unreadable or as good as empty.
    """

    def unreadable(error: OSError) -> None:
        log.warning("%s", error)
        on_unreachable(Path(error.filename))

    visited = {os.path.realpath(exclude)} - {os.path.realpath(folder)}
    for parent, children, names in os.walk(folder, followlinks=True, onerror=unreadable):
        if os.path.realpath(parent) in visited:
            children.clear()
            continue
        visited.add(os.path.realpath(parent))
        if all(name.startswith(".") for name in children + names):
            on_unreachable(Path(parent))
        children[:] = sorted(name for name in children if not name.startswith("."))
        files = []
        for path in (Path(parent, name) for name in sorted(names) if not name.startswith(".")):
            if path.is_file():
                files.append(path)
            elif not path.exists():  # a dead link, perhaps to a folder
                on_unreachable(path)
                files.append(path)
        yield Path(parent), files
