"""Judging a video as a whole, on a sample of its frames; and small pictures of what is dropped, for the report."""

from array import array
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import cv2
import numpy as np

from adaconv.errors import UnusableVideo
from adaconv.pipeline.extract.filters import Blended
from adaconv.pipeline.extract.frames import HeldFrame, Triplet
from adaconv.pipeline.extract.rules import INTERLACED, MiningRules
from adaconv.video.judging.blending import BlendDetector
from adaconv.video.judging.interlacing import CombDetector, InterlaceVotes, looks_interlaced, sampled_columns
from adaconv.video.pixels.picture import Picture

PREVIEW_HEIGHT = 96  # pixels
PREVIEW_QUALITY = 80  # of JPEG


class _Extreme(NamedTuple):
    """The candidate that ranks highest so far by some measure."""

    rank: float
    row_number: int
    strip: np.ndarray


class Previews:
    """One video's previews: the first, middle and last frame side by side."""

    def __init__(self) -> None:
        self._by_reason: dict[str, np.ndarray] = {}
        self._extremes: dict[str, _Extreme] = {}

    def of_patches(self, reason: str, patches: np.ndarray) -> None:
        if reason not in self._by_reason:
            self._by_reason[reason] = _strip(patches)

    def of_frames(self, reason: str, triplet: Triplet) -> None:
        if reason not in self._by_reason:
            self.of_patches(reason, np.stack([frame.thumbnail for frame in triplet.span[:: triplet.gap]]))

    def of_combing(self, three: list[Picture]) -> None:
        """Unscaled luma from where the frames differ most, since scaling hides combing."""
        if "interlaced" not in self._by_reason:
            planes = [picture.luma for picture in three]
            change = cv2.blur(cv2.absdiff(planes[0], planes[2]), (PREVIEW_HEIGHT, PREVIEW_HEIGHT))
            _, _, _, place_of_most = cv2.minMaxLoc(change)
            x, y = (max(0, centre - PREVIEW_HEIGHT // 2) for centre in place_of_most)
            crops = np.stack([plane[y : y + PREVIEW_HEIGHT, x : x + PREVIEW_HEIGHT] for plane in planes])
            extra_bits = three[0].coding.bits - 8
            self.of_patches("interlaced", (crops >> extra_bits).astype(np.uint8))

    def of_dropped(self, row_number: int, reason: str, patches: np.ndarray) -> None:
        """Keep the first for each reason. It is named by its row, since other settings may let it pass."""
        if reason not in self._extremes:
            self._extremes[reason] = _Extreme(0, row_number, _strip(patches))

    def of_candidate(self, row_number: int, row: np.void, key: float, patches: np.ndarray) -> None:
        """Keep one candidate that is likely to be dropped for each of selection's reasons.

        Which ones really are dropped is known only once the whole corpus is mined.
        """
        ranks = {"arbitrary": row["token"] % 2**20, "surely drawn": key, "boundary": row["histogram_distance"]}
        for name, rank in ranks.items():
            if name not in self._extremes or rank > self._extremes[name].rank:
                self._extremes[name] = _Extreme(rank, row_number, _strip(patches))

    def encode(self) -> dict[str, bytes]:
        pictures = self._by_reason | {str(one.row_number): one.strip for one in self._extremes.values()}
        return {name: _jpeg(strip) for name, strip in pictures.items()}


def _strip(frames: np.ndarray) -> np.ndarray:
    """It is made small at once, since a sample may take many megabytes."""
    strip = np.hstack(list(frames[:: len(frames) // 2]))
    size = (max(3, round(strip.shape[1] * PREVIEW_HEIGHT / len(strip))), PREVIEW_HEIGHT)
    return cv2.resize(strip, size, interpolation=cv2.INTER_AREA)


def _jpeg(strip: np.ndarray) -> bytes:
    if strip.ndim == 3:
        strip = cv2.cvtColor(strip, cv2.COLOR_RGB2BGR)
    _, encoded = cv2.imencode(".jpg", strip, [cv2.IMWRITE_JPEG_QUALITY, PREVIEW_QUALITY])
    return encoded.tobytes()


class Screening:
    """It judges interlacing on frames in threes, and raises `UnusableVideo` as soon as it is sure."""

    def __init__(self, rules: MiningRules, previews: Previews) -> None:
        self._rules, self._previews = rules, previews
        self._votes = InterlaceVotes(rules.thresholds.interlacing)
        self._combs = CombDetector(rules.resized_combing) if rules.resized_combing else None
        self._threes = 0
        self._latest: list[Picture] = []  # the three that were examined last
        self._blended = next((one for one in rules.filters if isinstance(one, Blended)), None)
        self._blends = BlendDetector(self._blended.limits) if self._blended else None
        self._watched = array("q")  # the numbers of the frames that it was given, which ranges leave gaps in

    def watching(self, frames: Iterable[HeldFrame]) -> Iterator[HeldFrame]:
        """Pass the frames on. So the verdict is the same however they are then grouped."""
        three: list[Picture] = []
        for frame in frames:
            if frame.clip is None:  # short clips come from many videos, so a filter judges each
                three.append(frame.judged)
                if self._blends:
                    self._blends.add(frame.thumbnail)
                    self._watched.append(frame.index)
            if len(three) == 3:
                self.add(three)
                three = []
            yield frame

    def flag_blends(self, rows: np.ndarray, frames: int) -> np.ndarray:
        """Flag the rows that start or end in a blended stretch, and return them. Each spans so many `frames`."""
        if not (self._blended and self._blends):
            return rows[:0]
        ends = np.stack([rows["frame"], rows["frame"] + (frames - 1) * rows["gap"]])
        blended = self._blends.are_blended(np.searchsorted(self._watched, ends)).any(0)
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
