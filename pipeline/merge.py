"""Copying finished samples from some datasets into a new one, with no videos and no new draw."""

import hashlib
import math
import shutil
from collections import Counter
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

import numpy as np

from adaconv.console import log, progress
from adaconv.dataset.manifest import (
    FORMAT_VERSION,
    MANIFEST,
    MERGE_PLAN,
    SPLITS,
    STAGED,
    WORK,
    Manifest,
    MergedDataset,
    ShardRecord,
    Split,
    Stage,
    StoredDataset,
    is_finished,
    open_dataset,
)
from adaconv.dataset.shards import (
    COLUMNS,
    SAMPLE_ID,
    SHARD_BYTES,
    ShardView,
    columns_of,
    open_shards,
    parse_where,
    write_shard,
)
from adaconv.dataset.sharing import shareable
from adaconv.dataset.verify import file_problem, require_intact
from adaconv.errors import require
from adaconv.files import (
    Paths,
    names_in,
    printable,
    read_record,
    refuse_url,
    remove_partial_files,
    sha256,
    write_record,
)
from adaconv.locks import exclusive
from adaconv.pipeline.extract.rules import UNWANTED
from adaconv.pipeline.select.merging import fingerprints_of, keep_fingerprints, merged_videos
from adaconv.pipeline.write.card import write_card_and_attribution
from adaconv.pipeline.write.publish import check_is_empty, move_into_place, publish
from adaconv.pipeline.write.users_text import merge_attributions
from adaconv.system import require_room, usable_cores
from adaconv.text import one_line, read_text

DROPPED, REPEATED = "in --drop", "taken already"  # why a sample is left out


def merge_datasets(
    datasets: Paths, out: str | PathLike[str], *, where: str | None = None, drop: Paths = ()
) -> Manifest:
    """Copy the samples of one or more datasets into a new one in `out`, or go on doing so, or repair the result.

    Each sample keeps its split and its columns, and is taken once. With `where`, only those that meet that condition
    are. `drop` names samples to leave out: their ids, or files that hold ids, such as the list that the report saves.

    Returns the manifest. Raises `AdaconvError` if the datasets differ in shape or columns, or put the same footage in
    two splits; if one is damaged; if nothing is left; or if `out` holds something else.
    """
    out, where = Path(out).absolute(), one_line(where)
    refuse_url(out)
    inputs = [open_dataset(Path(path)) for path in names_in(datasets)]
    _check_inputs(inputs, out)
    lists = {name: _ids_in(name) for name in names_in(drop)}
    taken, left_out = _choose(inputs, where, lists)
    fingerprints = fingerprints_of(inputs)
    stage = replace(Stage.of("merge", "patches", sum(map(_count, taken)), left_out), note=where)
    manifest = _manifest_of(inputs, taken, fingerprints, stage)
    plans = [plan for split in SPLITS for plan in _plan_shards(split, taken, inputs)]

    _check_out(out, plans)
    for dataset, views in zip(inputs, taken, strict=True):
        names = {view.name for view in views}
        require_intact(dataset, [shard for shard in dataset.shards() if shard.path in names])
    with exclusive(out / WORK / "lock", f"another merge is running in {out}; wait for it, or use another --out"):
        _prepare(out, plans)
        manifest = replace(manifest, shards=_write_shards(out, plans, manifest))
        keep_fingerprints(fingerprints, manifest, out)
        shared = shareable(manifest)
        write_card_and_attribution(out, shared, {})
        merge_attributions([dataset.folder for dataset in inputs], out)
        publish(out, shared)
    if any(dataset.shards("val") for dataset in inputs) and not any(shard.split == "val" for shard in manifest.shards):
        log.warning("No validation sample is left, so training cannot be judged; loosen --where or --drop")
    return manifest


def _count(views: Iterable[ShardView]) -> int:
    return sum(map(len, views))


