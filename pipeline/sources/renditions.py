"""Choosing among the sizes in which a service offers a video."""

import math

from adaconv.dataset.settings import SHORT_SIDE

# Flickr's streams have names but no sizes. An original is of unknown size, and often very large.
_FLICKR_LINES = {"288p": 288, "iphone_wifi": 270, "100": 144, "300": 240, "700": 360, "appletv": 540}


def distance_from_720p(width: int | None, height: int | None, name: str = "") -> float:
    """Lower is better. Of two sizes equally far off, the larger wins, since it only has to shrink."""
    lines = min(filter(None, (width, height)), default=_FLICKR_LINES.get(name, 0))
    if not lines and name.removesuffix("p").isdecimal() and name.endswith("p"):
        lines = int(name[:-1])
    return abs(math.log(lines / (SHORT_SIDE + 1))) if lines else 1.0
