"""A dataset's `.work` folder."""

from dataclasses import dataclass
from pathlib import Path

from adaconv.dataset.manifest import WORK
from adaconv.dataset.shape import SampleShape
from adaconv.pipeline.workspace.frames_done import FramesDone
from adaconv.pipeline.workspace.pixels import PixelCache
from adaconv.pipeline.workspace.scores import ScoreCache


@dataclass(frozen=True)
class Workspace:
    dataset: Path
    scores: ScoreCache
    pixels: PixelCache
    frames_done: FramesDone

    @classmethod
    def of(cls, dataset: Path, shape: SampleShape, key: str, released_key: str | None = None) -> "Workspace":
        """The keys are those of `ScoreCache`."""
        folder = dataset / WORK
        scores = ScoreCache(folder / "scores", key, released_key)
        return cls(dataset, scores, PixelCache(folder / "pixels", shape), FramesDone(folder / "frames-done"))

    @property
    def folder(self) -> Path:
        return self.dataset / WORK
