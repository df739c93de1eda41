"""The time left for a whole build, from the work that its stages have done and have still to do.

Work has a cost, in milliseconds of one core on the machine where it was measured. Only the ratios of costs matter.
"""

import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from adaconv.console import Bar, progress
from adaconv.dataset.settings import DatasetSettings, candidates_in, sample_count

DECODING_COST = 4e-6  # for each pixel of the source
FILTERING_COST = 2.0  # for each frame
CUTTING_COST = 7e-6  # for each byte of a sample
FLOW_COST = 1.6  # for each triplet of a sample
SIMPLE_FLOW_COST = 300.0  # for each triplet of a sample, in the paper recipe
WRITING_COST = 1.5e-5  # for each byte of a sample, in a dataset that is larger than memory
CHECKING_COST = 1.5e-6  # for each byte of a shard

NOTE_SECONDS = 1.0  # between two notes of one decoder

SETTLING_SHARE = 0.1  # of a stage's work; once that is done, its own pace counts as much as the earlier stages'


class Extent(NamedTuple):
    """Roughly, from headers alone. Each is 0 if they do not say."""

    frames: int = 0
    pixels: int = 0  # of all its frames


def mining_cost(extent: Extent, settings: DatasetSettings, *, by_simple_flow: bool) -> float:
    measuring = (SIMPLE_FLOW_COST if by_simple_flow else FLOW_COST) * (settings.frames - 2)
    patches = candidates_in(extent.frames, settings)
    return cutting_cost(extent.pixels, patches, settings) + FILTERING_COST * extent.frames + measuring * patches


def cutting_cost(pixels: float, samples: float, settings: DatasetSettings) -> float:
    """Of decoding so many pixels, and cutting so many samples from them."""
    return DECODING_COST * pixels + CUTTING_COST * samples * settings.sample_bytes


def writing_cost(samples: float, settings: DatasetSettings) -> float:
    return WRITING_COST * samples * settings.sample_bytes


class FramesDone:
    """How far each decoder has come in its video. It is for the progress bar alone, so no fault here matters."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._due: float | None = None  # when to write the next note

    def note(self, video_id: str, frames: int) -> None:
        """A video that is over in a moment leaves none."""
        now = time.monotonic()
        if self._due is not None and now < self._due:
            return
        if self._due is not None:
            with suppress(OSError):
                self._folder.mkdir(exist_ok=True)
                (self._folder / video_id).write_text(str(frames))
        self._due = now + NOTE_SECONDS

    def read(self, video_id: str) -> int:
        with suppress(OSError, ValueError):
            return int((self._folder / video_id).read_text())
        return 0

    def clear(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)


class StageBar:
    """A stage's progress bar. `done` and `total` are costs."""

    def __init__(self, bar: Bar, pace_before: float | None) -> None:
        self._bar, self._pace_before = bar, pace_before
        self._started = time.monotonic()
        self.pace = pace_before  # seconds for each unit of work

    def update(self, done: float, total: float, later: float = 0, note: str | None = None) -> None:
        """`later` is the work of the stages to come."""
        settling = SETTLING_SHARE * total if self._pace_before else 0
        if done:
            seconds = time.monotonic() - self._started
            self.pace = (seconds + settling * (self._pace_before or 0)) / (done + settling)
        left = self.pace * (total - done + later) if self.pace else None
        self._bar.update(done, total=total or None, note=note, left=left)


class Countdown:
    """Carries the pace from one stage to the next."""

    def __init__(self) -> None:
        self._pace: float | None = None

    @contextmanager
    def stage(self, title: str) -> Iterator[StageBar]:
        with progress(title, None) as bar:
            stage = StageBar(bar, self._pace)
            yield stage
        self._pace = stage.pace


class Workload:
    """How much mining is done and how much is to come. It counts only the videos that this run has to mine."""

    def __init__(
        self,
        settings: DatasetSettings,
        frames_done: FramesDone,
        cached_share: Callable[[float], float],
        *,
        by_simple_flow: bool,
    ) -> None:
        """`cached_share` tells how much of a draw of some size the cache has room for."""
        self._settings, self._by_simple_flow = settings, by_simple_flow
        self._frames_done, self._cached_share = frames_done, cached_share
        self._extents: dict[str, Extent] = {}  # of the videos that are not finished, by id
        self._running: dict[str, int] = {}  # the frames that each has come to
        self._videos = 0  # that have been added
        self._all = self._finished = Extent()
        frames_done.clear()

    def add(self, video_id: str, extent: Extent) -> None:
        self._extents[video_id] = extent
        self._videos += 1
        self._all = _sum(self._all, extent)

    def start(self, video_id: str) -> None:
        self._running[video_id] = 0

    def finish(self, video_id: str, frames: int) -> None:
        """`frames` are those that it gave, which may not be what its header said."""
        del self._running[video_id]
        expected = self._extents.pop(video_id)
        real = _part(expected, frames)
        self._finished = _sum(self._finished, real)
        self._all = _sum(self._all, Extent(real.frames - expected.frames, real.pixels - expected.pixels))

    @property
    def unfinished(self) -> int:
        return len(self._extents)

    def done(self) -> Extent:
        done = self._finished
        for video_id, before in self._running.items():
            whole = self._extents[video_id]
            frames = self._running[video_id] = min(whole.frames, max(before, self._frames_done.read(video_id)))
            done = _sum(done, _part(whole, frames))
        return done

    def total(self, unknown: int) -> Extent:
        """With so many videos more that have not been fetched or probed yet, and are taken to be average."""
        return Extent(*(amount * (self._videos + unknown) // max(1, self._videos) for amount in self._all))

    def cost_of(self, extent: Extent) -> float:
        return mining_cost(extent, self._settings, by_simple_flow=self._by_simple_flow)

    def cost_after(self, total: Extent, candidates_so_far: int) -> float:
        """Of writing the shards, and of cutting again the samples that the cache will have no room for."""
        settings = self._settings
        candidates = int(candidates_so_far + candidates_in(total.frames - self._finished.frames, settings))
        samples = min(candidates, sample_count(settings, candidates))
        missing = samples * (1 - self._cached_share(min(candidates, 2 * samples)))
        cutting = cutting_cost(total.pixels, missing, settings) if missing else 0
        return cutting + writing_cost(samples, settings)


def _part(whole: Extent, frames: int) -> Extent:
    return Extent(frames, whole.pixels * frames // max(1, whole.frames))


def _sum(one: Extent, other: Extent) -> Extent:
    return Extent(one.frames + other.frames, one.pixels + other.pixels)
