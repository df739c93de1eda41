"""How much mining is done and how much is to come, by the videos' frames; and how much work will follow it."""

from adaconv.pipeline.extract import effort
from adaconv.pipeline.extract.opening import Extent
from adaconv.pipeline.select.corpus import Corpus
from adaconv.pipeline.select.draw import sample_count
from adaconv.pipeline.workspace.budget import CacheBudget
from adaconv.pipeline.workspace.frames_done import FramesDone


class Workload:
    """It counts only the videos that this run has to mine. Its figures are in the unit of `effort`."""

    def __init__(self, corpus: Corpus, budget: CacheBudget, frames_done: FramesDone) -> None:
        self._corpus, self._budget, self._frames_done = corpus, budget, frames_done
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

    def effort_of(self, extent: Extent) -> float:
        return effort.of_mining(extent, self._corpus.settings, self._corpus.rules)

    def effort_after(self, total: Extent) -> float:
        """Of writing the shards, and of cutting again the samples that the cache will have no room for."""
        settings = self._corpus.settings
        candidates = int(self._corpus.candidates + effort.candidates_in(total.frames - self._finished.frames, settings))
        samples = min(candidates, sample_count(settings, candidates))
        missing = samples * (1 - self._budget.cached_share(min(candidates, 2 * samples)))
        cutting = effort.of_cutting(total.pixels, missing, settings) if missing else 0
        return cutting + effort.of_writing(samples, settings)


def _part(whole: Extent, frames: int) -> Extent:
    return Extent(frames, whole.pixels * frames // max(1, whole.frames))


def _sum(one: Extent, other: Extent) -> Extent:
    return Extent(one.frames + other.frames, one.pixels + other.pixels)
