"""What to search for, how to read folders and lists, and the limits on downloads."""

from dataclasses import dataclass, field
from pathlib import Path

from adaconv.dataset.settings import SHORT_SIDE
from adaconv.errors import require
from adaconv.pipeline.sources.licences import allowed_kinds

MEGABYTE = 1e6  # bytes


class _Default(int):
    """A number that the user did not give."""


PAPER_VIDEOS = _Default(3000)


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
        return not isinstance(self.videos, _Default)


@dataclass(frozen=True, kw_only=True)
class SourceRules:
    """How a dataset's format has folders and lists read."""

    takes_images: bool = True  # numbered ones, as videos
    groups_by_names_alone: bool = False  # and not by which of them follow on from one another
    takes_sides: bool = True  # from a list's split column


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
