"""The second half of a build: gather the chosen samples' pixels and stage the shards, on Dask."""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.lib.recfunctions import repack_fields

from adaconv.console import progress
from adaconv.dataset.manifest import SIDECAR, STAGED, FileRecord, Manifest, ShardRecord, Split, StoredDataset
from adaconv.dataset.shards import SHARD_BYTES, PatchArray, ShardView, columns_of, write_shard
from adaconv.dataset.sidecar import write_sidecar
from adaconv.dataset.verify import file_problem
from adaconv.errors import AdaconvError, require
from adaconv.files import sha256
from adaconv.pipeline.cluster.connection import Cluster
from adaconv.pipeline.cluster.sandbox import sandboxed
from adaconv.pipeline.cluster.task_pool import WORKER_LOST, Step, run_all
from adaconv.pipeline.extract.inputs import place_of
from adaconv.pipeline.extract.mining import MiningJob, recut
from adaconv.pipeline.select.corpus import Corpus
from adaconv.pipeline.select.selection import Selection
from adaconv.pipeline.time_left import CHECKING_COST, Countdown, cutting_cost, writing_cost
from adaconv.pipeline.workspace import Workspace
from adaconv.system import free_bytes, require_room

SPARE = 1.5  # a disk is tight if it has less free than this many times the shards that are being written at once
MOST_ROUNDS = 3  # of cutting lost pixels again that may give no shard, in a row, before the build gives up
USUAL_ASPECT = 16 / 9
Place = tuple[str, int, int, int, int]  # video, frame, gap, x, y


class Origin(NamedTuple):
    """Where an earlier shard holds a sample."""

    patches: PatchArray
    row: int


@dataclass(frozen=True)
class ShardPlan:
    path: str
    split: Split
    videos: list[str]
    rows: np.ndarray
    format_version: int

    @property
    def digest(self) -> str:
        rows = repack_fields(self.rows[["token", *columns_of(self.format_version)]])
        return hashlib.sha256("".join(self.videos).encode() + rows.tobytes()).hexdigest()[:16]


def plan_shards(split: Split, videos: np.ndarray, rows: np.ndarray, corpus: Corpus) -> list[ShardPlan]:
    """Divide a split's samples, already in their final order, into shards of equal size."""
    count = math.ceil(len(rows) * corpus.settings.sample_bytes / SHARD_BYTES)
    parts = np.array_split(np.arange(len(rows)), count) if count else []
    version = corpus.rules.format_version
    return [
        ShardPlan(f"{split}/shard-{number:05d}.h5", split, videos[part].tolist(), rows[part], version)
        for number, part in enumerate(parts)
    ]


def stage_dataset(
    cluster: Cluster,
    selection: Selection,
    corpus: Corpus,
    work: Workspace,
    earlier: list[StoredDataset],
    countdown: Countdown,
) -> Manifest:
    """Write the selected samples and the statistics under `STAGED`, and return their manifest.

    The shards of the `earlier` datasets hold pixels that were cut by the same rules.
    """
    plans = []
    for split, (videos, rows) in selection.samples().items():
        plans += plan_shards(split, videos, rows, corpus)
    require(bool(plans), "every drawn patch spans a shot boundary; give videos with continuous shots")
    shards = _Stager(cluster, countdown, corpus, work).stage(plans, earlier)
    sidecar = work.dataset / STAGED / SIDECAR
    write_sidecar(sidecar, selection.sidecar(work.scores))
    record = FileRecord(SIDECAR, sidecar.stat().st_size, sha256(sidecar))
    return replace(selection.manifest(), shards=shards, sidecar=record)