def _check_inputs(inputs: list[StoredDataset], out: Path) -> None:
    require(bool(inputs), "give a dataset to copy from")
    first = inputs[0]
    for one in inputs:
        require(
            not out.resolve().is_relative_to(one.folder.resolve()),
            f"--out must lie outside {one.folder}, which a merge never changes",
        )
        ours, theirs = first.manifest.settings.shape, one.manifest.settings.shape
        require(
            ours == theirs,
            f"{first.folder} has {ours.noun} of {ours.size}, and {one.folder} has {theirs.noun} of {theirs.size}; "
            "derive one of the other's shape with `adaconv dataset --from`",
        )
        older, newer = sorted((first, one), key=lambda dataset: dataset.manifest.format_version)
        require(
            columns_of(older.manifest.format_version) == columns_of(newer.manifest.format_version),
            f"{older.folder} is of format {older.manifest.format_version}, and lacks columns that {newer.folder} has; "
            "derive one that has them with `adaconv dataset --from`",
        )


def _ids_in(name: str) -> set[str]:
    """An id itself, or those anywhere in a file's lines, so that a table serves too."""
    if SAMPLE_ID.fullmatch(name):
        return {name}
    require(Path(name).exists(), f"--drop {name} is neither a sample's id nor a file; check the path")
    lines = [line.strip().lower() for line in read_text(Path(name)).split("\n")]
    lines = [line for line in lines if line.strip(',;" \t') and not line.lstrip('"').startswith(("#", "sep="))]
    ids = {found for line in lines for found in SAMPLE_ID.findall(line)}
    require(bool(ids), f"--drop {name} holds no sample's id; the report saves such a list")
    if without := [line for line in lines[1:] if not SAMPLE_ID.search(line)]:  # the first may be a header
        log.warning('%s: %d lines hold no id and drop nothing, such as "%s"', name, len(without), without[0][:80])
    return ids


def _choose(
    inputs: list[StoredDataset], where: str, lists: dict[str, set[str]]
) -> tuple[list[list[ShardView]], Counter[str]]:
    """The samples that are taken of each dataset, and how many are left out for each reason."""
    dropped = set().union(*lists.values())
    unmatched = set(dropped)
    seen: set[str] = set()
    left_out: Counter[str] = Counter()
    taken = []
    for dataset in inputs:
        condition = parse_where(where, dataset.manifest.format_version)
        views = []
        for view in open_shards(dataset):
            wanted = condition.matches(view.rows, view.videos) if condition else np.ones(len(view), bool)
            kept = []
            for index in range(len(view)):
                sample = view.id_of(index)
                unmatched.discard(sample)
                if sample in dropped:
                    left_out[DROPPED] += 1
                elif not wanted[index]:
                    left_out[UNWANTED] += 1
                elif sample in seen:
                    left_out[REPEATED] += 1
                else:
                    seen.add(sample)
                    kept.append(index)
            if kept:
                views.append(view.only(np.array(kept)))
        taken.append(views)
    for name, ids in lists.items():
        require(not ids <= unmatched, f"--drop {name} names no sample of these datasets; is it from another?")
    if unmatched:
        log.warning("%d ids of --drop are in none of these datasets, such as %s", len(unmatched), min(unmatched))
    require(bool(seen), "--where and --drop leave no sample; loosen them")
    return taken, left_out


def _manifest_of(
    inputs: list[StoredDataset], taken: list[list[ShardView]], fingerprints: dict[str, np.ndarray], stage: Stage
) -> Manifest:
    """It lists no files yet."""
    videos, divided_groups = merged_videos(inputs, taken, fingerprints)
    origins = []
    for dataset, views in zip(inputs, taken, strict=True):
        name = printable(dataset.folder.resolve().name)
        origins.append(MergedDataset(name, _count(views), dataset.manifest.settings))
    newest = max(dataset.manifest.format_version for dataset in inputs)
    settings = replace(inputs[0].manifest.settings, samples=None, exclude=())
    return Manifest(
        format_version=FORMAT_VERSION if columns_of(newest) == columns_of(FORMAT_VERSION) else newest,
        settings=settings,
        seed=settings.seed,
        funnel=[stage],
        videos=videos,
        sides={video.id: video.split for video in videos if video.split},
        divided_groups=divided_groups,
        merged_from=origins,
    )


@dataclass(frozen=True)
class _ShardPlan:
    path: str
    split: Split
    views: list[ShardView]
    samples: np.ndarray  # (count, 2): which of the views has each, and where
    digest: str  # of which samples it holds, in which order, and of the shards that they come from


