"""What footage has too little of: repeating patterns, fine grain, and things fixed on the screen."""

import cv2
import numpy as np

PATTERN_SHARE, GRAIN_SHARE = 0.1, 0.35  # of the textures
SHORTEST_PERIOD, LONGEST_PERIOD = 8, 48  # pixels, of a pattern
BAR_SHARE, BOX_SHARE, CIRCLE_SHARE = 0.15, 0.1, 0.1  # of the overlays; the rest are captions
OUTLINED_SHARE = 0.6  # of the captions
BRIGHT_SHARE = 0.6  # of the overlays' colours
BRIGHT_LEVEL = 200  # the least of each channel in a bright colour
LINE_WIDTHS = (cv2.FILLED, cv2.FILLED, 1, 3)  # pixels; each is as likely
CAPTION_LENGTH = 12  # characters
FONTS = 5  # OpenCV's first few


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
