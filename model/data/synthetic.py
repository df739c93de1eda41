"""Synthetic scenes: textured layers that move and occlude one another, with exact truth at any time.

They can be decorated with what footage has too little of: repeating patterns, fine grain, and things fixed on the
screen.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from adaconv.video.pixels.flow import warp

FASTEST_SCENE = 24  # pixels from the first frame to the last: the highest that a scene's typical speed is
BACKGROUND_PACE = 0.4  # the background's typical speed, as a share of the scene's
FOREGROUND_PACE = 0.7  # the typical speed of a layer in front, as a share of the scene's
SMALL_SIDES = (30, 80)  # pixels; the range of a small layer's texture
DEFORMATION = 0.005  # share by which a layer typically stretches or turns at most, for each pixel of its speed
NOISY_SHARE = 0.5  # of the scenes, that get a sensor's noise and a drift in exposure
EXPOSURE_DRIFT = 0.015  # typical change in brightness from the first frame to the last, as a share
MOST_NOISE = 2.5  # levels: the highest standard deviation of that noise
EDGE_BLURS = (0.4, 0.5, 0.7, 1.5)  # pixels by which a layer's edge may be blurred; each is as likely
POLYGON, ELLIPSE, STICKS, BLOB = SHAPES = range(4)

PATTERN_SHARE = 0.1  # of the textures, that get a repeating pattern
GRAIN_SHARE = 0.35  # of the textures, that get fine grain
SHORTEST_PERIOD, LONGEST_PERIOD = 8, 48  # pixels, of a pattern
BAR_SHARE, BOX_SHARE, CIRCLE_SHARE = 0.15, 0.1, 0.1  # of the overlays; the rest are captions
OUTLINED_SHARE = 0.6  # of the captions, that have a black outline
BRIGHT_SHARE = 0.6  # of the overlays, that have a bright colour
BRIGHT_LEVEL = 200  # the least of each channel in a bright colour
LINE_WIDTHS = (cv2.FILLED, cv2.FILLED, 1, 3)  # pixels; each is as likely
CAPTION_LENGTH = 12  # characters
FONTS = 5  # of OpenCV's, that captions are written in


@dataclass(frozen=True)
class SceneOptions:
    """What the scenes are like."""

    slowest: float = 1.5  # pixels; the least that the typical speed of a scene is
    still_share: float = 0.3  # of the backgrounds
    small_share: float = 0.15  # of the other layers; they are small and fast
    small_pace: float | None = 20  # pixels; None lets it follow the scene's speed


@dataclass(frozen=True)
class _Layer:
    """A square texture that moves and deforms. Every point of it goes in a straight line."""

    texture: np.ndarray
    mask: np.ndarray | None  # its shape; the background has none
    turn: np.ndarray  # (2, 2): its rotation at time 0.5
    centre: np.ndarray  # x and y in the frame at time 0.5
    velocity: np.ndarray  # pixels from the first frame to the last
    deformation: np.ndarray  # (2, 2): what is added to `turn` over that time

    def placement(self, time: float) -> np.ndarray:
        """The (2, 3) affine map from the texture to the frame."""
        half = len(self.texture) / 2
        linear = self.turn + (time - 0.5) * self.deformation
        return np.column_stack([linear, self.centre + (time - 0.5) * self.velocity - linear @ [half, half]])

    def paint(self, frame: np.ndarray, time: float) -> np.ndarray:
        """Draw it over a square frame, in place. Returns how far it covers each pixel, from 0 to 1."""
        place, size = self.placement(time), frame.shape[:2]
        if self.mask is None:
            frame[:] = self._colours(place, size)
            return np.ones(size, np.float32)
        cover = cv2.warpAffine(self.mask, place, size)
        x, y, width, height = cv2.boundingRect(cv2.compare(cover, 0, cv2.CMP_GT))  # type: ignore[call-overload]
        if width:
            box = np.s_[y : y + height, x : x + width]
            place[:, 2] -= x, y
            frame[box] = cv2.blendLinear(self._colours(place, (width, height)), frame[box], cover[box], 1 - cover[box])
        return cover

    def _colours(self, place: np.ndarray, size: tuple[int, int]) -> np.ndarray:
        return cv2.warpAffine(self.texture, place, size, flags=cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT)

    def motion_at(self, pixels: np.ndarray, time: float) -> np.ndarray:
        """The first-to-last motion of its points that lie at these (h, w, 2) pixels at this time."""
        half = len(self.texture) / 2
        drift = self.deformation @ cv2.invertAffineTransform(self.placement(time))
        drift[:, 2] += self.velocity - self.deformation @ [half, half]
        return cv2.transform(pixels, drift)


class Scene(NamedTuple):
    frames: np.ndarray  # uint8 (3, side, side, 3), at times 0, t and 1
    motion: np.ndarray  # (side, side, 2): the true first-to-last motion of each pixel of the middle frame
    layers: np.ndarray  # uint8 (3, side, side): the one that each pixel shows, counted from the background

    def hidden(self, t: float) -> np.ndarray:
        """(2, side, side): the pixels of the middle frame that the first frame hides, and those that the last does."""
        ends = zip(self.layers[::2], (-t, 1 - t), strict=True)
        return np.stack([warp(layers, self.motion * np.float32(to)) > self.layers[1] for layers, to in ends])


def layered_scene(
    textures: Sequence[np.ndarray],
    side: int,
    t: float,
    random: np.random.Generator,
    options: SceneOptions | None = None,
) -> Scene:
    """The first texture is the background."""
    options = options or SceneOptions()
    speed = np.exp(random.uniform(np.log(options.slowest), np.log(FASTEST_SCENE)))
    frames = np.zeros((3, side, side, 3), np.uint8)
    motion = np.zeros((side, side, 2), np.float32)
    layers = np.zeros((3, side, side), np.uint8)
    pixels = np.indices((side, side), np.float32).T.copy()  # (side, side, 2): each one's x and y
    for depth, texture in enumerate(textures):
        layer = _random_layer(texture, side, speed, random, options, background=depth == 0)
        in_front = np.stack([layer.paint(frame, time) > 0.5 for frame, time in zip(frames, (0, t, 1), strict=True)])
        layers[in_front] = depth
        cv2.copyTo(layer.motion_at(pixels, t), in_front[1].view(np.uint8), motion)
    if random.random() < NOISY_SHARE:
        frames = _as_filmed(frames, t, random)
    return Scene(frames, motion, layers)


def _random_layer(
    texture: np.ndarray,
    side: int,
    speed: float,
    random: np.random.Generator,
    options: SceneOptions,
    *,
    background: bool,
) -> _Layer:
    size = int(len(texture) * random.uniform(0.4, 1))  # shrinking sharpens soft, compressed video
    texture = cv2.resize(texture, (size, size), interpolation=cv2.INTER_AREA)
    if background:
        moves = random.random() > options.still_share
        pace = BACKGROUND_PACE * speed if moves else 0.0
    elif random.random() < options.small_share:
        size = min(size, int(random.integers(*SMALL_SIDES)))
        texture = texture[:size, :size]
        pace = options.small_pace or 2 * speed**0.75
    else:
        pace = FOREGROUND_PACE * speed
    mask = None if background else _shape(size, random)
    angle = random.uniform(0, 2 * np.pi)
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    centre = random.uniform(0.1, 0.9, 2) * side
    velocity = random.normal(0, pace, 2)
    deformation = random.normal(0, DEFORMATION * pace * random.random(), (2, 2))
    return _Layer(texture, mask, turn, centre, velocity, deformation)


def _as_filmed(frames: np.ndarray, t: float, random: np.random.Generator) -> np.ndarray:
    """With a sensor's noise, and a drift in exposure."""
    times = np.array([0, t, 1], np.float32)[:, None, None, None]
    gain = 1 + random.normal(0, EXPOSURE_DRIFT) * times
    noise = random.uniform(0, MOST_NOISE) * random.standard_normal((*frames.shape[:3], 1), np.float32)
    return np.clip(frames * gain + noise + 0.5, 0, 255).astype(np.uint8)


