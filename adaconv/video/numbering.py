"""Numbered image files: a folder of them, or a pattern such as `shot_%04d.png`."""

import re
from pathlib import Path

from adaconv.video.images import SUFFIXES

_PLACEHOLDER = re.compile(r"%(0?\d*)d")


def is_pattern(path: Path) -> bool:
    return len(_PLACEHOLDER.findall(path.name)) == 1 and path.suffix.lower() in SUFFIXES


def numbered(pattern: Path, number: int) -> Path:
    return pattern.with_name(_PLACEHOLDER.sub(lambda found: str(number).zfill(int(found[1] or 0)), pattern.name))


def numbered_images(path: Path) -> list[tuple[int, Path]]:
    """The images of a folder or a pattern, each with the last number in its name, in natural order."""
    if path.is_dir():
        folder, name = path, r".*?(\d+)\D*"
    else:
        before, _, after = _PLACEHOLDER.split(path.name)
        folder, name = path.parent, rf"{re.escape(before)}(\d+){re.escape(after)}"
    files = [file for file in folder.glob("[!.]*") if file.suffix.lower() in SUFFIXES and file.is_file()]
    files.sort(key=lambda file: [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", file.name))])
    return [(int(found[1]), file) for file in files if (found := re.fullmatch(name, file.name, re.DOTALL))]
