"""The rule for small things that fly further between two frames than the aligned network follows, such as a ball.

Each is a spot that one frame has and the other lacks, on a background that they share. Two spots that look alike, one
in each frame, are taken for one thing, which is then drawn on its way.
"""

from typing import NamedTuple

import cv2
import numpy as np

from adaconv.model.ops.frames import Between, Make, Pair, half_size, pad_to_multiple, to_bytes
from adaconv.video.pixels.flow import FlowSearch, dis_flow, warp

SMALLEST_FRAME = 96  # pixels a side; no ball is looked for in a smaller frame
BACKGROUND_SEARCH = FlowSearch(finest_scale=1)
BACKGROUND_CELL = 8  # half-size pixels a side; the background's motion is the median of 5x5 such cells
CONTRAST = 24  # levels by which a spot differs from all that the other frame has within a half-size pixel
SMALLEST_AREA, LARGEST_SIDE = 6, 24  # of a spot, in half-size pixels
CLEARANCE = 6  # half-size pixels around a spot, in which little else may differ
CLUTTER = 0.5  # differing pixels that may lie within `CLEARANCE` of a spot, as a share of the spot's area
# A spot must be this many times larger in one frame than in the other, to count as that frame's. It is larger in the
# frame that has the thing, since the thing's rim is like the background.
OWNERSHIP = 1.15
CONNECTED = 0.05  # share of the pixels beside a spot that may have its colour
MOST_SPOTS = 8  # in a frame; among more, as in snow or spray, there is no telling which is which
UNLIKE_COLOUR = 0.4  # share of their contrast, by which the colours of two spots of one ball may differ
UNLIKE_AREA = 2.0  # ratio by which the areas of two spots of one ball may differ
SHORTEST_FLIGHT = 24  # pixels; the network itself draws a ball that flies less far
LONGEST_FLIGHT = 144  # pixels; a ball that seems to fly further is drawn faintly at both ends
MISSING = 0.15  # share of a ball's contrast; if the made frame differs by more at the ball's place, it lacks the ball
RIM = 2  # half-size pixels around a spot that its picture includes


class _Spot(NamedTuple):
    centre: np.ndarray  # x and y in its own frame
    drift: np.ndarray  # the background's motion there, from the first frame to the last
    area: int
    colour: np.ndarray  # its mean, from 0 to 1
    contrast: float  # the distance of that from what the other frame shows there
    cover: np.ndarray  # float32 (height, width), around `centre`: how much of each pixel it covers


class Ball(NamedTuple):
    first: _Spot
    last: _Spot

    @property
    def flight(self) -> float:
        """In pixels, against the background."""
        return float(np.linalg.norm(self.last.centre - self.first.centre - self.first.drift))

    def draw(self, made: np.ndarray, pair: Pair, t: float) -> None:
        """Into the frame that was made at time `t`: on its way, or after too long a flight, faintly at both ends."""
        first, last = pair.pixels
        start, end = self.first.centre + t * self.first.drift, self.last.centre - (1 - t) * self.last.drift
        # The network may have left a trace at either end. The other frame shows the background there.
        _paste(made, last, self.first._replace(centre=self.first.centre + self.first.drift), start, 1)
        _paste(made, first, self.last._replace(centre=self.last.centre - self.last.drift), end, 1)
        place = (1 - t) * self.first.centre + t * self.last.centre
        if self.flight > LONGEST_FLIGHT:
            _paste(made, first, self.first, start, 1 - t)
            _paste(made, last, self.last, end, t)
        elif _is_missing(made, self.first, place):
            _paste(made, first, self.first, place, 1)
            _paste(made, last, self.last, place, t)


def draw_balls(make: Make, pair: Pair) -> Between:
    without_balls = make(pair)
    balls = find_balls(pair)

    def at(t: float) -> np.ndarray:
        frame = without_balls(t)
        for ball in balls:
            ball.draw(frame, pair, t)
        return frame

    return at


def find_balls(pair: Pair) -> list[Ball]:
    if min(pair.size) < SMALLEST_FRAME:
        return []
    first, last = pair.derived(_small_rgb)
    drift = _background_motion(first, last)
    behind = warp(last, drift)
    of_first, of_last = _stands_out(first, behind), _stands_out(behind, first)
    firsts = _spots(of_first, of_last, first, behind, drift)
    lasts = [spot._replace(centre=spot.centre + spot.drift) for spot in _spots(of_last, of_first, behind, first, drift)]
    lasts = [spot for spot in lasts if _is_within(spot.centre, pair.last.pixels)]
    if max(len(firsts), len(lasts)) > MOST_SPOTS:
        return []
    balls: list[Ball] = []
    alike = [Ball(one, other) for one in firsts for other in lasts if _are_alike(one, other)]
    for ball in sorted(alike, key=lambda ball: ball.flight):
        if not any(ball.first is taken.first or ball.last is taken.last for taken in balls):
            balls.append(ball)
    return [ball for ball in balls if ball.flight >= max(SHORTEST_FLIGHT, len(ball.first.cover))]


