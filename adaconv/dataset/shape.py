"""The shape of one sample."""

import math
from typing import NamedTuple

CHANNELS = 3  # red, green and blue
NOUNS = {3: "triplets", 5: "quintuplets", 7: "septuplets", 9: "nonuplets"}  # for each number of frames


class SampleShape(NamedTuple):
    frames: int
    height: int
    width: int

    @property
    def array(self) -> tuple[int, int, int, int]:
        """The shape of its uint8 pixels."""
        return (*self, CHANNELS)

    @property
    def bytes(self) -> int:
        return math.prod(self.array)

    @property
    def side(self) -> int:
        """Of the largest square that a frame holds."""
        return min(self.width, self.height)

    @property
    def noun(self) -> str:
        """In the plural."""
        return NOUNS[self.frames]

    @property
    def size(self) -> str:
        return f"{self.width}x{self.height}"
