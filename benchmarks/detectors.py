"""The part of `benchmarks.cleaning` on the flaws of web video: what each detector catches, and what all cost."""

import os
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

import adaconv
from adaconv.dataset.manifest import FORMAT_VERSION, open_dataset
from adaconv.dataset.shards import open_shards
from adaconv.pipeline.extract.filters import Blended
from adaconv.pipeline.extract.mining import MiningJob, mine
from adaconv.pipeline.extract.rules import PASSED, rules_for
from adaconv.pipeline.workspace import CacheQuota, Workspace
from adaconv.report.advice import BLOCKY
from adaconv.report.statistics import CAMERA_ONLY, MOVING_FLOW
from benchmarks.flaws import BLENDS, COMBS, FLICKERS, PHOTOS, STARVINGS, planes_of
from benchmarks.harness import scratch

SETTINGS = adaconv.DatasetSettings(patches_per_triplet=2)
FORMAT_WITHOUT = 3  # it has every other filter


@dataclass(frozen=True)
class Outcome:
    """Of one clip."""

    rejected: bool
    before: np.ndarray  # the candidates that it gives without the detectors
    after: np.ndarray
    blended: bool


def mined(path: Path, format_version: int) -> tuple[bool, np.ndarray, bool]:
    """Whether it is rejected, its candidates, and whether any patch is dropped as blended."""
    rules = rules_for(format_version, SETTINGS)
    with scratch() as folder:
        work = Workspace.of(folder, SETTINGS.shape, rules.key)
        mine(path, "clip", MiningJob(SETTINGS, rules, work), CacheQuota())
        result, rows = work.scores.load("clip")
    verdicts = rules.verdicts(rows, "clip", SETTINGS)
    return bool(result.rejection), rows[verdicts == PASSED], Blended.reason in np.take(rules.reasons, verdicts)


def outcomes_of(video: Path, folder: Path) -> dict[tuple[str, str], Outcome]:
    planes, outcomes = planes_of(video), {}
    kinds = {"blended": BLENDS, "combed": COMBS, "flicker": FLICKERS, "starved": STARVINGS, "photo": PHOTOS}
    clip = folder / f"{os.getpid()}.mp4"
    for kind, edits in kinds.items():
        for name, edit in edits.items():
            edit(planes, clip)
            rejected, after, blended = mined(clip, FORMAT_VERSION)
            before = mined(clip, FORMAT_WITHOUT)[1] if kind not in ("starved", "photo") else after
            outcomes[kind, name] = Outcome(rejected, before, after, blended)
    return outcomes


def flaws(videos: list[Path], folder: Path) -> None:
    with ProcessPoolExecutor() as pool:
        by_video = list(pool.map(partial(outcomes_of, folder=folder), videos))
    for kind, name in by_video[0]:
        clips = [outcomes[kind, name] for outcomes in by_video]
        before = np.concatenate([clip.before for clip in clips])
        after = np.concatenate([clip.after for clip in clips])
        rejected, blended = sum(clip.rejected for clip in clips), sum(clip.blended for clip in clips)
        if kind == "starved":
            named = sum(np.median(clip.after["blockiness"]) > BLOCKY for clip in clips if len(clip.after))
            result = f"{named} named as blocky"
        elif kind == "photo":
            result = (
                f"{np.mean(after['local_motion'] < CAMERA_ONLY):.0%} of {len(after)} candidates have only the camera's"
            )
        else:
            moving_before, moving_after = (np.count_nonzero(rows["flow"] > MOVING_FLOW) for rows in (before, after))
            result = (
                f"drops {1 - len(after) / max(1, len(before)):.0%} of {len(before)} candidates, and "
                f"{1 - moving_after / max(1, moving_before):.0%} of {moving_before} over {MOVING_FLOW:g} px"
            )
        print(f"{kind}, {name}: {result}; of {len(clips)} clips, {rejected} rejected and {blended} blended", flush=True)


def cost(videos: list[Path], folder: Path) -> None:
    """On the unedited footage. A sample is lost if a build without the detectors has it, and they drop it."""
    manifest = adaconv.build_dataset(videos, folder / "before", SETTINGS, format_version=FORMAT_WITHOUT)
    after = adaconv.build_dataset(videos, folder / "after", SETTINGS)
    rules = rules_for(FORMAT_VERSION, SETTINGS)
    scores = Workspace.of(folder / "after", SETTINGS.shape, rules.key).scores
    candidates = set()
    for video in after.videos:
        _, rows = scores.load(video.id)
        passed = rows[rules.verdicts(rows, video.id, SETTINGS) == PASSED]
        candidates |= {(video.id, *place) for place in passed[["frame", "x", "y"]].tolist()}
    lost: Counter[str] = Counter()
    names = {video.id: Path(video.source).name for video in manifest.videos}
    for shard in open_shards(open_dataset(folder / "before")):
        for video, place in zip(shard.videos, shard.rows[["frame", "x", "y"]].tolist(), strict=True):
            lost[names[video]] += (video, *place) not in candidates
    report = adaconv.inspect(folder / "after")
    print(f"originals: {after.funnel[0].kept} videos used, against {manifest.funnel[0].kept} without the detectors")
    print(f"originals: {lost.total()} of {manifest.samples} samples lost: {dict(+lost)}")
    print(f"originals: {after.funnel[2].kept} candidates, against {manifest.funnel[2].kept}; {after.funnel[1:3]}")
    print(f"originals: {len(report.blocky_videos)} videos named as blocky; {report.camera_only_share:.0%} camera only")
