"""What a build takes from earlier datasets: the one in its own folder, and the one that `--from` names.

The dataset of `--from` is read, and never written.
"""

import os
from collections import defaultdict
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path

from adaconv.console import log
from adaconv.dataset.manifest import (
    MANIFEST,
    PLACES,
    SOURCE_LIST,
    STAGED,
    PlaceRecord,
    StoredDataset,
    VideoRecord,
    open_dataset,
)
from adaconv.dataset.settings import DatasetSettings, flag_of
from adaconv.dataset.sharing import tells_of_the_user
from adaconv.errors import AdaconvError, require
from adaconv.files import is_url, printable, read_record, write_record
from adaconv.pipeline.cluster.sandbox import Failure
from adaconv.pipeline.extract.fingerprint import find_links
from adaconv.pipeline.extract.inputs import ProbeCache
from adaconv.pipeline.extract.rules import Rules, rules_for
from adaconv.pipeline.select.corpus import EXCLUDED, Corpus, Input
from adaconv.pipeline.sources.entries import Downloaded, Entry
from adaconv.pipeline.sources.lists import escape_name, read_list, unescape_name
from adaconv.pipeline.sources.options import SourceRules
from adaconv.pipeline.sources.resolve import Sources, by_vimeo_lists, input_exists
from adaconv.pipeline.workspace import ScoreCache, Workspace
from adaconv.video.reading.containers import LFS_POINTER
from adaconv.video.reading.image_video import names_images
from adaconv.video.reading.names import is_pattern, numbered_images

# Verdicts on a dead address, or on what a sync service leaves in a file's place.
WITHOUT_CONTENT = ("gone", "not a video", LFS_POINTER)


@dataclass(frozen=True)
class Places:
    """Where a dataset's videos and downloads may be now, from where they lay when it was built."""

    files: dict[str, list[Path]]  # by the id of each local video: where it may be, the likeliest first
    downloads: list[Path]  # folders

    @classmethod
    def of(cls, dataset: StoredDataset) -> "Places":
        record = read_record(dataset.folder / PLACES, PlaceRecord)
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
    write_record(dataset / STAGED / PLACES, asdict(record))


def listed_name(dataset: Path, video: VideoRecord, path: Path) -> str:
    """For the list of sources: the way from the dataset to the video, unless that would tell of the user."""
    seen = _seen_from(dataset, path)
    is_private = tells_of_the_user(dataset.resolve(), Path(os.path.normpath(dataset.resolve() / seen)))
    return escape_name(video.source if is_private else printable(seen.as_posix()))


def entry_of(video: VideoRecord, path: Path | None = None) -> Entry:
    credits = (video.title, video.author, video.page, video.licence)
    return Entry(
        video.source, path, *credits, rendition=video.rendition, ranges=video.ranges, listed_group=video.listed_group
    )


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
        by_row = [video for video in used for _ in range(len(video.ranges) or 1)]
        if len(rows) == len(by_row):
            for video, row in zip(by_row, rows, strict=True):
                files.setdefault(video.id, []).insert(0, Path(unescape_name(row.cells[0])))
    return files, downloads


def _absolute(dataset: Path, names: list[str | Path]) -> list[Path]:
    """Without repeats. A relative name is tried both from the dataset's name and from where a link to it leads."""
    starts = (dataset, dataset.resolve())
    return list(dict.fromkeys(Path(os.path.abspath(start / name)) for name in names for start in starts))


