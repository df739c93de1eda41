"""One input, the renditions in which a service offers it, and what can come of fetching it."""

import hashlib
import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

from adaconv.dataset.manifest import UNKNOWN, Ranges, Split
from adaconv.dataset.settings import SHORT_SIDE
from adaconv.files import read_record, write_record
from adaconv.pipeline.cluster.sandbox import Failure

_NOTED_FIELDS = ("source", "title", "author", "page", "licence", "rendition")  # in the note beside each download

# Flickr's streams have names but no sizes. An original is of unknown size, and often very large.
_FLICKR_LINES = {"288p": 288, "iphone_wifi": 270, "100": 144, "300": 240, "700": 360, "appletv": 540}
UNKNOWN_DISTANCE = 1.0  # a rendition of unknown size ranks as if it had e times too many or too few lines


@dataclass(frozen=True)
class Entry:
    source: str  # the path or URL, as given or found
    path: Path | None = None  # absolute, for a local file
    title: str = ""
    author: str = ""
    page: str = ""
    licence: str = UNKNOWN
    files: tuple[str, ...] = ()  # the URLs of its renditions, best first, where a search has listed them
    rendition: str = ""  # the one that was fetched, or must be: a URL, or yt-dlp's name for a format
    split: Split | None = None  # as a list gives it
    ranges: Ranges | None = None  # as a list gives them; None if none says
    listed_group: str = ""  # a list's name for the videos that have to stay in one split with it
    also_in: tuple[Path, ...] = ()  # other datasets' folders of downloads, which are read and never written

    @property
    def id(self) -> str:
        """What names it in a manifest, unless its content does."""
        return hashlib.sha256(self.source.encode()).hexdigest()[:16]

    def completed_by(self, other: "Entry") -> "Entry":
        """This entry, with the credits that it lacks taken from `other`."""
        return replace(
            self,
            title=self.title or other.title,
            author=self.author or other.author,
            page=self.page or other.page,
            licence=other.licence if self.licence == UNKNOWN else self.licence,
            rendition=self.rendition or other.rendition,
            split=self.split or other.split,
            ranges=other.ranges if self.ranges is None else self.ranges,
            listed_group=self.listed_group or other.listed_group,
        )


@dataclass(frozen=True)
class Playlist(Failure):
    members: tuple[Entry, ...] = ()  # they take its place


def stem_for(url: str) -> str:
    """A download's file name. Nothing that a server says has any part in it."""
    return hashlib.sha256(url.encode()).hexdigest()[:24]


@dataclass(frozen=True)
class Downloaded:
    entry: Entry
    path: Path

    def record(self) -> None:
        credit = {name: getattr(self.entry, name) for name in _NOTED_FIELDS}
        write_record(self.path.with_suffix(".json"), credit | {"suffix": self.path.suffix})

    @classmethod
    def recall(cls, entry: Entry, folder: Path) -> "Downloaded | None":
        """The finished download of this entry, if there is one."""
        for place, name in product((folder, *entry.also_in), (entry.source, entry.source + entry.rendition)):
            note = place / f"{stem_for(name)}.json"
            credit = read_record(note, dict) or {}
            with suppress(OSError, ValueError, KeyError):
                path = note.with_suffix(credit.pop("suffix"))
                found = Entry(**credit)
                if path.is_file() and entry.rendition in ("", found.rendition):
                    return cls(entry.completed_by(found), path)
        return None


@dataclass(frozen=True)
class Rendition:
    name: str  # a URL, or yt-dlp's name for a format
    lines: int = 0  # of the short side; 0 if not known
    size: float = 0  # bytes; 0 if not known
    original: bool = False  # as uploaded; services throttle those most


def lines_of(width: object, height: object, name: str = "") -> int:
    """The short side, from the sizes that a service gives or else from a name such as "720p"; 0 if not known."""
    numbers = [int(str(side)) for side in (width, height) if str(side).isdecimal()]
    sides = [number for number in numbers if number > 0]
    if sides:
        return min(sides)
    if name.endswith("p") and name[:-1].isdecimal():
        return int(name[:-1])
    return _FLICKR_LINES.get(name, 0)


def best_first(renditions: Iterable[Rendition], most_bytes: float, lines: int = SHORT_SIDE) -> list[Rendition]:
    """Those that may fit: transcodes of so many `lines` or more, smallest first; then the rest, the nearest first."""

    def rank(rendition: Rendition) -> tuple[bool, float, bool]:
        is_second_best = rendition.original or rendition.lines < lines
        distance = UNKNOWN_DISTANCE
        if rendition.lines:
            distance = abs(math.log(rendition.lines / (lines + 1)))  # the 1 settles a tie for the larger
        return is_second_best, distance, rendition.original

    return sorted((rendition for rendition in renditions if rendition.size <= most_bytes), key=rank)
