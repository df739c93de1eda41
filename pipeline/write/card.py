"""What travels with a dataset: its card, its attribution, and the list that rebuilds it."""

import csv
import io
import os
from collections import Counter
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path

from adaconv import __version__
from adaconv.console import size_text
from adaconv.dataset.manifest import STAGED, UNKNOWN, Manifest, VideoRecord
from adaconv.dataset.settings import SETTINGS_OF_FORMAT_2, DatasetSettings
from adaconv.files import printable, write_text
from adaconv.pipeline.sources.entries import Entry
from adaconv.pipeline.sources.lists import escape_formula
from adaconv.pipeline.sources.services import policy_for, service_of
from adaconv.report.templating import render


def write_card_and_attribution(dataset: Path, manifest: Manifest, locations: dict[str, Path]) -> None:
    """They are staged. `locations` gives the absolute path of each source that is a local file."""
    folder = dataset / STAGED
    used = [video for video in manifest.videos if video.status == "used"]
    credits = [[v.author or UNKNOWN, v.title or UNKNOWN, v.page or UNKNOWN, v.licence, v.id, v.source] for v in used]
    _write_csv(folder / "attribution.csv", ["author", "title", "page", "licence", "id", "source"], credits)
    relative = {source: _seen_from(dataset, path) for source, path in locations.items()}
    write_source_list(folder / "videos.csv", used, relative)

    licences: Counter[str] = Counter()
    for video in used:
        licences[video.licence] += video.samples
    card = render(
        "card.md.jinja",
        manifest=manifest,
        version=__version__,
        used=len(used),
        size=size_text(sum(shard.size for shard in manifest.shards)),
        val=sum(shard.samples for shard in manifest.shards if shard.split == "val"),
        origins=Counter("local files" if v.source in locations else policy_for(v.source).name for v in used),
        credits=sorted({service.credit for v in used if (service := service_of(v.source)) and service.credit}),
        licences=licences.most_common(),
        flags=flags_of(manifest.settings, manifest.format_version),
    )
    write_text(folder / "README.md", card)


def _seen_from(dataset: Path, video: Path) -> Path:
    """A path that stays right when both move together. `..` leads out of a link's target, not back along the link."""
    try:
        as_named = os.path.relpath(video, dataset)
        if os.path.realpath(dataset / as_named) == os.path.realpath(video):
            return Path(as_named)
        return Path(os.path.relpath(video.parent.resolve() / video.name, dataset.resolve()))
    except ValueError:  # on another drive, on Windows
        return video


def write_source_list(path: Path, videos: Iterable[VideoRecord | Entry], locations: dict[str, Path]) -> None:
    rows = [
        [
            printable(locations[v.source].as_posix()) if v.source in locations else v.source,
            v.licence,
            v.author,
            v.title,
            v.page,
            v.rendition,
        ]
        for v in videos
    ]
    _write_csv(path, ["url", "licence", "author", "title", "page", "rendition"], rows)


def flags_of(settings: DatasetSettings, format_version: int) -> list[str]:
    """The flags of `adaconv dataset` that give these settings."""
    values = asdict(settings) | {"format_version": format_version}
    unset = () if format_version >= 2 else SETTINGS_OF_FORMAT_2
    return [f"--{name.replace('_', '-')} {v}" for name, v in values.items() if v is not None and name not in unset]


def _write_csv(path: Path, header: list[str], rows: list[list[str]]) -> None:
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_ALL).writerows([map(escape_formula, row) for row in (header, *rows)])
    write_text(path, text.getvalue(), encoding="utf-8-sig")  # without the mark, Excel misreads UTF-8
