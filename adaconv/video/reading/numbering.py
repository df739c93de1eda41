"""Numbered image files: a folder of them, or a pattern such as `shot_%04d.png`."""

import re
from pathlib import Path

from adaconv.video.pixels.images import SUFFIXES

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
    files = [file for file in folder.glob("[!.]*") if file.suffix.lower() in SUFFIXES and file.is_file()]
    files.sort(key=_natural_order)
    return [(number, file) for file in files if (number := number_in(file, pattern)) is not None]


def _natural_order(file: Path) -> list[int | str]:
    """9 comes before 10."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", file.name)]
