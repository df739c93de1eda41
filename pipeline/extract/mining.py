"""One pass over one video: screen it, cut candidate patches and score them."""

import heapq
from collections import Counter
from contextlib import suppress
from itertools import islice
from pathlib import Path

import cv2
import numpy as np

from adaconv.dataset.settings import SHORT_SIDE, DatasetSettings
from adaconv.errors import UnusableVideo
from adaconv.pipeline.extract.candidates import Patch
from adaconv.pipeline.extract.filters import Filter, Unmatched
from adaconv.pipeline.extract.fingerprint import Fingerprint
from adaconv.pipeline.extract.opening import open_input
from adaconv.pipeline.extract.previews import Previews
from adaconv.pipeline.extract.triplets import Area, Triplet, group
from adaconv.pipeline.runtime.sandbox import heartbeat
from adaconv.pipeline.runtime.workspace import CANDIDATE, CacheQuota, MiningResult, Workspace
from adaconv.pipeline.select import keys
from adaconv.video.judging.continuity import REPEAT_PEAK
from adaconv.video.judging.interlacing import InterlaceVotes, looks_interlaced
from adaconv.video.pixels.picture import THUMBNAIL_STEP
from adaconv.video.reading.opening import Video, VideoInfo, scaled_size

PAPER_SIZE = (1280, 720)
# Interlacing is judged on each of the first triplets, then on every third. Nine frames apart, the
# samples visit every phase of telecine's cycle of five.
EARLY_TRIPLETS = 12
INTERLACE_INTERVAL = 3  # triplets


def frame_size(info: VideoInfo, settings: DatasetSettings) -> tuple[int, int]:
    return PAPER_SIZE if settings.recipe == "paper" else scaled_size(info, SHORT_SIDE)


def mine(
    path: Path, video_id: str, settings: DatasetSettings, filters: list[Filter], work: Workspace, quota: CacheQuota
) -> None:
    """Record the video's verdict and candidates in the workspace."""
    cv2.setNumThreads(1)
    if work.load(video_id):  # the task is running a second time
        return
    work.clear_pixels(video_id)
    previews = Previews()
    try:
        with open_input(path, work.format_version) as video:
            mined, rows = _Miner(video, video_id, settings, filters, work, quota, previews).run()
    except UnusableVideo as verdict:
        work.clear_pixels(video_id)
        mined = MiningResult(id=video_id, rejection=verdict.reason, detail=verdict.detail)
        rows = np.empty(0, CANDIDATE)
    work.save(mined, rows, previews.encode())


def recut(path: Path, video_id: str, settings: DatasetSettings, work: Workspace, rows: np.ndarray) -> None:
    """Put the pixels of known candidates back in the cache, decoding no further than the last one."""
    cv2.setNumThreads(1)
    wanted: dict[int, list[np.void]] = {}
    for row in rows:
        wanted.setdefault(int(row["frame"]), []).append(row)
    with open_input(path, work.format_version) as video:
        for frame in video.frames:
            heartbeat()
            if here := wanted.pop(frame.index, []):
                gap = int(here[0]["gap"]) if work.format_version >= 2 else 1
                span = [frame, *islice(video.frames, 2 * gap)]
                if len(span) <= 2 * gap:  # the video has ended
                    break
                triplet = Triplet.of(span, video.info, frame_size(video.info, settings))
                for row in here:
                    patches = triplet.cut(int(row["x"]), int(row["y"]), settings.patch_size)
                    work.keep_pixels(video_id, int(row["token"]), patches)
            if not wanted:
                return
    raise UnusableVideo("it has fewer frames than when it was first read")