@dataclass(frozen=True)
class Parent:
    """The dataset that a new one is derived from."""

    dataset: StoredDataset

    @classmethod
    def of(cls, folder: Path, out: Path) -> "Parent":
        parent = cls(open_dataset(folder.absolute()))
        require(
            not parent.dataset.manifest.merged_from,
            f"{folder} was merged from other datasets, and has no videos to draw from. Derive from those, and merge "
            "the results; or take some of its samples with `adaconv merge` and --where",
        )
        require(
            not out.resolve().is_relative_to(folder.resolve()),
            f"--out must lie outside {folder}, which --from never changes",
        )
        return parent

    @property
    def settings(self) -> DatasetSettings:
        return self.dataset.manifest.settings

    @cached_property
    def places(self) -> Places:
        return Places.of(self.dataset)

    @cached_property
    def rules(self) -> Rules:
        return rules_for(self.dataset.manifest.format_version, self.settings)

    def entries_with(self, named: list[Entry], rules: SourceRules, exclude: tuple[str, ...]) -> list[Entry]:
        """Its videos, and those that are named besides. What is said of a named one comes first."""
        entries = {entry.path or entry.source: entry for entry in named}
        sources = {entry.source for entry in named}
        images = {file for entry in named for file in _images_of(entry)}
        videos = self.dataset.manifest.videos
        own = list(filter(None, map(self._entry_of, videos)))
        if self.rules.sources != rules:  # an excluded folder stays whole, since its id is what excludes it
            whole = {video.source for video in videos if video.id in exclude}
            own = [one for one in own if one.source in whole] + by_vimeo_lists(
                [one for one in own if one.source not in whole], rules
            )
        for entry in own:
            place = entry.path or entry.source
            if place in entries:
                entries[place] = entries[place].completed_by(entry)
            elif images and not images.isdisjoint(_images_of(entry)):  # an older format has grouped them otherwise
                continue
            elif entry.path and entry.source in sources:  # another file, named from another folder
                entries[place] = replace(entry, source=printable(entry.path))
            else:
                entries[place] = entry
        return list(entries.values())

    def _entry_of(self, video: VideoRecord) -> Entry | None:
        """A rejected video counts too if it is at hand, since other settings may accept it."""
        if video.status == "failed":
            return None
        if is_url(video.source):
            entry = entry_of(video)
            is_at_hand = any(Downloaded.recall(entry, folder) for folder in self.places.downloads)
            return entry if is_at_hand or video.status == "used" or video.reason == EXCLUDED.reason else None
        places = self.places.files[video.id]
        found = next(filter(input_exists, places), None)
        return entry_of(video, found or places[-1]) if found or video.status == "used" else None

    def lend_scores(self, work: Workspace) -> None:
        """Copy what mining has found in its videos, and in those that it only remembers."""
        manifest = self.dataset.manifest
        theirs = self._scores(work.scores.key)
        for video_id in {video.id for video in manifest.videos} | set(manifest.sides):
            work.scores.copy_from(theirs, video_id)
        probes = ProbeCache(work.dataset)
        probes.learn_from(ProbeCache(self.dataset.folder))
        probes.save()

    def announce_mining(self, rules: Rules, work: Workspace) -> None:
        """Say if its videos have to be mined again, and why."""
        theirs = self._scores(rules.key)
        used = [video.id for video in self.dataset.manifest.videos if video.status == "used"]
        missing = sum(not (work.scores.holds(video) or theirs.holds(video)) for video in used)
        if missing:
            log.info("%d videos of %s have to be mined again, since %s", missing, self.dataset.folder, self._why(rules))

    def warn_of_share(self, settings: DatasetSettings) -> None:
        if settings.validation_share != self.settings.validation_share:
            log.warning("Every video keeps its split, so --validation-share decides only the splits of new videos")

    def _why(self, rules: Rules) -> str:
        if self.rules.mining.format_version != rules.mining.format_version:
            return f"it is of format {self.rules.format_version}"
        before, now = self.rules.mining.settings, rules.mining.settings
        if changed := [flag_of(name) for name in now if now[name] != before[name]]:
            return f"the scores depend on {' and '.join(changed)}"
        if self.rules.key != rules.key:
            return "--skip-filter changes which triplets are scored"
        return "its .work folder has no scores of them by these rules"

    def warn_of_changes(self, corpus: Corpus) -> None:
        """Of the videos that it used, and that are now other files."""
        videos = self.dataset.manifest.videos
        present = {item.id for item in corpus.inputs}
        excluded = {item.entry.source for item in corpus.inputs if item.failure == EXCLUDED}
        excluded |= {item.entry.source.rpartition("#")[0] for item in corpus.inputs}  # or divided by Vimeo-90K's lists
        lost = [v.source for v in videos if v.status == "used" and v.id not in present and v.source not in excluded]
        if lost:
            log.warning(
                "%d videos of %s have changed since it was built, such as %s", len(lost), self.dataset.folder, lost[0]
            )

    def _scores(self, key: str) -> ScoreCache:
        return Workspace.of(self.dataset.folder, self.settings.shape, key).scores


def _images_of(entry: Entry) -> list[Path]:
    """Those that its pattern names, if it is one."""
    return [file for _, file in numbered_images(entry.path)] if entry.path and is_pattern(entry.path) else []


