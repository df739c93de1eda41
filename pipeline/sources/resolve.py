"""From the sources that a user names to a list of entries and the services to search."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from adaconv.console import log
from adaconv.dataset.manifest import PLACES, PlaceRecord, Split
from adaconv.errors import require
from adaconv.files import is_url, printable, read_record
from adaconv.pipeline.sources.entries import Entry
from adaconv.pipeline.sources.lists import Row, read_list, without_labels
from adaconv.pipeline.sources.options import SourceRules
from adaconv.pipeline.sources.service import Service
from adaconv.pipeline.sources.services import SERVICES
from adaconv.video.reading.image_video import names_images, sequences_among, short_clips
from adaconv.video.reading.names import LIST_SUFFIXES, OTHER_SUFFIXES, VIDEO_SUFFIXES, is_pattern, numbered_images, walk

_SPLIT_SPELLINGS: dict[str, Split] = {
    "train": "train",
    "training": "train",
    "val": "val",
    "valid": "val",
    "validate": "val",
    "validation": "val",
    "dev": "val",
    "test": "test",
    "testing": "test",
}


@dataclass(frozen=True)
class Sources:
    entries: list[Entry]
    services: list[Service]
    unreachable: set[Path]  # named, or in a named folder: what is missing or unreadable, and folders that are empty
    fruitless: list[str]  # the named folders and lists that hold no videos


@dataclass(frozen=True)
class _Reach:
    """How far to look for videos, and the places that could not be looked in."""

    exclude: Path
    rules: SourceRules
    unreachable: set[Path] = field(default_factory=set)
    _records: dict[Path, PlaceRecord | None] = field(default_factory=dict)  # by folder

    def recorded_places(self, folder: Path, name: str) -> list[Path]:
        """A dataset's own list leaves out folders that would tell of the user. Its `.work` has them."""
        if folder not in self._records:
            self._records[folder] = read_record(folder / PLACES, PlaceRecord)
        record = self._records[folder]
        places = record.files.get(record.listed.get(name, ""), []) if record else []
        return [folder / place for place in places]

    def note_unreachable(self, path: str | Path) -> None:
        self.unreachable.add(Path(printable(os.path.abspath(path))))


def resolve(sources: Sequence[str | os.PathLike[str]], *, exclude: Path, rules: SourceRules | None = None) -> Sources:
    """Expand folders and lists. Nothing under `exclude`, the dataset's own folder, is searched."""
    entries: dict[object, Entry] = {}
    reach = _Reach(exclude, rules or SourceRules())
    fruitless = []
    for source in sources:
        if source in SERVICES:
            continue
        found = _expand(os.fspath(source), reach)
        if not found:
            fruitless.append(printable(os.fspath(source)))
        for entry in found:
            key = entry.path or entry.source
            entries[key] = _merged(entries[key], entry) if key in entries else entry
    services = [service for name, service in SERVICES.items() if name in sources]
    return Sources(list(entries.values()), services, reach.unreachable, fruitless)


def _merged(first: Entry, again: Entry) -> Entry:
    require(
        first.split == again.split or not (first.split and again.split),
        f"{first.source} is listed as both {first.split} and {again.split}; give it one split",
    )
    return first.completed_by(again)


def _expand(source: str, reach: _Reach) -> list[Entry]:
    if is_url(source):
        return [Entry(source)]
    path = Path(os.path.expanduser(source))
    require(bool(source) and input_exists(path), f"{source} does not exist; check the path")
    if path.is_dir():
        entries = list(_in_folder(path, reach))
    elif path.suffix.lower() in LIST_SUFFIXES:
        rows = read_list(path)
        require(bool(rows), f"{source} holds no videos; list a path or a URL on each line")
        if not reach.rules.takes_splits and any(row.split for row in rows):
            log.warning("%s has a split column, which a dataset of a format under 4 does not follow", source)
        entries = [entry for row in rows for entry in _in_row(row, path, reach)]
    else:
        require(path.is_file() or not path.exists(), f"{source} is not a regular file; save the video to one first")
        entries = [_local(path)]
    if entries and not reach.rules.takes_images:
        entries = [entry for entry in entries if not (entry.path and names_images(entry.path))]
        require(bool(entries), f"{source} holds no videos, and a dataset of format 1 or 2 takes no numbered images")
    return entries


