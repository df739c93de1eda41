"""`manifest.json`, and opening a dataset by it. docs/reference/format.md describes every field."""

import json
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Literal

from pydantic import TypeAdapter, ValidationError

from adaconv.dataset.settings import DatasetSettings
from adaconv.errors import AdaconvError, require
from adaconv.files import read_record, url_in

FORMAT_VERSION = 5
MANIFEST = "manifest.json"
SIDECAR = "statistics.h5"
WORK = ".work"  # the builder's own folder inside a dataset
STAGED = f"{WORK}/staged"
PLACES = f"{WORK}/places.json"  # where the videos lay; no shared file says so
CARD, ATTRIBUTION, SOURCE_LIST = "README.md", "attribution.csv", "videos.csv"
PROGRESS = f"{WORK}/progress.json"
MERGE_PLAN = f"{WORK}/merge.json"  # it marks the folder as that of a merge
UNKNOWN = "unknown"

Split = Literal["train", "val", "test"]
SPLITS: tuple[Split, ...] = ("train", "val", "test")
Status = Literal["used", "rejected", "failed"]
# Parts of a video: each a start and an end in seconds from its first frame, or no end. With none, all of it counts.
Ranges = tuple[tuple[float, float | None], ...]


@dataclass(frozen=True, kw_only=True)
class VideoRecord:
    """What became of one input."""

    id: str
    source: str
    status: Status
    reason: str = ""
    detail: str = ""
    split: Split | None = None
    frames: int = 0
    candidates: int = 0
    samples: int = 0
    title: str = ""
    author: str = ""
    page: str = ""
    licence: str = UNKNOWN
    rendition: str = ""  # of a download: its URL, or yt-dlp's name for the format
    lines: int = 0  # the short side before rescaling; 0 if not known
    group: str = ""  # shared by videos with footage in common; empty for one that stands alone
    ranges: Ranges = ()  # that a list limits it to
    listed_group: str = ""  # what a list calls the videos that have to stay in one split with it


@dataclass(frozen=True)
class Stage:
    """One step of the funnel."""

    name: str
    unit: str  # videos, patches, or what a group of frames is called
    entered: int
    kept: int
    dropped: dict[str, int]  # by reason
    note: str = ""  # the flags that changed it from the recipe's

    @classmethod
    def of(cls, name: str, unit: str, kept: int, dropped: dict[str, int]) -> "Stage":
        dropped = {reason: int(count) for reason, count in sorted(dropped.items()) if count}
        return cls(name, unit, int(kept) + sum(dropped.values()), int(kept), dropped)


@dataclass(frozen=True)
class FileRecord:
    path: str  # relative to the dataset
    size: int
    sha256: str

    def __post_init__(self) -> None:
        if Path(self.path).is_absolute() or ".." in Path(self.path).parts:
            raise ValueError(f"{self.path} lies outside the dataset")


@dataclass(frozen=True)
class ShardRecord(FileRecord):
    split: Split
    samples: int
    plan: str  # digest of which samples it holds, in which order


@dataclass(frozen=True)
class MergedDataset:
    """One of those that `merge` has copied from."""

    name: str  # of its folder
    samples: int  # that were taken
    settings: DatasetSettings


@dataclass(frozen=True, kw_only=True)
class Manifest:
    """What a dataset holds and how it came about, as `build_dataset` returns it. See docs/reference/format.md."""

    format_version: int = 1  # a build always gives it
    settings: DatasetSettings
    seed: int
    funnel: list[Stage] = field(default_factory=list)
    shards: list[ShardRecord] = field(default_factory=list)
    sidecar: FileRecord | None = None
    videos: list[VideoRecord] = field(default_factory=list)
    sides: dict[str, Split] = field(default_factory=dict)  # the split of each video that it or an ancestor used, by id
    divided_groups: list[str] = field(default_factory=list)  # those that are known to lie in several splits
    merged_from: list[MergedDataset] = field(default_factory=list)  # empty if it was built from videos

    @property
    def known_sides(self) -> dict[str, Split]:
        """`sides`, or in the formats that lack it, the split of each video that gave samples."""
        return self.sides or {video.id: video.split for video in self.videos if video.split}

    @property
    def samples(self) -> int:
        return sum(shard.samples for shard in self.shards)

    @property
    def all_settings(self) -> list[DatasetSettings]:
        """Those that its samples were made with. A merged dataset's own are only the first of them."""
        return [one.settings for one in self.merged_from] or [self.settings]

    @property
    def giving(self) -> list[VideoRecord]:
        """The videos that gave samples."""
        return [video for video in self.videos if video.samples]

    @property
    def files(self) -> list[FileRecord]:
        return [*self.shards, self.sidecar] if self.sidecar else [*self.shards]

    @property
    def is_one_group(self) -> bool:
        """Whether all the videos that gave samples share footage, so that no split keeps them apart."""
        return len({video.group or video.id for video in self.giving}) == 1

    def to_json(self) -> str:
        return json.dumps(asdict(self), indent=1) + "\n"