def _small_rgb(frame: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(to_bytes(half_size(pad_to_multiple(frame, 2)))[..., :3])


def _background_motion(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """A flow with nothing small in it."""
    flow = dis_flow(cv2.cvtColor(first, cv2.COLOR_RGB2GRAY), cv2.cvtColor(last, cv2.COLOR_RGB2GRAY), BACKGROUND_SEARCH)
    cells = cv2.resize(flow, None, fx=1 / BACKGROUND_CELL, fy=1 / BACKGROUND_CELL, interpolation=cv2.INTER_NEAREST)
    return cv2.resize(cv2.merge([cv2.medianBlur(plane, 5) for plane in cv2.split(cells)]), flow.shape[1::-1])


def _stands_out(image: np.ndarray, other: np.ndarray) -> np.ndarray:
    """uint8: 1 where some channel lies well outside what the other image has in the 3x3 pixels around."""
    square = np.ones((3, 3), np.uint8)
    beyond = cv2.max(cv2.subtract(image, cv2.dilate(other, square)), cv2.subtract(cv2.erode(other, square), image))
    return (cv2.inRange(beyond, (0, 0, 0), (CONTRAST, CONTRAST, CONTRAST)) == 0).view(np.uint8)


def _spots(
    ours: np.ndarray, theirs: np.ndarray, image: np.ndarray, other: np.ndarray, drift: np.ndarray
) -> list[_Spot]:
    """Of an image, from where it `_stands_out` from the other, and where that does from it. They are aligned."""
    _, labels, boxes, _ = cv2.connectedComponentsWithStats(cv2.morphologyEx(ours, cv2.MORPH_CLOSE, np.ones((3, 3))))
    is_small = (boxes[:, cv2.CC_STAT_AREA] >= SMALLEST_AREA) & (boxes[:, 2:4].max(1) <= LARGEST_SIDE)
    spots = []
    for label in np.flatnonzero(is_small):
        left, top, width, height, area = boxes[label].tolist()
        x, y = max(0, left - CLEARANCE), max(0, top - CLEARANCE)
        around = np.s_[y : top + height + CLEARANCE, x : left + width + CLEARANCE]
        inside = labels[around] == label
        clutter = np.count_nonzero((ours[around] | theirs[around])[~inside])
        if clutter > CLUTTER * area or area < OWNERSHIP * np.count_nonzero(theirs[around][inside]):
            continue
        colour, background = (one[around][inside].mean(0) / 255 for one in (image, other))
        contrast = float(np.linalg.norm(colour - background))
        if not _is_island(image[around], inside, colour, contrast):
            continue
        pixels = 2 * (np.argwhere(inside)[:, ::-1] + (x, y)) + 0.5  # x and y, at full size
        centre, motion = pixels.mean(0), 2 * drift[top + height // 2, left + width // 2]
        spots.append(_Spot(centre, motion, area, colour, contrast, _cover(pixels - centre)))
    return spots


def _is_island(image: np.ndarray, inside: np.ndarray, colour: np.ndarray, contrast: float) -> bool:
    """What a larger thing covers or uncovers is a spot too, but its colour goes on beside it."""
    near, far = (cv2.dilate(inside.view(np.uint8), np.ones((side, side))) for side in (3, 7))
    distances = np.linalg.norm(image[far > near] / 255 - colour, axis=1)
    return bool(np.count_nonzero(distances < UNLIKE_COLOUR * contrast) <= CONNECTED * len(distances))


def _cover(pixels: np.ndarray) -> np.ndarray:
    """The convex hull of some half-size pixels, which lie at these x and y from the middle of the result."""
    radius = int(np.abs(pixels).max()) + 2 * RIM
    cover = np.zeros((2 * radius + 1, 2 * radius + 1), np.float32)
    cv2.fillConvexPoly(cover, cv2.convexHull(np.rint(pixels + radius).astype(np.int32)), 1)
    return cv2.blur(cv2.dilate(cover, np.ones((3, 3))), (3, 3))


def _are_alike(one: _Spot, other: _Spot) -> bool:
    same_colour = np.linalg.norm(one.colour - other.colour) < UNLIKE_COLOUR * min(one.contrast, other.contrast)
    return bool(same_colour) and max(one.area, other.area) <= UNLIKE_AREA * min(one.area, other.area)


def _box_at(frame: np.ndarray, spot: _Spot, place: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A view of the frame around a place; the spot's cover of it; and where its corner lies in the spot's own frame."""
    radius = len(spot.cover) // 2
    x, y = np.maximum(0, np.floor(place).astype(int) - radius)
    view = frame[y : int(place[1]) + radius + 1, x : int(place[0]) + radius + 1]
    return view, _sampled(spot.cover, (x, y) - place + radius, view)[..., None], (x, y) - place + spot.centre


def _sampled(image: np.ndarray, corner: np.ndarray, like: np.ndarray) -> np.ndarray:
    """A part of the image from this x and y, which need not be whole, at the size of another."""
    return warp(image, np.full((*like.shape[:2], 2), corner, np.float32))


def _is_missing(made: np.ndarray, spot: _Spot, place: np.ndarray) -> bool:
    view, cover, _ = _box_at(made, spot, place)
    core = cv2.erode(cover, np.ones((3, 3)))[..., None]
    shown = (core * view[..., :3]).sum((0, 1)) / max(core.sum(), 1e-6)
    return bool(np.linalg.norm(shown - spot.colour) > MISSING * spot.contrast)


def _paste(made: np.ndarray, frame: np.ndarray, spot: _Spot, place: np.ndarray, opacity: float) -> None:
    if _is_within(place, made):
        view, cover, corner = _box_at(made, spot, place)
        view += opacity * cover * (_sampled(frame, corner, view) - view)


def _is_within(place: np.ndarray, frame: np.ndarray) -> bool:
    return bool((place >= 0).all() and (place < frame.shape[1::-1]).all())
