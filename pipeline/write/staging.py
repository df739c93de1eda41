"""The second half of a build: gather the chosen samples' pixels and stage the shards, on Dask."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from distributed import as_completed

from adaconv.console import progress, size_text
from adaconv.dataset.manifest import SIDECAR, STAGED, FileRecord, Manifest, ShardRecord, Split, StoredDataset
from adaconv.dataset.shards import PatchArray, in_format, read_columns, write_shard
from adaconv.dataset.sidecar import write_sidecar
from adaconv.dataset.verify import file_problem
from adaconv.errors import AdaconvError, require
from adaconv.files import sha256
from adaconv.pipeline.extract.mining import recut
from adaconv.pipeline.runtime import tasks
from adaconv.pipeline.runtime.cluster import Cluster
from adaconv.pipeline.runtime.workspace import Workspace
from adaconv.pipeline.select.corpus import Corpus
from adaconv.pipeline.select.selection import Selection
from adaconv.system import free_bytes

SHARD_BYTES = 200 << 20  # about 1,000 samples of 150x150
Place = tuple[str, int, int, int]  # video, frame, x, y


@dataclass(frozen=True)
class ShardPlan:
    path: str
    split: Split
    videos: list[str]
    rows: np.ndarray

    @property
    def digest(self) -> str:
        return hashlib.sha256("".join(self.videos).encode() + self.rows.tobytes()).hexdigest()[:16]


def plan_shards(split: Split, videos: np.ndarray, rows: np.ndarray, patch_size: int) -> list[ShardPlan]:
    """Divide a split's samples, already in their final order, into shards of equal size."""
    count = -(-len(rows) * 9 * patch_size**2 // SHARD_BYTES)
    parts = np.array_split(np.arange(len(rows)), count) if count else []
    return [
        ShardPlan(f"{split}/shard-{number:05d}.h5", split, videos[part].tolist(), rows[part])
        for number, part in enumerate(parts)
    ]


def stage_dataset(
    cluster: Cluster, selection: Selection, corpus: Corpus, work: Workspace, previous: StoredDataset | None
) -> Manifest:
    """Write the selected samples and the statistics under `STAGED`, and return their manifest."""
    size = corpus.settings.patch_size
    plans = []
    for split, (videos, rows) in selection.samples().items():
        plans += plan_shards(split, videos, in_format(rows, work.format_version), size)
    require(bool(plans), "every drawn patch spans a shot boundary; give videos with continuous shots")
    shards = stage_shards(cluster, plans, corpus, work, previous)
    write_sidecar(sidecar := work.dataset / STAGED / SIDECAR, selection.sidecar(work))
    return replace(
        corpus.manifest(),
        funnel=selection.funnel(),
        shards=shards,
        sidecar=FileRecord(SIDECAR, sidecar.stat().st_size, sha256(sidecar)),
        videos=selection.records(),
    )


def stage_shards(
    cluster: Cluster, plans: list[ShardPlan], corpus: Corpus, work: Workspace, previous: StoredDataset | None
) -> list[ShardRecord]:
    """Write every planned shard that the dataset does not already hold intact.

    Pixels come from the previous shards, else from the cache, and only failing both from the video.
    """
    intact = _intact_shards(cluster, previous) if previous else {}
    records = {p.path: intact[p.path] for p in plans if p.path in intact and intact[p.path].plan == p.digest}
    unwritten = [plan for plan in plans if plan.path not in records]
    stored = _stored_samples([work.dataset / path for path in intact]) if unwritten else {}
    reused = [[stored.get(place) for place in _places(plan.videos, plan.rows)] for plan in unwritten]

    needed: dict[str, list[np.void]] = {video_id: [] for video_id in corpus.rows}
    for plan, origins in zip(unwritten, reused, strict=True):
        for video_id, row, origin in zip(plan.videos, plan.rows, origins, strict=True):
            if origin is None:
                needed[video_id].append(row)
    size = sum(len(plan.rows) for plan in unwritten) * corpus.settings.sample_bytes
    if size > (room := free_bytes(work.dataset) + work.cached_bytes()):
        raise AdaconvError(
            f"{work.dataset} has room for {size_text(room)} and the shards need {size_text(size)}; "
            "free some space, then run the same command to continue"
        )
    _fill_cache(cluster, needed, corpus, work)

    size = corpus.settings.patch_size
    calls = [(_write, plan, origins, work, size) for plan, origins in zip(unwritten, reused, strict=True)]
    records |= {record.path: record for record in _run_all(cluster, "Writing shards", calls)}
    return [records[plan.path] for plan in plans]


def _run_all(cluster: Cluster, title: str, calls: list[tuple[Callable, *tuple[Any, ...]]]) -> list[Any]:
    futures = [cluster.client.submit(*call, pure=False) for call in calls]
    with progress(title, len(futures)) as bar:
        for future in as_completed(futures, loop=cluster.client.loop):
            future.result()
            bar.advance()
    return [future.result() for future in futures]


def _intact_shards(cluster: Cluster, dataset: StoredDataset) -> dict[str, ShardRecord]:
    shards = dataset.shards()
    problems = _run_all(cluster, "Checking shards", [(file_problem, dataset.locate(s), s) for s in shards])
    return {shard.path: shard for shard, problem in zip(shards, problems, strict=True) if not problem}


def _places(videos: list[str], rows: np.ndarray) -> Iterator[Place]:
    return zip(videos, rows["frame"].tolist(), rows["x"].tolist(), rows["y"].tolist(), strict=True)


def _stored_samples(paths: list[Path]) -> dict[Place, tuple[PatchArray, int]]:
    stored: dict[Place, tuple[PatchArray, int]] = {}
    for path in paths:
        videos, rows = read_columns(path)
        patches = PatchArray.of(path)
        stored |= {place: (patches, row) for row, place in enumerate(_places(videos.tolist(), rows))}
    return stored


def _fill_cache(cluster: Cluster, needed: dict[str, list[np.void]], corpus: Corpus, work: Workspace) -> None:
    """Leave exactly the needed pixels in the cache."""
    calls = []
    for video_id, rows in needed.items():
        cached = work.cached_tokens(video_id)
        for token in cached - {int(row["token"]) for row in rows}:
            work.drop_pixels(video_id, token)
        if missing := [row for row in rows if int(row["token"]) not in cached]:
            calls.append((_recut, corpus.path_of(video_id), video_id, corpus.settings, work, np.array(missing)))
    _run_all(cluster, "Cutting patches", calls)


def _recut(path: Path, *args: object) -> None:
    if failure := tasks.sandboxed(recut, path, *args):
        raise AdaconvError(
            f"{path} could not be read a second time: {failure.reason} ({failure.detail}); "
            "run the same command again, or leave that video out"
        )


def _write(plan: ShardPlan, origins: list[tuple[PatchArray, int] | None], work: Workspace, size: int) -> ShardRecord:
    def patches() -> Iterator[np.ndarray]:
        for video_id, token, origin in zip(plan.videos, plan.rows["token"].tolist(), origins, strict=True):
            pixels = origin[0].read(origin[1]) if origin else work.read_pixels(video_id, token, size)
            if pixels is None:
                work.clear_pixels(video_id)
                raise AdaconvError(f"the cache in {work.folder} was damaged; run the same command again")
            work.drop_pixels(video_id, token)  # so that the cache and the shards together take no more than either
            yield pixels

    path = work.dataset / STAGED / plan.path
    write_shard(path, plan.videos, plan.rows, patches(), size)
    return ShardRecord(plan.path, path.stat().st_size, sha256(path), plan.split, len(plan.rows), plan.digest)