def _plan_shards(split: Split, taken: list[list[ShardView]], inputs: list[StoredDataset]) -> list[_ShardPlan]:
    """Each dataset keeps its order, and is spread evenly among the others, so that any shard is a fair mix."""
    views: list[ShardView] = []
    samples, shares, checksums = [], [], []
    for dataset, some in zip(inputs, taken, strict=True):
        some = [view for view in some if view.split == split]
        for view in some:
            samples.append(np.column_stack([np.full(len(view), len(views)), np.arange(len(view))]))
            views.append(view)
        shares.append((np.arange(_count(some)) + 0.5) / max(1, _count(some)))
        checksums += [shard.sha256 for shard in dataset.shards(split)]
    if not views:
        return []
    ordered = np.concatenate(samples)[np.argsort(np.concatenate(shares), kind="stable")]
    count = math.ceil(len(ordered) * views[0].patches.sample_shape.bytes / SHARD_BYTES)
    plans = []
    for number, part in enumerate(np.array_split(ordered, min(count, len(ordered)))):
        rows = [(view, int(views[view].numbers[index]), views[view].name) for view, index in part.tolist()]
        digest = hashlib.sha256(repr((checksums, rows)).encode()).hexdigest()[:16]
        plans.append(_ShardPlan(f"{split}/shard-{number:05d}.h5", split, views, part, digest))
    return plans


def _check_out(out: Path, plans: list[_ShardPlan]) -> None:
    """It has to be empty, or to hold an unfinished merge, or this very one."""
    require(out.is_dir() or not out.exists(), f"--out {out} is a file; give a new or empty folder")
    if is_finished(out):
        found = [shard.plan for shard in open_dataset(out).shards()]
        require(found == [plan.digest for plan in plans], f"{out} holds a dataset of other samples; give a new --out")
    elif out.exists() and not (out / MERGE_PLAN).exists():
        check_is_empty(out)


def _prepare(out: Path, plans: list[_ShardPlan]) -> None:
    """What an earlier run has staged stays, if it had the same plan."""
    digests = [plan.digest for plan in plans]
    if (out / STAGED / MANIFEST).exists():
        move_into_place(out)
    if read_record(out / MERGE_PLAN, list[str]) != digests:
        shutil.rmtree(out / STAGED, ignore_errors=True)
        write_record(out / MERGE_PLAN, digests)
    for folder in (out, out / WORK, out / STAGED, *(out / STAGED / split for split in SPLITS)):
        remove_partial_files(folder)


def _write_shards(out: Path, plans: list[_ShardPlan], manifest: Manifest) -> list[ShardRecord]:
    before = open_dataset(out).shards() if is_finished(out) else []
    intact = {shard.path: shard for shard in before if not file_problem(out / shard.path, shard)}
    unwritten = [plan for plan in plans if plan.path not in intact and not (out / STAGED / plan.path).exists()]
    size = sum(len(plan.samples) for plan in unwritten) * manifest.settings.sample_bytes
    require_room(out, size)
    records = []
    pool = ThreadPoolExecutor(usable_cores() + 1)  # one more, since each waits for the disk at its shard's end
    try:
        with progress("Copying shards", len(plans)) as bar:
            for record in pool.map(lambda plan: intact.get(plan.path) or _write(out, plan, manifest), plans):
                records.append(record)
                bar.advance()
    finally:
        pool.shutdown(cancel_futures=True)
    return records


def _write(out: Path, plan: _ShardPlan, manifest: Manifest) -> ShardRecord:
    path = out / STAGED / plan.path
    if path.exists():
        checksum = sha256(path)
    else:
        samples = [(plan.views[view], index) for view, index in plan.samples.tolist()]
        row_type = [*COLUMNS.descr, ("times", "<f4", (manifest.settings.frames,))]
        rows = np.array([(*view.rows[index].item(), view.times[index]) for view, index in samples], row_type)
        videos = [view.videos[index] for view, index in samples]
        patches = (view.read(index) for view, index in samples)
        checksum = write_shard(path, videos, rows, patches, manifest.settings.shape, manifest.format_version)
    return ShardRecord(plan.path, path.stat().st_size, checksum, plan.split, len(plan.samples), plan.digest)