def input_exists(path: Path) -> bool:
    """Whether a file, a folder or a pattern of numbered images does."""
    return os.path.exists(path) or (is_pattern(path) and os.path.isdir(path.parent) and bool(numbered_images(path)))


def _local(path: Path) -> Entry:
    absolute = Path(os.path.abspath(path))
    if ".." in path.parts and os.path.realpath(path) != os.path.realpath(absolute):  # it leads out of a link
        absolute = path.parent.resolve() / path.name
    title = absolute.parent.name if is_pattern(path) and not os.path.exists(path) else absolute.name
    return Entry(printable(path), absolute, title=printable(title))


def _in_folder(folder: Path, reach: _Reach) -> Iterator[Entry]:
    bundled: set[Path] = set()  # folders of short clips
    for parent, files in walk(folder, reach.exclude, reach.note_unreachable):
        yield from (_local(file) for file in files if file.suffix.lower() not in OTHER_SUFFIXES)
        if reach.rules.takes_images and parent not in bundled:
            yield from map(_local, sequences_among(files, by_names_alone=reach.rules.groups_by_names_alone))
            if clips := short_clips(parent):
                bundled.update(clip[0].parent for clip in clips)
                yield _local(parent)


def _is_video_name(text: str) -> bool:
    return Path(text).suffix.lower() in VIDEO_SUFFIXES


def _in_row(row: Row, list_file: Path, reach: _Reach) -> Iterator[Entry]:
    name = _name_in_row(row, list_file, reach)
    if name is None:
        if not row.may_be_heading:
            log.warning("%s, line %d: skipped, since it names no URL and no file", list_file, row.line)
        return
    entries: Iterable[Entry]
    if is_url(name):
        entries = [Entry(name)]
    else:
        path = _locate(name, list_file, reach)
        entries = _in_folder(path, reach) if os.path.isdir(path) else [_local(path)]
    split = _split_in(row, list_file) if reach.rules.takes_splits else None
    for entry in entries:
        yield replace(entry, split=split, **row.credits)  # type: ignore[arg-type]


def _split_in(row: Row, list_file: Path) -> Split | None:
    split = _SPLIT_SPELLINGS.get(row.split.lower())
    require(
        bool(split) or not row.split,
        f'{list_file}, line {row.line}: the split is "{row.split}"; write train, val or test, or leave it empty',
    )
    return split


def _name_in_row(row: Row, list_file: Path, reach: _Reach) -> str | None:
    """The part of the row that is most likely its URL or path. Each missing place that is tried is noted in `reach`."""

    def exists(text: str) -> bool:
        return input_exists(_locate(text, list_file, reach))

    def has_spaces(text: str) -> bool:
        return len(text.split()) > 1

    cells = [cell for cell in row.cells if cell]
    if not cells:
        return None
    starts = list(without_labels(cells[0]))

    # From the surest to the least sure.
    found = [cell for cell in cells if (is_url(cell) and not has_spaces(cell)) or exists(cell)]
    found += [start for start in starts if _is_video_name(start) and exists(start)]
    found += [cell for cell in cells if is_url(cell) or _is_video_name(cell)]
    if not found or (is_url(found[0]) and has_spaces(found[0])):  # labels may follow the name
        found = [start for start in starts if is_url(start) or _is_video_name(start) or exists(start)] + found
    return found[0] if found else None


def _locate(cell: str, list_file: Path, reach: _Reach) -> Path:
    """Relative paths start from the list's folder, or failing that from the current one."""
    path = Path(os.path.expanduser(cell))
    recorded = reach.recorded_places(list_file.parent, cell)
    places = (list_file.parent / path, *recorded, path, list_file.parent / cell.replace("\\", "/"))
    for place in places:
        if input_exists(place):
            return place
    for place in places:
        reach.note_unreachable(place)
    return places[0]