class _Miner:
    def __init__(
        self,
        video: Video,
        video_id: str,
        settings: DatasetSettings,
        filters: list[Filter],
        work: Workspace,
        quota: CacheQuota,
        previews: Previews,
    ) -> None:
        self._video, self._id, self._settings, self._work = video, video_id, settings, work
        self._quota, self._previews = quota, previews
        self._filtered = settings.recipe == "default"
        self._filters = filters
        self._fingerprint = Fingerprint()
        self._votes = InterlaceVotes()
        self._token = keys.video_token(settings.seed, video_id)
        self._rows = bytearray()  # packed, since a long video has millions
        self._cached: list[tuple[float, int]] = []  # a heap of draw keys and tokens
        self._dropped_triplets: Counter[str] = Counter()
        self._dropped_patches: Counter[str] = Counter()

    def run(self) -> tuple[MiningResult, np.ndarray]:
        info = self._video.info
        settings = self._settings
        lines = min(info.width, info.height)
        if self._filtered and lines < settings.min_lines:
            raise UnusableVideo("too small", f"{info.width}x{info.height}; --min-lines is {settings.min_lines}")
        triplets = frames = 0
        grouped = group(self._video, frame_size(info, settings), settings.frame_gap, self._work.format_version)
        for triplet in grouped:
            triplets += 1
            frames += len(triplet.span)
            heartbeat()
            is_due = triplets <= EARLY_TRIPLETS or triplets % INTERLACE_INTERVAL == 0
            if is_due and not triplet.of_short_clips:
                self._watch_interlacing(triplet)
            self._mine(triplet)
        if not triplets:
            raise UnusableVideo("too short", "it has too few frames for a triplet")
        if self._votes.interlaced:
            raise self._interlaced()
        rows = np.frombuffer(self._rows, CANDIDATE)
        mined = MiningResult(
            id=self._id,
            frames=frames,
            lines=lines,
            views=self._fingerprint.views(),
            triplets=triplets - self._dropped_triplets.total(),
            candidates=len(rows),
            dropped_triplets=dict(self._dropped_triplets),
            dropped_patches=dict(self._dropped_patches),
        )
        return mined, rows

    @property
    def _candidates(self) -> int:
        """How many there are so far."""
        return len(self._rows) // CANDIDATE.itemsize

    def _watch_interlacing(self, triplet: Triplet) -> None:
        verdict = looks_interlaced(*triplet.first_lumas)
        self._votes.add(verdict)
        if verdict:
            self._previews.of_combing(triplet)
        if self._votes.certain:
            raise self._interlaced()

    def _interlaced(self) -> UnusableVideo:
        detail = f"{self._votes.combed} of {self._votes.telling} moving frames examined are combed"
        return UnusableVideo("interlaced", detail)

    def _mine(self, triplet: Triplet) -> None:
        for one in self._filters:
            if one.drops_triplet(triplet, self._settings):
                self._dropped_triplets[one.reason] += 1
                self._previews.of_frames(one.reason, triplet)
                return
        area = triplet.picture_area if self._filtered else Area(0, 0, *triplet.pictures[0].size)
        self._add_to_fingerprint(triplet, area)
        for (x, y), token in self._place_patches(triplet, area).items():
            heartbeat()
            self._score(triplet, token, x, y)

    def _add_to_fingerprint(self, triplet: Triplet, area: Area) -> None:
        if max(step.peak for step in triplet.steps) > REPEAT_PEAK:  # a still picture may be a title card
            left, top, right, bottom = (edge // THUMBNAIL_STEP for edge in area)
            self._fingerprint.add(triplet.pictures[1].thumbnail[top:bottom, left:right])

    def _place_patches(self, triplet: Triplet, area: Area) -> dict[tuple[int, int], int]:
        """Random top-left corners (x, y) for patches inside the area, each with its patch's token."""
        size = self._settings.patch_size
        tokens = keys.tokens(self._token, triplet.index, self._settings.patches_per_triplet)
        xs = area.left + keys.uniform(tokens, keys.Purpose.X) * (area.right - area.left - size + 1)
        ys = area.top + keys.uniform(tokens, keys.Purpose.Y) * (area.bottom - area.top - size + 1)
        places: dict[tuple[int, int], int] = {}
        for token, x, y in zip(tokens, xs, ys, strict=True):
            places.setdefault((int(x), int(y)), int(token))
        self._dropped_patches["same place twice"] += len(tokens) - len(places)
        return places

    def _score(self, triplet: Triplet, token: int, x: int, y: int) -> None:
        patches = triplet.cut(x, y, self._settings.patch_size)
        patch = Patch.of(triplet, patches, x, y, self._settings)
        if patch is None:
            self._drop_patch(Unmatched.reason, patches)
            return
        for one in self._filters:
            if one.drops_patch(patch, self._settings):
                self._drop_patch(one.reason, patches)
                return
        row = np.array([(token, triplet.index, x, y, *patch.measures(), triplet.gap)], CANDIDATE)
        key = keys.draw_keys(row["token"], row["flow"]).item()
        self._previews.of_candidate(self._candidates, row[0], key, patches)
        self._rows += row.tobytes()
        self._cache(key, token, patches)

    def _drop_patch(self, reason: str, patches: np.ndarray) -> None:
        self._dropped_patches[reason] += 1
        self._previews.of_patches(reason, patches)

    def _cache(self, key: float, token: int, patches: np.ndarray) -> None:
        """Keep the pixels of the best draw keys that the quota has room for."""
        planned = self._video.info.frames // 3 * self._settings.patches_per_triplet
        expected = max(planned, self._candidates)
        room = min(self._quota.count + int(self._quota.share * expected), self._quota.most)
        if key < self._quota.floor:
            return
        if len(self._cached) >= room:
            _, loser = heapq.heappushpop(self._cached, (key, token))
            if loser == token:
                return
            self._work.drop_pixels(self._id, loser)
        else:
            heapq.heappush(self._cached, (key, token))
        with suppress(FileNotFoundError):  # a second run of this task has cleared the cache
            self._work.keep_pixels(self._id, token, patches)
