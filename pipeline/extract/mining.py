"""One pass over one video: screen it, cut candidate patches and score them."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, groupby, islice, product
from pathlib import Path

import cv2
import numpy as np

from adaconv.dataset.manifest import Ranges
from adaconv.dataset.settings import DatasetSettings, candidates_in
from adaconv.errors import UnusableVideo
from adaconv.pipeline.cluster.sandbox import heartbeat
from adaconv.pipeline.extract import keys
from adaconv.pipeline.extract.candidates import Patch, columns_of
from adaconv.pipeline.extract.filters import Unmatched
from adaconv.pipeline.extract.fingerprint import Fingerprint
from adaconv.pipeline.extract.frames import Area, Box, FrameGroup, Framing, HeldFrame, Triplet, group, within
from adaconv.pipeline.extract.inputs import open_input
from adaconv.pipeline.extract.rules import PASSED, Rules
from adaconv.pipeline.extract.screening import Previews, Screening
from adaconv.pipeline.workspace import CacheQuota, CacheWriter, MiningResult, Workspace, scored_row
from adaconv.video.judging.blockiness import blockiness
from adaconv.video.reading.decoding import Video, VideoInfo

BLOCKINESS_INTERVAL = 5  # groups of frames from one that is measured to the next; those between take its value


@dataclass(frozen=True)
class MiningJob:
    """What a decoder has to know of the build."""

    settings: DatasetSettings
    rules: Rules
    work: Workspace

    def framing(self, info: VideoInfo) -> Framing:
        return Framing.of(info, self.settings, stretched=self.rules.mining.stretches_frames)

    def hold(self, video: Video) -> Iterator[HeldFrame]:
        """Its frames, with their framing. Among short clips, each has that of its own size."""
        framing = self.framing(video.info)
        for frame in video.frames:
            if frame.clip is not None and (frame.data.width, frame.data.height) != framing.source_size:
                framing = self.framing(replace(video.info, width=frame.data.width, height=frame.data.height))
            yield HeldFrame(frame, framing)

    def box(self, x: int, y: int) -> Box:
        return Box(x, y, self.settings.shape.width, self.settings.shape.height)


def mine(path: Path, video_id: str, job: MiningJob, quota: CacheQuota, ranges: Ranges = ()) -> None:
    """Record the video's verdict and scores in the workspace."""
    cv2.setNumThreads(1)
    work = job.work
    if work.scores.load(video_id, ranges):  # the task is running a second time
        return
    work.pixels.clear(video_id)
    previews = Previews()
    try:
        with open_input(path, job.rules) as video:
            mined, rows = _Miner(video, video_id, job, quota, previews).run(ranges)
    except UnusableVideo as verdict:
        work.pixels.clear(video_id)
        mined = MiningResult(id=video_id, rejection=verdict.reason, detail=verdict.detail)
        rows = np.empty(0, scored_row(job.settings.frames))
    work.scores.save(replace(mined, ranges=ranges), rows, previews.encode())


def recut(path: Path, video_id: str, job: MiningJob, rows: np.ndarray) -> None:
    """Put the pixels of known candidates back in the cache, decoding no further than the last one."""
    cv2.setNumThreads(1)
    wanted: dict[int, list[np.void]] = {}
    for row in rows:
        wanted.setdefault(int(row["frame"]), []).append(row)
    with open_input(path, job.rules) as video:
        stream = job.hold(video)
        for frame in stream:
            heartbeat()
            if here := wanted.pop(frame.index, []):
                gap, count = int(here[0]["gap"]), job.settings.frames
                frames = [frame, *islice(stream, gap - 1, (count - 1) * gap, gap)]
                if len(frames) < count:  # the video has ended
                    break
                pictures = [one.picture for one in frames]
                for row in here:
                    heartbeat()
                    patches = job.box(int(row["x"]), int(row["y"])).cut(pictures)
                    job.work.pixels.keep(video_id, int(row["token"]), patches)
            if not wanted:
                return
    raise UnusableVideo("it has fewer frames than when it was first read")


