"""Claiming the output folder, and moving a finished build into it."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path

from adaconv.console import log
from adaconv.dataset.manifest import (
    FORMAT_VERSION,
    MANIFEST,
    MERGE_PLAN,
    PROGRESS,
    SPLITS,
    STAGED,
    WORK,
    Manifest,
    StoredDataset,
    is_finished,
    open_dataset,
    read_manifest,
)
from adaconv.dataset.settings import DatasetSettings, first_format, flag_of, settings_of, value_text
from adaconv.errors import AdaconvError, require
from adaconv.files import FOLDER_LITTER, is_partial, remove_partial_files, write_text
from adaconv.locks import exclusive
from adaconv.pipeline.extract.rules import Rules
from adaconv.pipeline.workspace import Workspace
from adaconv.pipeline.write.users_text import KEPT_UP_TO_DATE, bring_up_to_date

SETTINGS = f"{WORK}/settings.json"  # a manifest with nothing in it yet; it marks the folder as ours
_HARMLESS = {WORK, *FOLDER_LITTER}


def format_for(out: Path, settings: DatasetSettings, asked: int | None) -> int:
    """The format to build in: that of the dataset which `out` holds or has begun, else the one asked for."""
    require(asked is None or 1 <= asked <= FORMAT_VERSION, f"--format-version must be from 1 to {FORMAT_VERSION}")
    version = asked or FORMAT_VERSION
    require(
        not (out / MERGE_PLAN).exists() and not (is_finished(out) and open_dataset(out).manifest.merged_from),
        f"{out} was merged from other datasets, and has no videos to build from. Build in another --out, and merge "
        "that with it; or to repair it, run the same `adaconv merge` command again",
    )
    if is_finished(out) or _has_candidates(out):
        manifest = open_dataset(out).manifest if is_finished(out) else read_manifest(out / PROGRESS)
        version = manifest.format_version
        require(asked in (None, version), f"{out} holds a dataset of format {version}; use another --out")
    for flag, first in first_format(settings).items():
        require(first <= version, f"format {version} has no {flag}; leave it out, or build anew in another --out")
    require(
        "frames" in settings_of(version) or settings.shape.width == settings.shape.height,
        f"format {version} has only square patches; build anew in another --out",
    )
    return version


@contextmanager
def claim(work: Workspace, settings: DatasetSettings, rules: Rules) -> Iterator[StoredDataset | None]:
    """Lock the folder for one build and yield the dataset that it already holds, if any."""
    out = work.dataset
    require(out.is_dir() or not out.exists(), f"--out {out} is a file; give a new or empty folder")
    if is_finished(out):
        _check_settings(out, open_dataset(out).manifest.settings, settings)
    elif out.exists() and not (out / SETTINGS).exists():
        check_is_empty(out)
    blank = Manifest(format_version=rules.format_version, settings=settings, seed=settings.seed)
    with exclusive(out / WORK / "lock", f"another build is running in {out}; wait for it, or use another --out"):
        _tidy_after_last_build(work)
        if (out / SETTINGS).exists():
            _reconcile_settings(work, blank, rules)
        write_text(out / SETTINGS, blank.to_json())
        if not (out / PROGRESS).exists():
            write_text(out / PROGRESS, blank.to_json())
        yield open_dataset(out) if is_finished(out) else None


def check_is_empty(out: Path) -> None:
    """Of all but what systems leave in any folder, and what a build makes before it writes its settings."""
    foreign = sorted(path.name for path in out.iterdir() if path.name not in _HARMLESS)
    foreign += [f"{WORK}/{path.name}" for path in (out / WORK).glob("*") if not _comes_before_settings(path.name)]
    if foreign:
        raise AdaconvError(f"{out} holds other files, such as {foreign[0]}; give a new or empty --out")


def _tidy_after_last_build(work: Workspace) -> None:
    """Finish publishing it if it got that far, and delete what it left half-written."""
    out = work.dataset
    if (out / STAGED / MANIFEST).exists():
        move_into_place(out)
    shutil.rmtree(out / STAGED, ignore_errors=True)
    for folder in (out, work.folder, work.scores.folder):
        remove_partial_files(folder)


def _reconcile_settings(work: Workspace, asked: Manifest, rules: Rules) -> None:
    """Refuse to change the settings of a build that has found something. One that has not starts afresh."""
    out = work.dataset
    found = _begun(out, asked.settings, rules)
    if found == asked:
        return
    if is_finished(out) or _has_candidates(out):
        _check_settings(out, found.settings, asked.settings)
    work.scores.clear()
    work.pixels.clear()


def _comes_before_settings(name: str) -> bool:
    return name.startswith("lock") or is_partial(name)


def _begun(out: Path, asked: DatasetSettings, rules: Rules) -> Manifest:
    """The settings that the scores were made with. Those that have no part in them may change."""
    found = read_manifest(out / SETTINGS)
    mined_with = {name: getattr(found.settings, name) for name in rules.mining.settings}
    return replace(found, settings=replace(asked, **mined_with))


def _has_candidates(out: Path) -> bool:
    return (out / PROGRESS).exists() and any(video.candidates for video in read_manifest(out / PROGRESS).videos)


def _check_settings(out: Path, found: DatasetSettings, asked: DatasetSettings) -> None:
    theirs, ours = asdict(found), asdict(asked)
    changes = [
        f"{flag_of(name)} {value_text(theirs[name])}, not {value_text(ours[name])}"
        for name in ours
        if theirs[name] != ours[name] and name != "exclude"  # that is a matter of its sources, which may change
    ]
    require(
        not changes,
        f"{out} holds a dataset with other settings ({'; '.join(changes)}); repeat its settings, or use another --out",
    )


def publish(out: Path, manifest: Manifest) -> None:
    """Staging the manifest commits the build: from then on, readers and the next build see it whole."""
    write_text(out / STAGED / MANIFEST, manifest.to_json())
    move_into_place(out)


def _shard_paths(out: Path, manifest: Path) -> set[Path]:
    return {out / shard.path for shard in read_manifest(manifest).shards}


def move_into_place(out: Path) -> None:
    staged = out / STAGED
    listed = _shard_paths(out, staged / MANIFEST)
    before = _shard_paths(out, out / MANIFEST) if (out / MANIFEST).exists() else set()
    for folder in {out / "train", out / "val", *(path.parent for path in listed)}:
        folder.mkdir(exist_ok=True)
    for name in KEPT_UP_TO_DATE:
        bring_up_to_date(out, name)
    for path in sorted(staged.rglob("[!.]*")):
        if path.is_file() and path != staged / MANIFEST:
            path.replace(out / path.relative_to(staged))
    for path in before - listed:
        path.unlink(missing_ok=True)
    for split in SPLITS:
        for path in sorted(set((out / split).glob("shard-*.h5")) - listed):
            log.warning("%s is no part of this dataset, and will fail verification; move it away", path)
    (staged / MANIFEST).replace(out / MANIFEST)
    (out / PROGRESS).unlink(missing_ok=True)
    shutil.rmtree(staged, ignore_errors=True)
