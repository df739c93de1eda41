"""Keeping the videos of an existing dataset that are still named, but cannot be reached just now."""

from collections import defaultdict
from contextlib import suppress
from pathlib import Path

from adaconv.console import log
from adaconv.dataset.manifest import MANIFEST, StoredDataset, VideoRecord
from adaconv.errors import AdaconvError
from adaconv.files import is_url, printable
from adaconv.pipeline.extract.rules import Rules
from adaconv.pipeline.lineage.places import Places, entry_of
from adaconv.pipeline.runtime.tasks import Failure
from adaconv.pipeline.select.corpus import Corpus, Input
from adaconv.pipeline.select.groups import find_links
from adaconv.pipeline.sources.entries import Entry
from adaconv.pipeline.sources.resolve import Sources
from adaconv.pipeline.workspace.folder import Workspace
from adaconv.video.reading.containers import LFS_POINTER
from adaconv.video.reading.image_video import names_images
from adaconv.video.reading.numbering import is_pattern

# Verdicts on a dead address, or on what a sync service leaves in a file's place.
WITHOUT_CONTENT = ("gone", "not a video", LFS_POINTER)


class Retention:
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
        if not self._work.scores.load(video.id):
            return None
        self._stood_in_for.append(item)
        return Input(item.entry.completed_by(entry_of(video)), id=video.id)

    def forerunners(self, corpus: Corpus) -> dict[str, str]:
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
