"""Judging a video as a whole, on a sample of its frames."""

from collections.abc import Iterable, Iterator

import numpy as np

from adaconv.errors import UnusableVideo
from adaconv.pipeline.extract.filters import Blended
from adaconv.pipeline.extract.framing import HeldFrame
from adaconv.pipeline.extract.previews import Previews
from adaconv.pipeline.extract.rules import INTERLACED, MiningRules
from adaconv.video.judging.blending import BlendWatch
from adaconv.video.judging.interlacing import InterlaceVotes, looks_interlaced, sampled_columns
from adaconv.video.judging.resized_combing import CombWatch
from adaconv.video.pixels.picture import Picture


class Screening:
    """It judges interlacing on frames in threes, and raises `UnusableVideo` as soon as it is sure."""

    def __init__(self, rules: MiningRules, previews: Previews) -> None:
        self._rules, self._previews = rules, previews
        self._votes = InterlaceVotes(rules.thresholds.interlacing)
        self._combs = CombWatch(rules.resized_combing) if rules.resized_combing else None
        self._threes = 0
        self._latest: list[Picture] = []  # the three that were examined last
        self._blended = next((one for one in rules.filters if isinstance(one, Blended)), None)
        self._blends = BlendWatch(self._blended.limits) if self._blended else None

    def watching(self, frames: Iterable[HeldFrame]) -> Iterator[HeldFrame]:
        """Pass the frames on. So the verdict is the same however they are then grouped."""
        three: list[Picture] = []
        for frame in frames:
            if frame.clip is None:  # short clips come from many videos, so a filter judges each
                three.append(frame.judged)
                if self._blends:
                    self._blends.add(frame.thumbnail)
            if len(three) == 3:
                self.add(three)
                three = []
            yield frame

    def flag_blends(self, rows: np.ndarray, frames: int) -> np.ndarray:
        """Flag the rows that start or end in a blended stretch, and return them. Each spans so many `frames`."""
        if not (self._blended and self._blends):
            return rows[:0]
        ends = np.stack([rows["frame"], rows["frame"] + (frames - 1) * rows["gap"]])
        blended = self._blends.are_blended(ends).any(0)
        rows["flagged_by"][blended] |= self._rules.flag_of(self._blended)
        return rows[blended]

    def add(self, three: Iterable[Picture]) -> None:
        self._threes += 1
        sampling = self._rules.thresholds.interlace_sampling
        is_due = self._threes <= sampling.early or self._threes % sampling.interval == 0
        if is_due and self._rules.rejects_interlaced:
            self._vote(list(three))

    def finish(self) -> None:
        if self._votes.interlaced:
            raise UnusableVideo(
                INTERLACED, f"{self._votes.combed} of {self._votes.telling} moving frames examined are combed"
            )
        if self._combs:
            self._combs.finish()
            if self._combs.period:
                self._previews.of_combing(self._latest)
                raise UnusableVideo(INTERLACED, f"it was resized, and has combs {self._combs.period:.1f} lines apart")

    def _vote(self, three: list[Picture]) -> None:
        limits = self._rules.thresholds.interlacing
        if len({picture.luma.shape for picture in three}) > 1:  # the video changes its size here
            return
        planes = [sampled_columns(picture.luma, limits.columns) for picture in three]
        verdict = looks_interlaced(*planes, limits=limits)
        self._votes.add(verdict)
        self._latest = three
        if verdict:
            self._previews.of_combing(three)
        if self._combs:
            self._combs.add(*planes, bits=three[1].coding.bits)
        if self._votes.certain or (self._combs and self._combs.period):
            self.finish()
