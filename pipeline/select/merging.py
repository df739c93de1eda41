"""The videos of datasets that are merged: their records, their groups, and the footage that would lie in two splits."""

from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import replace
from itertools import combinations, pairwise
from pathlib import Path
from typing import NamedTuple
from zipfile import BadZipFile

import numpy as np

from adaconv.console import log
from adaconv.dataset.manifest import UNKNOWN, WORK, Manifest, Split, StoredDataset, VideoRecord
from adaconv.dataset.shards import ShardView
from adaconv.errors import AdaconvError
from adaconv.files import atomic_write
from adaconv.pipeline.extract.fingerprint import find_links
from adaconv.pipeline.select.split import SCENE, Groups, within_vimeo_lists
from adaconv.pipeline.sources.columns import united
from adaconv.pipeline.workspace import Workspace
from adaconv.video.reading.vimeo import Part

FINGERPRINTS = f"{WORK}/fingerprints.npz"
NAMED_PAIRS = 5  # in a refusal


class _Use(NamedTuple):
    """A video that gives samples to the merge, in one of the datasets."""

    video: VideoRecord
    split: Split | None
    dataset: StoredDataset

    def __str__(self) -> str:
        return f"{self.video.source} ({self.video.id}) is in {self.split} of {self.dataset.folder}"


def merged_videos(
    inputs: list[StoredDataset], taken: list[list[ShardView]], fingerprints: dict[str, np.ndarray]
) -> tuple[list[VideoRecord], list[str]]:
    """The records of the videos that give the `taken` samples, and the groups that one dataset had divided already.

    Raises `AdaconvError` if the datasets put the same footage in different splits.
    """
    samples = Counter(video for views in taken for view in views for video in view.videos)
    uses = [
        _Use(video, video.split, dataset)
        for dataset in inputs
        for video in dataset.manifest.giving
        if samples[video.id]
    ]
    groups = Groups(_links(inputs, fingerprints))
    by_group: dict[str, list[_Use]] = defaultdict(list)
    for use in uses:
        by_group[groups.name_of(use.video.id)].append(use)
    divided = sorted(name for name, some in by_group.items() if len({use.split for use in some}) > 1)
    _refuse_new_divisions([by_group[name] for name in divided], inputs)

    records: dict[str, VideoRecord] = {}
    for name, some in by_group.items():
        group = name if len({use.video.id for use in some}) > 1 else ""
        for use in some:
            video = _completed(records.get(use.video.id, use.video), use.video)
            records[video.id] = replace(video, samples=samples[video.id], group=group)
    return sorted(records.values(), key=lambda video: video.source), divided


def _completed(video: VideoRecord, again: VideoRecord) -> VideoRecord:
    """With the credits that only another dataset's record of it has, and with both their ranges."""
    return replace(
        video,
        title=again.title if again.author and not video.author else video.title,
        author=video.author or again.author,
        page=video.page or again.page,
        licence=again.licence if video.licence == UNKNOWN else video.licence,
        listed_group=video.listed_group or again.listed_group,
        ranges=united(video.ranges, again.ranges) or (),
    )


def _links(inputs: list[StoredDataset], fingerprints: dict[str, np.ndarray]) -> list[tuple[str, str]]:
    """Each dataset's groups; and between datasets, a list's group, a page, one video's pieces and shared footage."""
    together: dict[tuple[object, str], list[str]] = defaultdict(list)
    for dataset in inputs:
        used = [video for video in dataset.manifest.videos if video.status == "used"]
        pages = Counter(video.page for video in used)
        for video in used:
            if video.group:
                together[dataset.folder, video.group].append(video.id)
            if len(inputs) > 1 and video.page and pages[video.page] == 1:  # one that many have is a site's
                together["page", video.page.rstrip("/")].append(video.id)
            if video.listed_group:
                together["listed", video.listed_group].append(video.id)
            if len(inputs) > 1 and (piece := SCENE.fullmatch(Path(video.source).name)):
                together["cut from", piece[1]].append(video.id)
    links = [pair for videos in together.values() for pair in pairwise(videos)]
    if len(inputs) == 1:
        return links
    videos = [video for dataset in inputs for video in dataset.manifest.giving]
    lists = {video.id: part.listing for video in videos if (part := Part.of(Path(video.source)))}
    return links + within_vimeo_lists(find_links(fingerprints), lists)


def _refuse_new_divisions(groups: list[list[_Use]], inputs: list[StoredDataset]) -> None:
    sides = [dataset.manifest.known_sides for dataset in inputs]

    def is_new(one: _Use, other: _Use) -> bool:
        return not any(
            side.get(one.video.id) == one.split and side.get(other.video.id) == other.split for side in sides
        )

    conflicts = []
    for uses in groups:
        pairs = ((one, other) for one, other in combinations(uses, 2) if one.split != other.split)
        if pair := next((pair for pair in pairs if is_new(*pair)), None):
            conflicts.append(pair)
    if not conflicts:
        return
    names = "; ".join(f"{one}, and {other}" for one, other in conflicts[:NAMED_PAIRS])
    if len(conflicts) > NAMED_PAIRS:
        names += f"; and {len(conflicts) - NAMED_PAIRS:,} more"
    raise AdaconvError(
        f"the same footage would lie in two splits: {names}. Leave such videos out, as with "
        f"--where \"video != '{conflicts[0][1].video.id}'\", or give them one split with a list's split column"
    )


def fingerprints_of(inputs: list[StoredDataset]) -> dict[str, np.ndarray]:
    """By the id of each video that gives samples. A merged dataset keeps its own in one file, for a later merge."""
    found: dict[str, np.ndarray] = {}
    for dataset in inputs:
        scores = Workspace.of(dataset.folder, dataset.manifest.settings.shape, key="").scores
        views = {video.id: scores.fingerprint(video.id) for video in dataset.manifest.giving}
        with suppress(OSError, ValueError, BadZipFile), np.load(dataset.folder / FINGERPRINTS) as file:
            views |= file
        if len(inputs) > 1 and not any(map(len, views.values())):
            log.warning(
                "%s has no fingerprints in a .work folder, so only exact copies of its videos are found in the others",
                dataset.folder,
            )
        found |= {video: some for video, some in views.items() if len(some) or video not in found}
    return found


def keep_fingerprints(fingerprints: dict[str, np.ndarray], merged: Manifest, out: Path) -> None:
    with atomic_write(out / FINGERPRINTS) as temporary:
        np.savez(temporary, allow_pickle=False, **{video.id: fingerprints[video.id] for video in merged.videos})
