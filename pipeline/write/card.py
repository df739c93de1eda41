"""What travels with a dataset: its card, its attribution, and the list that rebuilds it."""

import csv
import shlex
import subprocess
import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from pathlib import Path

from adaconv.console import log, size_text
from adaconv.dataset.manifest import (
    ATTRIBUTION,
    CARD,
    SOURCE_LIST,
    SPLITS,
    STAGED,
    UNKNOWN,
    WORK,
    Manifest,
    VideoRecord,
)
from adaconv.dataset.settings import DatasetSettings, flag_of, settings_of, value_text
from adaconv.files import is_url, printable, write_text
from adaconv.pipeline.select.corpus import EXCLUDED, may_name_any
from adaconv.pipeline.sources.entries import Downloaded, Entry
from adaconv.pipeline.sources.lists import escape_name
from adaconv.pipeline.sources.services import policy_for, service_of
from adaconv.pipeline.workspace import Workspace
from adaconv.report.templating import header_of, render
from adaconv.text import csv_text, escape_formula
from adaconv.version import __version__

IGNORED = f"{WORK}/\ndownloads/\n"  # git and the Hub's uploader both read this


def write_card_and_attribution(dataset: Path, manifest: Manifest, names: dict[str, str]) -> None:
    """Write them under `STAGED`. `names` are as for `source_list`."""
    for name, text in texts_of(manifest, names).items():
        write_document(dataset / STAGED / name, text)
    if not (dataset / ".gitignore").exists():
        write_text(dataset / ".gitignore", IGNORED)


def texts_of(manifest: Manifest, names: dict[str, str]) -> dict[str, str]:
    """By the name of each file. `names` are as for `source_list`."""
    used = [video for video in manifest.videos if video.status == "used"]
    texts = {CARD: _card(manifest, used), ATTRIBUTION: _attribution(used)}
    if manifest.merged_from:  # no list of videos builds it again
        return texts
    return texts | {SOURCE_LIST: source_list(used, names, with_splits=bool(manifest.sides))}


def write_document(path: Path, text: str) -> None:
    write_text(path, text, encoding="utf-8-sig" if path.suffix == ".csv" else "utf-8")  # Excel needs the mark


def _attribution(videos: list[VideoRecord]) -> str:
    rows = [
        [video.author or UNKNOWN, video.title or UNKNOWN, video.page or UNKNOWN, video.licence, video.id, video.source]
        for video in videos
    ]
    return _table(["author", "title", "page", "licence", "id", "source"], rows)


def _card(manifest: Manifest, used: list[VideoRecord]) -> str:
    licences: Counter[str] = Counter()  # samples under each
    origins: Counter[str] = Counter()  # videos from each
    credits = set()
    # A card of an older format has to be written as it was, since whatever differs from that is taken for the user's.
    counted = manifest.giving if manifest.format_version >= 5 else used
    for video in counted:
        licences[video.licence] += video.samples
        origin = policy_for(video.source).name if is_url(video.source) else "local files"
        origins[origin] += 1
        service = service_of(video.source)
        if service and service.credit:
            credits.add(service.credit)
    files = {shard.split: f"{shard.split}/*.h5" for shard in manifest.shards}
    return header_of(used, manifest.samples, files) + render(
        "card.md.jinja",
        manifest=manifest,
        version=__version__,
        used=len(counted),
        size=size_text(sum(shard.size for shard in manifest.shards)),
        samples={split: sum(shard.samples for shard in manifest.shards if shard.split == split) for split in SPLITS},
        excluded=[video for video in manifest.videos if video.reason == EXCLUDED.reason],
        origins=origins,
        consecutive=all(settings.frame_gap == 1 for settings in manifest.all_settings),
        changed_flags=_changed_flags,
        credits=sorted(credits),
        licences=licences.most_common(),
        flags=shlex.join(flags_of(replace(manifest.settings, exclude=()), manifest.format_version)),
    )


def _changed_flags(settings: DatasetSettings) -> str:
    defaults = asdict(DatasetSettings())
    changed = {name: value for name, value in asdict(settings).items() if value != defaults[name]}
    return " ".join(f"{flag_of(name)} {value_text(value)}" for name, value in changed.items())


def source_list(videos: Iterable[VideoRecord | Entry], names: dict[str, str], *, with_splits: bool) -> str:
    """`names` says how to list each source that is a local file."""
    header = ["url", "licence", "author", "title", "page", "rendition", "split", "start", "end", "group"]
    rows = []
    for video in videos:
        cells = [names.get(video.source, video.source), video.licence, video.author, video.title, video.page]
        cells += [video.rendition, video.split or ""]
        times = [[f"{start:f}", "" if end is None else f"{end:f}"] for start, end in video.ranges or ()]
        rows += [dict(zip(header, [*cells, *pair, video.listed_group], strict=True)) for pair in times or [["", ""]]]
    left_out = set() if with_splits else {"split"}
    if not any(row["start"] for row in rows):
        left_out |= {"start", "end"}
    if not any(row["group"] for row in rows):
        left_out.add("group")
    header = [name for name in header if name not in left_out]
    return _table(header, [[row[name] for name in header] for row in rows])


def flags_of(settings: DatasetSettings, format_version: int) -> list[str]:
    """The words that give `adaconv dataset` these settings."""
    values = {name: getattr(settings, name) for name in settings_of(format_version)}
    values["format_version"] = format_version
    words = []
    for name, value in values.items():
        for item in value if isinstance(value, tuple) else [value]:
            if item is not None and item != "":
                words += [flag_of(name), str(item)]
    return words


def _table(header: list[str], rows: list[list[str]]) -> str:
    return quoted_csv([[escape_formula(cell) for cell in row] for row in (header, *rows)])


def quoted_csv(rows: Iterable[list[str]]) -> str:
    return csv_text(rows, quoting=csv.QUOTE_ALL)


def offer_fetched_videos(
    entries: Sequence[Entry], settings: DatasetSettings, format_version: int, work: Workspace, downloads: Path
) -> None:
    """After Ctrl-C, log the command that makes a dataset of what has been fetched so far.

    The list names finished downloads by their URLs, so the credits stay right and no request is made.
    """
    recalled = (Downloaded.recall(entry, downloads) for entry in entries if not entry.path)
    fetched = [done.entry for done in recalled if done]
    if not fetched:
        return
    local = [entry for entry in entries if entry.path]
    locations = {entry.source: escape_name(printable(entry.path.as_posix())) for entry in local if entry.path}
    file = work.folder / "fetched.csv"
    listed = fetched + local
    write_document(file, source_list(listed, locations, with_splits=any(entry.split for entry in listed)))
    exclude = tuple(name for name in settings.exclude if may_name_any(name, listed))
    flags = flags_of(replace(settings, exclude=exclude), format_version)
    words = ["adaconv", "dataset", str(file), "--out", str(work.dataset), "--downloads", str(downloads), *flags]
    command = subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)
    log.info("To make a dataset of the %d videos fetched so far, with no network, run: %s", len(fetched), command)