def read_manifest(path: Path) -> Manifest:
    damaged = f"{path} is damaged or is not an adaconv manifest"
    try:
        fields = json.loads(path.read_bytes())
        version = int(fields["format_version"])
    except (ValueError, KeyError, TypeError):
        raise AdaconvError(f"{damaged}; check the path, or run `adaconv dataset` again") from None
    check_version(version, FORMAT_VERSION, path)
    try:
        return TypeAdapter(Manifest).validate_python(fields)
    except ValidationError as error:
        problem = error.errors()[0]
        raise AdaconvError(f"{damaged}: {'.'.join(map(str, problem['loc']))}: {problem['msg']}") from None


def check_version(found: int, known: int, path: Path) -> None:
    require(
        found <= known,
        f"{path} has format version {found}, newer than this adaconv reads ({known}); upgrade adaconv",
    )


@dataclass(frozen=True)
class PlaceRecord:
    """Where a dataset's videos lay. It names the user's folders, so it stays in `.work`.

    Each place is kept twice: as seen from the dataset, and absolute, for when the dataset is moved alone.
    """

    files: dict[str, list[str]]  # by the id of each local video
    sources: dict[str, str]  # each video's name as it was given, by its shared name
    listed: dict[str, str]  # each local video's id, by its name in the list of sources
    downloads: list[str]  # folders


@dataclass(frozen=True)
class StoredDataset:
    """A finished dataset on disk."""

    folder: Path
    manifest: Manifest
    publishing: bool = False  # a build has staged everything, and stopped while moving it into place

    def locate(self, file: FileRecord) -> Path:
        staged = self.folder / STAGED / file.path
        return staged if self.publishing and staged.exists() else self.folder / file.path

    def shards(self, split: Split | None = None) -> list[ShardRecord]:
        return [shard for shard in self.manifest.shards if split in (None, shard.split)]


def is_finished(folder: Path) -> bool:
    return (folder / MANIFEST).is_file() or (folder / STAGED / MANIFEST).is_file()


def open_dataset(folder: Path) -> StoredDataset:
    require_local(folder)
    require(folder.exists(), f"{folder} does not exist; build a dataset there with `adaconv dataset`")
    if (folder / STAGED / MANIFEST).is_file():
        return StoredDataset(
            folder, _with_own_sources(read_manifest(folder / STAGED / MANIFEST), folder), publishing=True
        )
    if not (folder / MANIFEST).is_file():
        require(
            not (folder / PROGRESS).exists(),
            f"the build in {folder} has not finished; run the same `adaconv dataset` command to finish it",
        )
        require(
            not (folder / MERGE_PLAN).exists(),
            f"the merge in {folder} has not finished; run the same `adaconv merge` command to finish it",
        )
        refuse_export(folder)
        raise AdaconvError(f"{folder} is not a dataset: it has no {MANIFEST}; give the --out of a build")
    return StoredDataset(folder, _with_own_sources(read_manifest(folder / MANIFEST), folder))


def require_local(folder: Path) -> None:
    url = url_in(folder)
    require(
        not url,
        f"{url} is an address, and a dataset is read from a folder; download it first, as with `aws s3 sync` or "
        "`hf download --repo-type dataset --local-dir`",
    )


def refuse_export(folder: Path) -> None:
    if any(folder.glob("tri_*list.txt")) or any(folder.glob("sep_*list.txt")):
        raise AdaconvError(
            f"{folder} is in Vimeo-90K's layout, as an export is, and is no dataset; give the one that it was exported "
            "from, or build one of it with `adaconv dataset`, --recipe vimeo and a new --out"
        )
    require(
        not any(any(folder.glob(files)) for files in ("data/*.parquet", "data/*.tar", "UNFINISHED")),
        f"{folder} is an export, which other tools read, and is no dataset; give the one that it was exported from",
    )


def _with_own_sources(manifest: Manifest, folder: Path) -> Manifest:
    """The file has no absolute paths. With the builder's own record at hand, each video is named as it was given."""
    record = read_record(folder / PLACES, PlaceRecord)
    given = record.sources if record else {}
    videos = [replace(video, source=given.get(video.source, video.source)) for video in manifest.videos]
    return replace(manifest, videos=videos)
