"""Vimeo-90K's lists, whose lines name clips as `00001/0001`. One numbered folder holds clips of several lists."""

import re
from collections import defaultdict
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from adaconv.dataset.manifest import Split
from adaconv.files import stamp
from adaconv.text import read_text

# A clip that several name belongs to the first.
LISTS: dict[str, Split] = {
    "tri_testlist": "test",
    "sep_testlist": "test",
    "tri_vallist": "val",
    "sep_vallist": "val",
    "tri_trainlist": "train",
    "sep_trainlist": "train",
}
_CLIP = re.compile(r"(?m)^\W*(\d+)[/\\](\d+)\b")


class Part(NamedTuple):
    """The clips of one numbered folder that one list names. They count as one video."""

    folder: Path
    listing: str  # a key of `LISTS`

    @classmethod
    def of(cls, path: Path) -> "Part | None":
        """From its `path`; None for any other."""
        number, _, listing = path.name.partition("#")
        return cls(path.with_name(number), listing) if number.isdecimal() and listing in LISTS else None

    @property
    def path(self) -> Path:
        """What stands for it among the sources, such as `sequences/00001#tri_testlist`. No file has that name."""
        return self.folder.with_name(f"{self.folder.name}#{self.listing}")

    def clips(self) -> list[Path]:
        """The folders of those that are there."""
        names = [clip for clip, listing in listed_in(self.folder).items() if listing == self.listing]
        return [self.folder / name for name in sorted(names, key=int) if (self.folder / name).is_dir()]


def frames_folder(root: Path) -> Path:
    """The one that holds the numbered folders. The download of the test set alone calls it `target`."""
    return root / ("sequences" if (root / "sequences").is_dir() else "target")


def lists_above(folder: Path) -> list[Path]:
    """For a numbered folder, the lists of its set."""
    if not folder.name.isdecimal():
        return []
    for parent in (folder.parent, folder.resolve().parent):  # a link may have another name
        if parent.name in ("sequences", "target"):
            return [file for name in LISTS if (file := parent.with_name(f"{name}.txt")).is_file()]
    return []


def listed_in(folder: Path) -> dict[str, str]:
    """For a numbered folder, the list of each clip that one names."""
    files = tuple(lists_above(folder))
    return _read(files, tuple(map(stamp, files))).get(folder.name, {}) if files else {}


def parts_of(folder: Path) -> list[Part]:
    parts = [Part(folder, listing) for listing in sorted(set(listed_in(folder).values()))]
    return [part for part in parts if part.clips()]


def list_of(path: Path) -> str | None:
    """The list that names a part, or the clip whose images a pattern names."""
    part = Part.of(path)
    return part.listing if part else listed_in(path.parent.parent).get(path.parent.name)


@lru_cache(maxsize=4)
def _read(files: tuple[Path, ...], stamps: tuple[str, ...]) -> dict[str, dict[str, str]]:
    folders: dict[str, dict[str, str]] = defaultdict(dict)
    for file in files:
        for folder, clip in _CLIP.findall(read_text(file)):
            folders[folder].setdefault(clip, file.stem)
    return folders
