"""`--quality draft`, in a network's place. Nothing here needs torch."""

import cv2

from adaconv.model.inference.options import InferenceOptions
from adaconv.model.motion.draft import Draft
from adaconv.model.motion.frames import to_grey
from adaconv.model.motion.pairs import Between, Pair

PIXELS_AT_ONCE = 2 * 1920 * 1088  # in all the frames that threads make; it bounds the memory


class Drafter:
    def __init__(self, options: InferenceOptions) -> None:
        self._options = options

    def between(self, pair: Pair) -> Between:
        draft = Draft(*pair.derived(to_grey))
        first, last = pair.pixels
        return lambda t: draft.at(t, [first], [last])[0]

    def identity(self) -> str:
        return str(self._options)

    def frames_at_once(self, pixels: int) -> int:
        return min(cv2.getNumThreads(), PIXELS_AT_ONCE // pixels)
