"""What to search for and under which licences, how to read folders and lists, and the limits on downloads."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from adaconv.dataset.settings import SHORT_SIDE, DefaultInt
from adaconv.errors import require

MEGABYTE = 1e6  # bytes
# Of a list's columns that decide samples or splits.
FIRST_FORMAT_OF_COLUMN = {"split": 4, "start": 5, "end": 5, "group": 5}

_COMMERCIAL = ("public-domain", "by", "by-sa")
_ADAPTABLE = (*_COMMERCIAL, "by-nc", "by-nc-sa")
KINDS = (*_ADAPTABLE, "by-nd", "by-nc-nd")
GROUPS = {"adaptable": _ADAPTABLE, "commercial": _COMMERCIAL, "all": KINDS}
_SPELT_OUT = {
    "noncommercial": "NC",
    "sharealike": "SA",
    "noderivs": "ND",
    "noderivatives": "ND",
    "noderivativeworks": "ND",
}


PAPER_VIDEOS = DefaultInt(3000)


@dataclass(frozen=True, kw_only=True)
class SearchOptions:
    """What `build_dataset` asks a service for. Raises `AdaconvError` for a bad value."""

    videos: int = PAPER_VIDEOS
    """Usable videos from each service that is searched. With neither this nor --samples, as many as fit, up to this."""
    keywords: str | None = None
    """Comma-separated search terms, or a file with one a line. Default: data/keywords.txt."""
    licences: str = "adaptable"
    """adaptable (all but NoDerivatives), commercial, all, or a list such as public-domain,by,by-sa."""

    def __post_init__(self) -> None:
        require(self.videos >= 1, "--videos must be at least 1")
        allowed_kinds(self.licences)

    @property
    def videos_given(self) -> bool:
        return not isinstance(self.videos, DefaultInt)


@dataclass(frozen=True, kw_only=True)
class SourceRules:
    """How a dataset's format has folders and lists read."""

    takes_images: bool = True  # numbered ones, as videos
    groups_by_names_alone: bool = False  # and not by which of them follow on from one another
    columns: frozenset[str] = frozenset(FIRST_FORMAT_OF_COLUMN)  # those of these that it follows
    takes_vimeo_lists: bool = True


@dataclass(frozen=True, kw_only=True)
class DownloadOptions:
    """Where `build_dataset` keeps downloads, and which it refuses. Raises `AdaconvError` for a bad value."""

    downloads: Path | None = None
    """Folder for downloaded videos, which several datasets can share. Default: OUT/downloads."""
    max_megabytes: float = 300
    """Reject larger downloads."""
    max_minutes: float = 10
    """Reject longer downloads."""
    contact: str | None = None
    """An email address or URL for the User-Agent, as Wikimedia asks. Default: $ADACONV_CONTACT."""
    lines: int = field(default=SHORT_SIDE, metadata={"flag": False})
    """Where a video comes in several sizes, prefer one with this many lines. A larger --short-side raises it."""

    def __post_init__(self) -> None:
        require(self.max_megabytes > 0, "--max-megabytes must be above 0")
        require(self.max_minutes > 0, "--max-minutes must be above 0")

    def folder_for(self, dataset: Path) -> Path:
        return Path(self.downloads).absolute() if self.downloads else dataset / "downloads"


def short_name(name: str) -> str:
    """From a spelt-out name, such as "Creative Commons Attribution-Share Alike 4.0", to "CC BY-SA 4.0". Others stay."""
    letters = re.sub(r"[^a-z0-9]", "", name.lower()).removeprefix("creativecommons")
    if letters.startswith(("zero", "publicdomaindedication")):
        return "CC0 1.0"
    any_term = "|".join(_SPELT_OUT)
    found = re.match(rf"attribution((?:{any_term})*)(?:\d|licen|$)", letters)
    if not found:
        return name
    terms = "".join(f"-{short}" for long, short in _SPELT_OUT.items() if long in found[1])
    version = re.search(r"\d\.\d.*", name)
    return f"CC BY{terms} {version[0] if version else ''}".strip()


def licence_kind(name: str) -> str | None:
    """The kind of a licence such as "CC BY-NC 4.0"; None unless it is Creative Commons or public domain."""
    name = short_name(name).strip().lower()
    if re.match(r"cc0|cc[ -]zero|public domain|united states government work|pdm?\b", name):
        return "public-domain"
    found = re.match(r"cc[ -](by(?:[ -](?:nc|sa|nd)\b)*)", name)
    kind = found[1].replace(" ", "-") if found else None
    return kind if kind in KINDS else None


def allowed_kinds(choice: str) -> set[str]:
    """Expand a comma-separated list of groups and kinds."""
    kinds: set[str] = set()
    for word in choice.lower().replace(" ", "").split(","):
        require(
            word in GROUPS or word in KINDS,
            f"--licences does not know {word!r}; choose from {', '.join([*GROUPS, *KINDS])}",
        )
        kinds.update(GROUPS.get(word, [word]))
    return kinds
