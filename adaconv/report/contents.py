"""Reading what a report is made from: a dataset, one shard, or a build in progress."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np

from adaconv.dataset.manifest import (
    MANIFEST,
    PROGRESS,
    SPLITS,
    Manifest,
    VideoRecord,
    is_finished,
    open_dataset,
    read_manifest,
)
from adaconv.dataset.reading import ShardView, open_shards, parse_where, require_matches
from adaconv.dataset.settings import DatasetSettings
from adaconv.dataset.shards import COLUMNS, open_shard
from adaconv.dataset.sidecar import Sidecar, read_sidecar
from adaconv.errors import require
from adaconv.text import one_line


@dataclass(frozen=True)
class Contents:
    """What a report is made from."""

    path: Path
    kind: Literal["dataset", "shard", "build in progress"]
    manifest: Manifest
    shards: list[ShardView] = field(default_factory=list)
    sidecar: Sidecar | None = None
    where: str = ""

    @cached_property
    def rows(self) -> np.ndarray:
        return np.concatenate([np.empty(0, COLUMNS), *(shard.rows for shard in self.shards)])

    @cached_property
    def videos(self) -> np.ndarray:
        """The id of each row's."""
        return np.concatenate([np.empty(0, object), *(shard.videos for shard in self.shards)])


def contents_of(path: Path, where: str | None) -> Contents:
    where = one_line(where)
    if path.name == MANIFEST and path.is_file():
        path = path.parent
    if path.is_file():
        return _of_shard(path, where)
    if (path / PROGRESS).is_file() and not is_finished(path):
        require(not where, f"the build in {path} has not finished, so it has no samples for --where to pick")
        return Contents(path, "build in progress", read_manifest(path / PROGRESS))
    dataset = open_dataset(path)
    manifest = dataset.manifest
    shards = open_shards(dataset, where=where)
    require_matches(shards, where, path)
    sidecar = read_sidecar(dataset.locate(manifest.sidecar)) if manifest.sidecar else None
    return Contents(path, "dataset", manifest, shards, sidecar, where)


def _of_shard(file: Path, where: str) -> Contents:
    """What its dataset knows of the videos is used, if the shard still lies in one."""
    folder = file.absolute().parent
    with open_shard(file) as stored:
        version = int(stored.attrs.get("format_version", 1))
    split = next((split for split in SPLITS if split == folder.name), None)
    shard = ShardView.of(file, file.name, split, parse_where(where, version))
    require_matches([shard], where, file)
    known, settings = {}, DatasetSettings()
    if is_finished(folder.parent):
        whole = open_dataset(folder.parent).manifest
        known, settings = {video.id: video for video in whole.videos}, whole.settings
    videos = [
        known.get(video) or VideoRecord(id=video, source=video, status="used") for video in sorted(set(shard.videos))
    ]
    manifest = Manifest(format_version=version, settings=settings, seed=0, videos=videos)
    return Contents(file, "shard", manifest, [shard], where=where)