class _Miner:
    def __init__(self, video: Video, video_id: str, job: MiningJob, quota: CacheQuota, previews: Previews) -> None:
        self._video, self._id, self._job, self._previews = video, video_id, job, previews
        self._settings, self._rules = job.settings, job.rules.mining
        self._thresholds = self._rules.thresholds
        planned = int(candidates_in(video.info.frames, self._settings))
        self._cache = CacheWriter(job.work.pixels, video_id, quota, planned)
        self._fingerprint = Fingerprint(self._thresholds.views)
        self._token = keys.video_token(self._settings.seed, video_id)
        self._row = scored_row(self._settings.frames)
        self._rows = bytearray()  # packed, since a long video has millions
        self._passed_groups = 0
        self._blockiness = 0.0  # the latest that was measured
        self._dropped_groups: Counter[str] = Counter()
        self._dropped_patches: Counter[str] = Counter()

    def run(self, ranges: Ranges) -> tuple[MiningResult, np.ndarray]:
        info, settings = self._video.info, self._settings
        screening = Screening(self._rules, self._previews)
        stream = self._large_enough(within(self._job.hold(self._video), ranges))
        if not self._rules.screens_by_group:
            stream = screening.watching(stream)
        lines: Counter[int] = Counter()  # of each group
        frames = 0
        filled: set[int] = set()  # the numbers of the ranges that hold a group
        by_range = (some for _, some in groupby(stream, lambda frame: frame.range_number))
        groups = (group(some, info, settings.frames, settings.frame_gap, self._thresholds) for some in by_range)
        for found in chain.from_iterable(groups):
            lines[min(found.framing.source_size)] += 1
            frames += len(found.span)
            filled.add(found.span[0].range_number)
            heartbeat()
            self._job.work.frames_done.note(self._id, frames)
            if self._rules.screens_by_group and not found.of_short_clips:
                screening.add(frame.judged for frame in found.span[:3])
            self._mine(found)
        if not lines:
            where = " from its start to its end, which count seconds," if ranges else ""
            raise UnusableVideo(
                "too short", f"it has too few frames{where} for a {settings.shape.noun.removesuffix('s')}"
            )
        screening.finish()
        rows = np.frombuffer(self._rows, self._row)
        blended = screening.flag_blends(rows, settings.frames)
        for token in blended["token"][self._job.rules.verdicts(blended, self._id, settings) != PASSED].tolist():
            self._job.work.pixels.drop(self._id, token)
        mined = MiningResult(
            id=self._id,
            frames=frames,
            lines=lines.most_common(1)[0][0],
            empty_starts=[start for number, (start, _) in enumerate(ranges) if number not in filled],
            views=self._fingerprint.views(),
            triplets=self._passed_groups,
            dropped_triplets=dict(self._dropped_groups),
            dropped_patches=dict(self._dropped_patches),
        )
        return mined, rows

    def _large_enough(self, frames: Iterator[HeldFrame]) -> Iterator[HeldFrame]:
        """Pass over the short clips that are too small. Raises `UnusableVideo` if all are, or if any other video is."""
        verdict, any_passed = None, False
        small_frames: Counter[tuple[str, int]] = Counter()  # by reason and clip
        for frame in frames:
            if frame.clip is not None or not any_passed:
                verdict = self._verdict_on_size(frame.framing)
            if verdict is None:
                any_passed = True
                yield frame
            elif frame.clip is None:
                break
            else:
                small_frames[verdict.reason, frame.clip] += 1
        if verdict and not any_passed:
            raise verdict
        for (reason, _), count in small_frames.items():
            self._dropped_groups[reason] += count // self._settings.frames

    def _verdict_on_size(self, framing: Framing) -> UnusableVideo | None:
        settings, shape = self._settings, self._settings.shape
        width, height = framing.source_size
        if self._rules.rejects_small_videos and min(width, height) < settings.min_lines:
            return UnusableVideo("too small", f"{width}x{height}; --min-lines is {settings.min_lines}")
        width, height = framing.size
        if width < shape.width or height < shape.height:
            detail = f"{width}x{height} at --short-side {settings.short_side}; --patch-size is {shape.size}"
            return UnusableVideo("too small for the patch", detail)
        return None

    def _mine(self, found: FrameGroup) -> None:
        triplets = found.triplets
        for one, triplet in product(self._rules.filters, triplets):
            if one.drops_triplet(triplet, self._settings):
                self._dropped_groups[one.reason] += 1
                self._previews.of_frames(one.reason, triplet)
                return
        if found.of_short_clips or self._passed_groups % BLOCKINESS_INTERVAL == 0:
            middle = found.frames[len(found.frames) // 2].judged
            self._blockiness = blockiness(middle.luma, middle.coding.bits)
        self._passed_groups += 1
        area = found.picture_area if self._rules.avoids_bars else Area(0, 0, *found.framing.size)
        for triplet in triplets[::3]:  # so that a video has about as many views whatever the number of frames
            self._add_to_fingerprint(triplet, area)
        for box, token in self._place_patches(found.span[0].index, area).items():
            heartbeat()
            self._score(found, triplets, token, box)

    def _add_to_fingerprint(self, triplet: Triplet, area: Area) -> None:
        is_moving = max(step.peak for step in triplet.steps) > self._thresholds.continuity.repeat_peak
        if is_moving:  # a still picture may be a title card
            left, top, right, bottom = (int(edge / triplet.group.framing.thumbnail_step) for edge in area)
            self._fingerprint.add(triplet.span[triplet.gap].thumbnail[top:bottom, left:right])

    def _place_patches(self, frame: int, area: Area) -> dict[Box, int]:
        """Random places for patches inside the area, each with its patch's token."""
        shape = self._settings.shape
        tokens = keys.tokens(self._token, frame, self._settings.patches_per_triplet)
        xs = area.left + keys.uniform(tokens, keys.Purpose.X) * (area.right - area.left - shape.width + 1)
        ys = area.top + keys.uniform(tokens, keys.Purpose.Y) * (area.bottom - area.top - shape.height + 1)
        places: dict[Box, int] = {}
        for token, x, y in zip(tokens, xs, ys, strict=True):
            places.setdefault(self._job.box(int(x), int(y)), int(token))
        self._dropped_patches["same place twice"] += len(tokens) - len(places)
        return places

    def _score(self, found: FrameGroup, triplets: list[Triplet], token: int, box: Box) -> None:
        pixels = box.cut([frame.picture for frame in found.frames])
        patches = []
        for triplet in triplets:
            own_pixels = pixels[triplet.start : triplet.start + 3]
            patch = Patch.of(
                triplet, own_pixels, box, self._rules.flow_reduction, by_simple_flow=self._rules.by_simple_flow
            )
            if patch is None:
                self._dropped_patches[Unmatched.reason] += 1
                self._previews.of_patches(Unmatched.reason, own_pixels)
                return
            patches.append(patch)
            heartbeat()
        fields = columns_of(patches, pixels)
        fields |= {"token": token, "blockiness": self._blockiness, "flagged_by": self._flags(patches)}
        self._record(np.array([tuple(fields[name] for name in self._row.names or ())], self._row), pixels)

    def _flags(self, patches: list[Patch]) -> int:
        flags = 0
        for one in self._rules.filters:
            if any(one.drops_patch(patch, self._settings) for patch in patches):
                flags |= int(self._rules.flag_of(one))
        return flags

    def _record(self, row: np.ndarray, pixels: np.ndarray) -> None:
        """Keep the row whatever its verdict, and offer a candidate's pixels to the cache."""
        number = len(self._rows) // self._row.itemsize
        self._rows += row.tobytes()
        verdict = self._job.rules.verdicts(row, self._id, self._settings).item()
        if verdict != PASSED:
            self._previews.of_dropped(number, self._job.rules.reasons[verdict], pixels)
            return
        key = keys.keys_for(self._settings.draw, row).item()
        self._previews.of_candidate(number, row[0], key, pixels)
        self._cache.offer(key, row["token"].item(), pixels)
