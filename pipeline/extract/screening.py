"""Judging a video as a whole, on a sample of its frames."""

from collections.abc import Iterable, Iterator

from adaconv.errors import UnusableVideo
from adaconv.pipeline.extract.framing import HeldFrame
from adaconv.pipeline.extract.previews import Previews
from adaconv.pipeline.extract.rules import INTERLACED, MiningRules
from adaconv.video.judging.interlacing import InterlaceVotes, looks_interlaced
from adaconv.video.pixels.picture import Picture


class Screening:
    """It takes frames in threes. Raises `UnusableVideo` as soon as it is sure."""

    def __init__(self, rules: MiningRules, previews: Previews) -> None:
        self._rules, self._previews = rules, previews
        self._votes = InterlaceVotes(rules.thresholds.interlacing)
        self._threes = 0

    def watching(self, frames: Iterable[HeldFrame]) -> Iterator[HeldFrame]:
        """Pass the frames on. So the verdict is the same however they are then grouped."""
        three: list[Picture] = []
        for frame in frames:
            if frame.clip is None:  # short clips come from many videos, so a filter judges each
                three.append(frame.judged)
            if len(three) == 3:
                self.add(three)
                three = []
            yield frame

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

    def _vote(self, three: list[Picture]) -> None:
        verdict = looks_interlaced(*(picture.luma for picture in three), limits=self._rules.thresholds.interlacing)
        self._votes.add(verdict)
        if verdict:
            self._previews.of_combing(three)
        if self._votes.certain:
            self.finish()
