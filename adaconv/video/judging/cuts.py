"""Telling a cut from the other sudden changes in a video: a fast pan, a fade, a flash.

The builder may drop whatever looks like a cut. A player may not, since each false one is a held frame.
"""

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import cv2
import numpy as np

from adaconv.video.judging.continuity import Step, is_cut, is_fade, measure_step

VISIBLE_CUT = 1.5  # grey levels of unexplained change; under it there is nothing to morph
SAME_PICTURE = 0.8  # correlation, once a pan and a change of tone are taken out, above which a picture has not changed
PAN_REACH = 0.55  # share of the frame, in each direction
PAN_SURGE = 4.0  # a shift this many times that of the steps beside it is a jump, and no pan
TONE_CHANGE = 2.0  # grey levels of mean or contrast that a step of a fade or a flash changes, at least
PLAIN = 6.0  # grey levels of contrast; a picture with less has nothing to recognise


@dataclass(frozen=True)
class Change:
    """From one thumbnail to the next."""

    before: np.ndarray
    after: np.ndarray
    seconds: Fraction

    @cached_property
    def step(self) -> Step:
        return measure_step(self.before, self.after)

    @cached_property
    def tone(self) -> float:
        """How much brighter it gets, in grey levels; or, if that is more, how much the contrast changes."""
        (mean, contrast), (new_mean, new_contrast) = (np.ravel(cv2.meanStdDev(x)) for x in (self.before, self.after))
        return float(max(new_mean - mean, new_contrast - contrast, key=abs))

    @cached_property
    def pan(self) -> tuple[float, float]:
        """The length of the whole picture's best shift, as a share of its width, and the correlation there.

        The networks' pan finders compare colours, so they cannot say whether a fade or a flash shows the same picture.
        """
        size = (48, max(8, 48 * len(self.before) // self.before.shape[1]))
        a, b = (_ranks(cv2.resize(x, size, interpolation=cv2.INTER_AREA)) for x in (self.before, self.after))
        across, down = (int(PAN_REACH * side) for side in size)

        def total(first: np.ndarray, last: np.ndarray) -> np.ndarray:
            return cv2.matchTemplate(np.pad(last, [(down, down), (across, across)]), first, cv2.TM_CCORR)

        one = np.ones_like(a)
        count = total(one, one)
        mean_a, mean_b = total(a, one) / count, total(one, b) / count
        spread = (total(a * a, one) / count - mean_a**2).clip(0.01) * (total(one, b * b) / count - mean_b**2).clip(0.01)
        correlation = (total(a, b) / count - mean_a * mean_b) / np.sqrt(spread)
        # A small overlap matches by chance more easily.
        y, x = np.unravel_index((correlation - 0.2 * (1 - count / a.size)).argmax(), count.shape)
        return float(np.hypot(x - across, y - down)) / size[0], float(correlation[y, x] * (count[y, x] > 0.35 * a.size))


def _ranks(grey: np.ndarray) -> np.ndarray:
    """From -0.5 to 0.5, and the same whatever a fade or a flash does to the tones."""
    return cv2.equalizeHist(grey).astype(np.float32) / 255 - 0.5


def breaks_shot(change: Change, neighbours: list[Change]) -> bool:
    """`neighbours` are the changes just before and after it, as far as there are any."""
    return _stands_out(change, neighbours) and not _is_pan(change, neighbours) and not _is_tonal(change, neighbours)


def _stands_out(change: Change, neighbours: list[Change]) -> bool:
    step, steps = change.step, []
    for other in neighbours:  # a longer gap allows a larger change
        longer = max(1.0, float(change.seconds / other.seconds))
        steps.append(
            replace(other.step, difference=longer * other.step.difference, residual=longer * other.step.residual)
        )
    if step.unrelated:
        return not neighbours or any(step.residual > 1.5 * other.step.residual for other in neighbours)
    return step.residual > VISIBLE_CUT and bool(steps) and all(is_cut(step, other) for other in steps)


def _is_pan(change: Change, neighbours: list[Change]) -> bool:
    """The picture has moved as a whole, and is doing so in a step beside this one too."""
    length, likeness = change.pan
    beside = [
        other.pan[0] * float(change.seconds / other.seconds) for other in neighbours if other.pan[1] > SAME_PICTURE
    ]
    return likeness > SAME_PICTURE and 0.02 < length <= PAN_SURGE * max(beside, default=0)


def _is_tonal(change: Change, neighbours: list[Change]) -> bool:
    """A flash, or a step of a fade or a dissolve."""
    if any(is_fade(change.step, other.step) for other in neighbours):
        return True
    if abs(change.tone) < TONE_CHANGE:
        return False
    continued = any(abs(other.tone) > max(TONE_CHANGE, abs(change.tone) / 8) for other in neighbours)
    if change.step.contrast < PLAIN:  # straight to or from a plain picture is a cut, unless the tone keeps changing
        return continued
    length, likeness = change.pan
    return likeness > SAME_PICTURE and length < 0.1 and (continued or abs(change.tone) > change.step.residual / 2)