class Retention:
    """Keeps the videos of an existing dataset that are still named, but cannot be reached just now."""

    def __init__(self, earlier: list[StoredDataset], work: Workspace, rules: Rules) -> None:
        """Where the `earlier` datasets differ, the last counts."""
        self._used: dict[Path | str, VideoRecord] = {}  # by URL, or by each place where its file may be
        for dataset in earlier:
            self._used |= _used_by_place(dataset)
        self._places: dict[str, list[Path]] = defaultdict(list)  # by id
        for place, video in self._used.items():
            if isinstance(place, Path):
                self._places[video.id].append(place)
        self._work = work
        videos = earlier[-1].manifest.videos if earlier and rules.mining.reads_as_format_2 else []
        self._unreadable = [video for video in videos if video.detail.startswith("IndexError")]
        self._stood_in_for: list[Input] = []  # inputs that cannot be read now, and so keep their old content

    def standing_verdict(self, entry: Entry) -> Failure | None:
        """A failure that is not to be tried again unless the file changes.

        Formats 1 and 2 could not read a video in which a track appears. To read it now would displace their samples.
        """
        video = next((one for one in self._unreadable if one.id == entry.id or one.source == entry.source), None)
        if video is None or (entry.path and _is_newer(entry.path, self._work.dataset / MANIFEST)):
            return None
        return Failure(video.status, video.reason, video.detail)

    def hidden(self, found: Sources) -> list[Entry]:
        """The dataset's videos in a named folder that is now missing, unreadable or empty, as on an unplugged drive."""
        seen = {self._used[place].id for place in map(_place_of, found.entries) if place in self._used}
        empty_names = {folder.name for folder in found.unreachable if folder.is_dir()}
        entries = []
        for place, video in self._used.items():
            if isinstance(place, str) or video.id in seen:
                continue
            is_unreachable = not found.unreachable.isdisjoint([place, *place.parents])
            if is_unreachable or (empty_names and self._may_have_moved(video, empty_names)):
                seen.add(video.id)
                entries.append(entry_of(video, place))
        return entries

    def _may_have_moved(self, video: VideoRecord, names: set[str]) -> bool:
        """Whether its folder has gone from every known place, and one of these may be it, mounted elsewhere."""
        folders = [folder for place in self._places[video.id] for folder in place.parents if folder.name in names]
        return bool(folders) and not any(folder.exists() for folder in folders)

    def stand_in(self, item: Input, corpus: Corpus) -> Input | None:
        """If this input cannot be read now, one with the content that the dataset already has under its name."""
        video = self._used.get(_place_of(item.entry))
        if video is None or item.id == video.id or not _is_out_of_reach(item, corpus):
            return None
        if not self._work.scores.load(video.id, video.ranges) or item.entry.ranges not in (None, video.ranges):
            return None
        self._stood_in_for.append(item)
        return Input(item.entry.completed_by(entry_of(video)), id=video.id)

    def predecessors(self, corpus: Corpus) -> dict[str, str]:
        """By the id of numbered images that have been added to, edited or renumbered, the id that they had.

        They are known by their pattern, or else by their order in a folder from which as many have gone as have come.
        They must also share footage with what they replace, if that gave samples.
        """
        present = {item.id for item in corpus.inputs}
        before = {place: video.id for place, video in self._used.items() if video.id not in present}
        unknown = [item for item in corpus.inputs if item.id in corpus.rows and item.id not in self._places]
        now = {_place_of(item.entry): item.id for item in unknown if item.path and names_images(item.path)}
        found = {now[place]: before.pop(place) for place in now.keys() & before.keys()}
        lost = _by_folder(before)
        for folder, ids in _by_folder({place: new for place, new in now.items() if new not in found}).items():
            if len(ids) == len(lost[folder]):
                found.update(zip(ids, lost[folder], strict=True))
        giving = {video.id for video in self._used.values() if video.samples}
        return {new: old for new, old in found.items() if old not in giving or self._share_footage(new, old)}

    def _share_footage(self, one: str, other: str) -> bool:
        return bool(find_links({video: self._work.scores.fingerprint(video) for video in (one, other)}))

    def check(self, corpus: Corpus) -> None:
        """Raises `AdaconvError` if a video would lose its samples through an accident."""
        for item in corpus.inputs:
            video = self._used.get(_place_of(item.entry))
            if video and video.id not in corpus.rows and _is_out_of_reach(item, corpus):
                raise AdaconvError(
                    f"{video.source} is in the dataset and cannot be read now ({_reason(item, corpus)}); the dataset "
                    "is unchanged. Make it readable again, or leave it out of the sources or with --exclude"
                )
        standing_in = {item.entry.source for item in corpus.inputs if item.is_stand_in}
        if replaced := [item for item in self._stood_in_for if item.entry.source in standing_in]:
            first = min(replaced, key=lambda item: item.entry.source)
            log.warning(
                "%d videos of the dataset cannot be reached, such as %s (%s). They stay in it until the sources "
                "no longer name them, or an empty folder that held them",
                len(replaced),
                first.entry.source,
                _reason(first, corpus),
            )


def _by_folder(ids: dict[Path | str, str]) -> dict[Path, list[str]]:
    """From the ids by place, those of patterns by their folder, in the order of their names."""
    found = defaultdict(list)
    for place, video_id in sorted(ids.items(), key=str):
        if isinstance(place, Path) and is_pattern(place):
            found[place.parent].append(video_id)
    return found


def _is_newer(file: Path, other: Path) -> bool:
    with suppress(OSError):
        return file.stat().st_mtime > other.stat().st_mtime
    return False


def _used_by_place(dataset: StoredDataset) -> dict[Path | str, VideoRecord]:
    files = Places.of(dataset).files
    used = [video for video in dataset.manifest.videos if video.status == "used"]
    by_place: dict[Path | str, VideoRecord] = {video.source: video for video in used if is_url(video.source)}
    ranked = [(rank, path, video) for video in used for rank, path in enumerate(files.get(video.id, []))]
    for _, path, video in sorted(ranked, key=lambda item: item[0]):  # the likelier video gets a place that two claim
        by_place.setdefault(Path(printable(path)), video)
    return by_place


def _place_of(entry: Entry) -> Path | str:
    return Path(printable(entry.path)) if entry.path else entry.source


def _reason(item: Input, corpus: Corpus) -> str:
    return item.failure.reason if item.failure else corpus.mined[item.id].rejection


def _is_out_of_reach(item: Input, corpus: Corpus) -> bool:
    if item.failure and item.failure.status == "failed":
        return True
    return _reason(item, corpus) in WITHOUT_CONTENT
