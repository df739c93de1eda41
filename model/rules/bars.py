"""The rule for the letterbox or pillarbox around a picture: nothing moves across a bar's edge."""

from typing import NamedTuple

import numpy as np

from adaconv.model.ops.frames import (
    Between,
    Box,
    Make,
    Pair,
    change_between,
    changed_pixels,
    cross_fade,
    is_empty,
    to_grey,
)

RINGING = 12  # levels by which compression may change any one pixel of a bar
MEAN_CHANGE = 1.5  # levels by which compression may change a line of a bar, in the mean
TOLERANCE = 5  # grey levels; a pixel that is this near to a bar's grey has the bar's colour
PLAIN_SHARE = 0.95  # of a bar's innermost line, that must have the bar's colour
PICTURE_SHARE = 0.25  # of the picture's outermost line, that must not have the bar's colour
EDGE_WIDTH = 2  # lines over which scaling may have spread a bar's edge
REACH = 32  # lines between a bar and the nearest motion, beyond which nothing bleeds into the bar
SMALLEST_PICTURE = 32  # pixels a side, that must be left between two bars
THINNEST_PICTURE = 4  # a picture's length over its width; a thinner strip has poor flow, and is likelier a panel
LINES_AT_ONCE = 16  # that are examined for change together


class _Lines(NamedTuple):
    """Two frames, with the lines of any bars along the first axis."""

    change: np.ndarray
    first: np.ndarray  # grey
    last: np.ndarray

    def part(self, lines: slice) -> "_Lines":
        return _Lines(*(array[lines] for array in self))

    def transposed(self) -> "_Lines":
        return _Lines(*(array.swapaxes(0, 1) for array in self))


def keep_out_of_bars(make: Make, pair: Pair) -> Between:
    """The picture is made by itself, and so is each bar that changes."""
    picture, bars = picture_and_bars(pair)
    if not bars:
        return make(pair)
    boxes = [picture, *(bar for bar in bars if changed_pixels(pair.part(bar)).any())]
    parts = [make(pair.part(box)) for box in boxes]

    def at(t: float) -> np.ndarray:
        frame = cross_fade(*pair.pixels, t)
        for box, part in zip(boxes, parts, strict=True):
            frame[box] = part(t)
        return frame

    return at


def picture_and_bars(pair: Pair) -> tuple[Box, list[Box]]:
    """Together they cover the frames. A bar may have any colour, and may carry text."""
    height, width = pair.size
    lines = _Lines(change_between(pair), *pair.derived(to_grey))
    rows = _between_bars(lines)
    columns = _between_bars(lines.part(rows).transposed())
    above, below = (slice(0, rows.start), slice(0, width)), (slice(rows.stop, height), slice(0, width))
    left, right = (rows, slice(0, columns.start)), (rows, slice(columns.stop, width))
    return (rows, columns), [bar for bar in (above, below, left, right) if not is_empty(bar)]


def _between_bars(lines: _Lines) -> slice:
    count, length = lines.first.shape
    from_the_end = lines.part(slice(None, None, -1))
    before, after = _still_bar(lines), _still_bar(from_the_end)
    # A bar in which a subtitle changes is not still. It is known by the bar that faces it.
    before, after = before or _matching_bar(lines, after), after or _matching_bar(from_the_end, before)
    if count - before - after < max(SMALLEST_PICTURE, length / THINNEST_PICTURE):
        return slice(0, count)
    return slice(before, count - after)


def _still_bar(lines: _Lines) -> int:
    """The width of a bar at the start in which nothing changes; 0 if there is none."""
    still = _count_still_lines(lines.change[:-EDGE_WIDTH])
    widths = range(still, max(0, still - REACH), -1)
    return next((width for width in widths if _bar_ends_at(lines, width)), 0)


def _matching_bar(lines: _Lines, other_width: int) -> int:
    """The width of a bar at the start that is about as wide as the other one; 0 if there is none."""
    if not other_width:
        return 0
    widest = min(other_width + EDGE_WIDTH, len(lines.first) - EDGE_WIDTH)
    widths = range(widest, max(0, other_width - EDGE_WIDTH - 1), -1)
    return next((width for width in widths if _bar_ends_at(lines, width)), 0)


def _bar_ends_at(lines: _Lines, width: int) -> bool:
    """A bar ends in a plain line that the picture beside it does not continue, in either frame."""
    inner = np.stack([lines.first[width - 1], lines.last[width - 1]]).astype(int)
    beyond = np.stack([lines.first[width - 1 + EDGE_WIDTH], lines.last[width - 1 + EDGE_WIDTH]]).astype(int)
    level = int(np.median(inner[0]))
    is_plain = np.mean(abs(inner - level) <= TOLERANCE) >= PLAIN_SHARE
    return bool(is_plain and np.mean(abs(beyond - level) > TOLERANCE, 1).min() >= PICTURE_SHARE)


def _count_still_lines(change: np.ndarray) -> int:
    for start in range(0, len(change), LINES_AT_ONCE):
        lines = change[start : start + LINES_AT_ONCE]
        lines = lines.reshape(len(lines), -1)
        moving = (lines.max(1) > RINGING) | (lines.sum(1, np.uint32) > MEAN_CHANGE * lines.shape[1])
        if moving.any():
            return start + int(moving.argmax())
    return len(change)