class _Stager:
    def __init__(self, cluster: Cluster, countdown: Countdown, corpus: Corpus, work: Workspace) -> None:
        self._cluster, self._corpus, self._work = cluster, corpus, work
        self._run_all = partial(run_all, cluster, countdown)

    def stage(self, plans: list[ShardPlan], earlier: list[StoredDataset]) -> list[ShardRecord]:
        """Write every planned shard that the dataset does not already hold intact.

        Pixels come from the earlier shards, else from the cache, and only failing both from the video.
        """
        work = self._work
        intact = self._intact_shards([dataset for dataset in earlier if dataset.folder == work.dataset], plans)
        records = {}
        for plan in plans:
            held = intact.get(work.dataset / plan.path)
            if held and held.plan == plan.digest:
                records[plan.path] = held
        stored = {}
        if len(records) < len(plans):
            borrowed = self._intact_shards([dataset for dataset in earlier if dataset.folder != work.dataset], plans)
            stored = _stored_samples([*borrowed, *intact])
        fruitless = 0
        while unwritten := [plan for plan in plans if plan.path not in records]:
            require(
                fruitless < MOST_ROUNDS, f"the pixels in {work.folder} keep getting lost or damaged; check that disk"
            )
            written = self._write_shards(unwritten, stored)
            records |= {record.path: record for record in written}
            fruitless = 0 if written else fruitless + 1
        return [records[plan.path] for plan in plans]

    def _intact_shards(self, datasets: list[StoredDataset], plans: list[ShardPlan]) -> dict[Path, ShardRecord]:
        shards = {dataset.locate(shard): shard for dataset in datasets for shard in dataset.shards()}
        steps = [Step((file_problem, path, shard), CHECKING_COST * shard.size) for path, shard in shards.items()]
        unchanged = {shard.plan for shard in shards.values()}
        later = self._cost_of([plan for plan in plans if plan.digest not in unchanged]) if shards else 0
        problems = self._run_all("Checking shards", steps, later)
        return {path: shard for (path, shard), problem in zip(shards.items(), problems, strict=True) if not problem}

    def _cost_of(self, plans: list[ShardPlan]) -> float:
        return writing_cost(sum(len(plan.rows) for plan in plans), self._corpus.settings)

    def _write_shards(self, plans: list[ShardPlan], stored: dict[Place, Origin]) -> list[ShardRecord]:
        """Return the shards that were written: all but those whose cached pixels turn out to be damaged or lost."""
        work, sample_bytes = self._work, self._corpus.settings.sample_bytes
        reused = [[stored.get(place) for place in _places(plan.videos, plan.rows)] for plan in plans]
        needed: dict[str, list[np.void]] = {video_id: [] for video_id in self._corpus.rows}
        for plan, origins in zip(plans, reused, strict=True):
            for video_id, row, origin in zip(plan.videos, plan.rows, origins, strict=True):
                if origin is None:
                    needed[video_id].append(row)
        size = sum(len(plan.rows) for plan in plans) * sample_bytes
        require_room(work.dataset, size, freed=work.pixels.size())
        self._fill_cache(needed, later=self._cost_of(plans))

        copied = sum(origin is not None for origins in reused for origin in origins) * sample_bytes
        open_at_once = min(size, self._cluster.slots() * SHARD_BYTES)
        tight = free_bytes(work.dataset) < copied + SPARE * open_at_once
        steps = [
            Step((_write, plan, origins, work, tight), self._cost_of([plan]))
            for plan, origins in zip(plans, reused, strict=True)
        ]
        results = self._run_all("Writing shards", steps)
        require(
            WORKER_LOST not in results,
            "every worker that tried to write a shard died; see their logs, then run the same command to continue",
        )
        return [record for record in results if record]

    def _fill_cache(self, needed: dict[str, list[np.void]], later: float) -> None:
        """Leave exactly the needed pixels in the cache."""
        corpus = self._corpus
        steps, paths = [], []
        job = MiningJob(corpus.settings, corpus.rules, self._work)
        lacking = {}
        with progress("Dropping unchosen patches", len(needed)) as bar:
            for video_id, rows in needed.items():
                lacking[video_id] = self._work.pixels.keep_only(video_id, {int(row["token"]) for row in rows})
                bar.advance()
        for video_id, rows in needed.items():
            if missing := [row for row in rows if int(row["token"]) in lacking[video_id]]:
                paths.append(path := corpus.path_of(video_id))
                pixels = max(int(row["frame"]) for row in missing) * corpus.mined[video_id].lines ** 2 * USUAL_ASPECT
                call = (sandboxed, recut, path, video_id, job, np.array(missing))
                steps.append(Step(call, cutting_cost(pixels, len(missing), corpus.settings), place_of(path)))
        for path, failure in zip(paths, self._run_all("Cutting patches", steps, later), strict=True):
            if failure:
                raise AdaconvError(
                    f"{path} could not be read a second time: {failure.reason} ({failure.detail}); "
                    "run the same command again, or leave that video out"
                )


def _places(videos: list[str], rows: np.ndarray) -> Iterator[Place]:
    return zip(videos, *(rows[name].tolist() for name in ("frame", "gap", "x", "y")), strict=True)


def _stored_samples(paths: list[Path]) -> dict[Place, Origin]:
    stored: dict[Place, Origin] = {}
    for path in paths:
        shard = ShardView.of(path)
        places = _places(shard.videos.tolist(), shard.rows)
        stored |= {place: Origin(shard.patches, row) for row, place in enumerate(places)}
    return stored


class _PixelsLost(Exception):
    pass


def _write(plan: ShardPlan, origins: list[Origin | None], work: Workspace, tight: bool) -> ShardRecord | None:
    """Write one shard. Returns None if some of its cached pixels are gone.

    They stay until the shard is whole, so that another worker can take over. On a `tight` disk each goes as soon as
    it is read, so that the cache and the shards together take no more than either.
    """
    samples = list(zip(plan.videos, plan.rows["token"].tolist(), strict=True))

    def patches() -> Iterator[np.ndarray]:
        for (video_id, token), origin in zip(samples, origins, strict=True):
            pixels = origin.patches.read(origin.row) if origin else work.pixels.read(video_id, token)
            if pixels is None:
                for other in samples:  # a power cut spoils many at once, and reading deletes those that are spoilt
                    work.pixels.read(*other)
                raise _PixelsLost
            if tight:
                work.pixels.drop(video_id, token)
            yield pixels

    path = work.dataset / STAGED / plan.path
    checksum = ""
    if not _holds(path, plan):
        try:
            checksum = write_shard(path, plan.videos, plan.rows, patches(), work.pixels.shape, plan.format_version)
        except _PixelsLost:
            if not _holds(path, plan):  # another run of this task may have finished meanwhile
                return None
    for video_id, token in samples:
        work.pixels.drop(video_id, token)
    return ShardRecord(
        plan.path, path.stat().st_size, checksum or sha256(path), plan.split, len(plan.rows), plan.digest
    )


def _holds(path: Path, plan: ShardPlan) -> bool:
    if not path.exists():
        return False
    shard = ShardView.of(path)
    return list(_places(shard.videos.tolist(), shard.rows)) == list(_places(plan.videos, plan.rows))