def _shape(size: int, random: np.random.Generator) -> np.ndarray:
    """A float mask: a polygon, an ellipse, some sticks or a ragged blob."""
    mask = np.zeros((size, size), np.uint8)
    kind = random.integers(len(SHAPES))
    radius = size * random.uniform(0.1, 0.48)
    corner_count = random.integers(3, 9)
    angles = np.sort(random.uniform(0, 2 * np.pi, corner_count))
    corners = np.column_stack([np.cos(angles), np.sin(angles)]) * radius * random.uniform(0.6, 1, (len(angles), 1))
    points = (size / 2 + corners).astype(np.int32)
    if kind == POLYGON:
        cv2.fillPoly(mask, [points], 255, cv2.LINE_AA)
    elif kind == ELLIPSE:
        axes = (int(radius), int(radius * random.uniform(0.3, 1)))
        cv2.ellipse(mask, (size // 2, size // 2), axes, 0, 0, 360, 255, cv2.FILLED, cv2.LINE_AA)
    elif kind == STICKS:
        path = random.permutation(points)
        thickness = int(random.integers(2, 14))
        cv2.polylines(mask, [path], False, 255, thickness, cv2.LINE_AA)
    else:
        cells = int(random.integers(4, 16))
        field = np.pad(random.standard_normal((cells, cells), np.float32), 1, constant_values=-1)
        mask[cv2.resize(field, (size, size), interpolation=cv2.INTER_CUBIC) > 0.2] = 255
    return cv2.GaussianBlur(mask.astype(np.float32) / 255, (0, 0), random.choice(EDGE_BLURS))


def decorate(texture: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A square uint8 RGB texture, now and then with a pattern or grain on it."""
    kind = random.random()
    if kind < PATTERN_SHARE:
        return _with_pattern(texture, random)
    if kind < PATTERN_SHARE + GRAIN_SHARE:
        return _with_grain(texture, random)
    return texture


def _with_pattern(texture: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Stripes, checks or a mesh, in one colour."""
    side = len(texture)
    period = np.exp(random.uniform(np.log(SHORTEST_PERIOD), np.log(LONGEST_PERIOD)))
    phases = 2 * np.pi * np.arange(side, dtype=np.float32)
    across = np.sin(phases / (period * random.uniform(0.8, 1.25)))
    down = np.sin(phases / (period * random.uniform(0.8, 1.25)))[:, None]
    stripes = np.tile(across, (side, 1))
    checks = across * down
    mesh = np.maximum(across, down) - 0.6
    wave = (stripes, checks, mesh)[random.integers(3)]

    sharpness = random.uniform(0.5, 4)
    opacity = random.uniform(0.4, 1)
    cover = ((0.5 + sharpness * wave).clip(0, 1) * opacity).astype(np.float32)
    paint = np.full_like(texture, random.integers(256, size=3))
    return cv2.blendLinear(paint, texture, cover, 1 - cover)


def _with_grain(texture: np.ndarray, random: np.random.Generator) -> np.ndarray:
    side = len(texture)
    grain_pixels = random.uniform(1.5, 6)
    strength = random.uniform(0.03, 0.3)
    cells = int(side / grain_pixels)
    gain = 1 + strength * random.standard_normal((cells, cells), np.float32)
    gain = cv2.resize(gain, (side, side), interpolation=cv2.INTER_CUBIC)
    return cv2.multiply(texture, cv2.merge([gain, gain, gain]), dtype=cv2.CV_8U)


def overlay(frames: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Square uint8 frames with the same black bar, badge or caption on each."""
    ink, shade = _overlay_masks(frames.shape[1], random)
    darkest = BRIGHT_LEVEL if random.random() < BRIGHT_SHARE else 0
    colour = random.integers(darkest, 256, 3)
    inked = ink[..., None] / np.float32(255)
    shaded = shade[..., None] / np.float32(255)
    return np.rint(frames * ((1 - shaded) * (1 - inked)) + colour * inked).astype(np.uint8)


def _overlay_masks(side: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Two uint8 (side, side) masks: where the overlay has its colour, and where it is black."""
    kind = random.random()
    ink, shade = np.zeros((2, side, side), np.uint8)
    x, y = random.integers(0, side - side // 6, 2).tolist()
    width, height = random.integers(side // 12, side // 2, 2).tolist()
    line_width = int(random.choice(LINE_WIDTHS))
    if kind < BAR_SHARE:
        shade[: height * 2 // 3] = 255
        shade = np.rot90(shade, int(random.integers(4)))
    elif kind < BAR_SHARE + BOX_SHARE:
        cv2.rectangle(ink, (x, y), (x + width, y + height), 255, line_width)
    elif kind < BAR_SHARE + BOX_SHARE + CIRCLE_SHARE:
        cv2.circle(ink, (x, y), width // 2, 255, line_width, cv2.LINE_AA)
    else:
        _write_caption(ink, (x - side // 2, y + side // 6), random)
        if random.random() < OUTLINED_SHARE:
            outline = int(random.integers(1, 4))  # pixels
            shade[:] = cv2.dilate(ink, np.ones((2 * outline + 1, 2 * outline + 1), np.uint8))
    return ink, shade


def _write_caption(ink: np.ndarray, corner: tuple[int, int], random: np.random.Generator) -> None:
    codes = random.integers(ord("0"), ord("z") + 1, CAPTION_LENGTH)
    words = "".join(chr(code) for code in codes)
    font = int(random.integers(FONTS))
    size = random.uniform(0.4, 1.5)
    weight = int(random.integers(1, 4))
    cv2.putText(ink, words, corner, font, size, 255, weight, cv2.LINE_AA)
