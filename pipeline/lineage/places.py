"""Where a dataset's videos and downloads may be now, from where they lay when it was built."""

import json
import os
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from adaconv.dataset.manifest import PLACES, SOURCE_LIST, STAGED, StoredDataset, VideoRecord
from adaconv.dataset.place_record import PlaceRecord
from adaconv.dataset.sharing import tells_of_the_user
from adaconv.errors import AdaconvError
from adaconv.files import is_url, printable, write_text
from adaconv.pipeline.extract.probe import ProbeCache
from adaconv.pipeline.sources.entries import Entry
from adaconv.pipeline.sources.lists import read_list


@dataclass(frozen=True)
class Places:
    files: dict[str, list[Path]]  # by the id of each local video: where it may be, the likeliest first
    downloads: list[Path]  # folders

    @classmethod
    def of(cls, dataset: StoredDataset) -> "Places":
        record = PlaceRecord.read(dataset.folder / PLACES)
        files, downloads = (record.files, record.downloads) if record else _guessed(dataset)
        local = [video for video in dataset.manifest.videos if not is_url(video.source)]
        return cls(
            {
                video.id: _absolute(dataset.folder, [*files.get(video.id, []), Path(video.source).absolute()])
                for video in local
            },
            _absolute(dataset.folder, [*downloads, "downloads"]),
        )


def record_places(
    dataset: Path,
    files: dict[VideoRecord, Path],
    sources: dict[str, str],
    listed: dict[str, str],
    downloads: list[Path],
) -> None:
    """Stage the record. By each shared name, `sources` is the name as it was given, and `listed` its `listed_name`."""

    def both(path: Path) -> list[str]:
        return [str(_seen_from(dataset, path)), str(path)]

    record = PlaceRecord(
        files={video.id: both(path) for video, path in files.items()},
        sources=sources,
        listed={listed[video.source]: video.id for video in files},
        downloads=[name for folder in downloads if folder.is_dir() for name in both(folder)],
    )
    write_text(dataset / STAGED / PLACES, json.dumps(asdict(record)))


def listed_name(dataset: Path, video: VideoRecord, path: Path) -> str:
    """For the list of sources: the way from the dataset to the video, unless that would tell of the user."""
    seen = _seen_from(dataset, path)
    is_private = tells_of_the_user(dataset.resolve(), Path(os.path.normpath(dataset.resolve() / seen)))
    return video.source if is_private else printable(seen.as_posix())


def entry_of(video: VideoRecord, path: Path | None = None) -> Entry:
    return Entry(video.source, path, video.title, video.author, video.page, video.licence, rendition=video.rendition)


def _seen_from(dataset: Path, video: Path) -> Path:
    """The video's path from the dataset's folder.

    Where the plain relative path would lead astray, since `..` leaves a link's target, the links are resolved first.
    """
    try:
        as_named = os.path.relpath(video, dataset)
        if os.path.realpath(dataset / as_named) == os.path.realpath(video):
            return Path(as_named)
        return Path(os.path.relpath(video.parent.resolve() / video.name, dataset.resolve()))
    except ValueError:  # on another drive, on Windows
        return video


def _guessed(dataset: StoredDataset) -> tuple[dict[str, list], list]:
    """For a dataset with no record: from the files that it has hashed, and from its list of the used videos."""
    files = ProbeCache(dataset.folder).paths()
    urls = [video for video in dataset.manifest.videos if is_url(video.source)]
    downloads = [path.parent for video in urls for path in files.get(video.id, [])]
    used = [video for video in dataset.manifest.videos if video.status == "used"]
    with suppress(OSError, AdaconvError):
        rows = read_list(dataset.folder / SOURCE_LIST)
        if len(rows) == len(used):
            for video, row in zip(used, rows, strict=True):
                files.setdefault(video.id, []).insert(0, Path(row.cells[0]))
    return files, downloads


def _absolute(dataset: Path, names: list[str | Path]) -> list[Path]:
    """Without repeats. A relative name is tried both from the dataset's name and from where a link to it leads."""
    starts = (dataset, dataset.resolve())
    return list(dict.fromkeys(Path(os.path.abspath(start / name)) for name in names for start in starts))
