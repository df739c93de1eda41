"""From the sources that a user names to a list of entries and the services to search."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from adaconv.console import log
from adaconv.dataset.manifest import PLACES, PlaceRecord
from adaconv.errors import require
from adaconv.files import is_url, printable, read_record
from adaconv.pipeline.sources.columns import united, warn_of_unused, with_choices
from adaconv.pipeline.sources.entries import Entry
from adaconv.pipeline.sources.lists import Row, read_list, unescape_name, without_labels
from adaconv.pipeline.sources.options import SourceRules
from adaconv.pipeline.sources.service import Service
from adaconv.pipeline.sources.services import SERVICES
from adaconv.video.reading import vimeo
from adaconv.video.reading.image_video import names_images, sequences_among, short_clips
from adaconv.video.reading.names import LIST_SUFFIXES, OTHER_SUFFIXES, VIDEO_SUFFIXES, is_pattern, numbered_images, walk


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
        found = by_vimeo_lists(_expand(os.fspath(source), reach), reach.rules)
        if not found:
            fruitless.append(printable(os.fspath(source)))
        for entry in found:
            key = entry.path or entry.source
            entries[key] = _merged(entries[key], entry) if key in entries else entry
    services = [service for name, service in SERVICES.items() if name in sources]
    return Sources(list(entries.values()), services, reach.unreachable, fruitless)


def _merged(first: Entry, again: Entry) -> Entry:
    for name, one, other in (("split", first.split, again.split), ("group", first.listed_group, again.listed_group)):
        require(
            one == other or not (one and other),
            f"{first.source} is listed as both {one} and {other}; give it one {name}",
        )
    return replace(first.completed_by(again), ranges=united(first.ranges, again.ranges))


def _expand(source: str, reach: _Reach) -> list[Entry]:
    if is_url(source):
        return [Entry(source)]
    path = Path(os.path.expanduser(source))
    require(bool(source) and input_exists(path), f"{source} does not exist; check the path")
    if path.is_dir():
        entries = list(_in_folder(path, reach))
    elif path.stem in vimeo.LISTS and vimeo.frames_folder(path.parent).is_dir() and reach.rules.takes_vimeo_lists:
        parts = [vimeo.Part(folder, path.stem) for folder in sorted(vimeo.frames_folder(path.parent).glob("[0-9]*"))]
        entries = [replace(_local(part.path), title=part.folder.name) for part in parts if part.clips()]
    elif path.suffix.lower() in LIST_SUFFIXES:
        entries = _in_list(path, reach)
    else:
        require(path.is_file() or not path.exists(), f"{source} is not a regular file; save the video to one first")
        entries = [_local(path)]
    if entries and not reach.rules.takes_images:
        entries = [entry for entry in entries if not (entry.path and names_images(entry.path))]
        require(bool(entries), f"{source} holds no videos, and a dataset of format 1 or 2 takes no numbered images")
    return entries


def input_exists(path: Path) -> bool:
    """Whether a file, a folder, a part of Vimeo-90K or a pattern of numbered images does."""
    if part := vimeo.Part.of(path):
        return bool(part.clips())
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


def _in_list(list_file: Path, reach: _Reach) -> list[Entry]:
    rows = read_list(list_file)
    require(bool(rows), f"{list_file} holds no videos; list a path or a URL on each line")
    named = []
    for row in rows:
        if name := _name_in_row(row, list_file, reach):
            named.append((row, name))
        elif not row.may_be_heading:
            log.warning("%s, line %d: skipped, since it names no URL and no file", list_file, row.line)
    warn_of_unused(list_file, named, reach.rules)
    return [
        with_choices(replace(entry, **row.credits), row, list_file, reach.rules)  # type: ignore[arg-type]
        for row, name in named
        for entry in _named(name, list_file, reach)
    ]


def _named(name: str, list_file: Path, reach: _Reach) -> Iterable[Entry]:
    if is_url(name):
        return [Entry(name)]
    path = _locate(name, list_file, reach)
    return _in_folder(path, reach) if os.path.isdir(path) else [_local(path)]


def by_vimeo_lists(entries: list[Entry], rules: SourceRules) -> list[Entry]:
    """Divide each numbered folder of Vimeo-90K into its lists' parts, and give each part and clip its list's split."""
    divided, unlisted, missing = [], [], []
    for entry in entries:
        if not (entry.path and vimeo.lists_above(entry.path) and entry.path.is_dir()):
            divided.append(entry)
        elif not rules.takes_vimeo_lists:
            log.warning(
                "A dataset of a format under 5 does not follow Vimeo-90K's lists, and may train on its test set"
            )
            return entries
        else:
            listed = vimeo.listed_in(entry.path)
            unlisted += [clip for clip in sorted(entry.path.glob("[0-9]*")) if clip.name not in listed]
            missing += [entry.path / clip for clip in listed if not (entry.path / clip).is_dir()]
            divided += [_of_part(entry, part) for part in vimeo.parts_of(entry.path)]
    if missing:
        log.warning("%d clips that Vimeo-90K's lists name are missing, such as %s", len(missing), missing[0])
    if unlisted:
        log.warning("Leaving out %d clips that none of Vimeo-90K's lists names, such as %s", len(unlisted), unlisted[0])
    return [_with_listed_split(entry) for entry in divided] if rules.takes_vimeo_lists else divided


def _of_part(folder: Entry, part: vimeo.Part) -> Entry:
    """A split that the whole folder was given cannot move its held-out clips."""
    split = folder.split if vimeo.LISTS[part.listing] == "train" else None
    return replace(folder, source=f"{folder.source}#{part.listing}", path=part.path, split=split)


def _with_listed_split(entry: Entry) -> Entry:
    """Without a list for val, --validation-share takes that from the training list."""
    listing = vimeo.list_of(entry.path) if entry.path else None
    if entry.split or not (entry.path and listing):
        return entry
    folder = part.folder if (part := vimeo.Part.of(entry.path)) else entry.path.parent.parent
    has_val = any(vimeo.LISTS[file.stem] == "val" for file in vimeo.lists_above(folder))
    split = vimeo.LISTS[listing]
    return replace(entry, split=split) if split != "train" or has_val else entry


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
    respelt = (unescape_name(cell), cell.replace("\\", "/"))
    places = (list_file.parent / path, *recorded, path, *(list_file.parent / name for name in respelt))
    for place in places:
        if input_exists(place):
            return place
    for place in places:
        reach.note_unreachable(place)
    return places[0]
