"""What footage has too little of: repeating patterns, fine grain, and things fixed on the screen."""

import cv2
import numpy as np

PATTERN_SHARE, GRAIN_SHARE = 0.1, 0.35  # of the textures


def decorate(texture: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A square uint8 RGB texture, now and then with a pattern or grain on it."""
    side, kind = len(texture), random.random()
    if kind < PATTERN_SHARE:
        period = np.exp(random.uniform(np.log(8), np.log(48)))
        x, y = (
            np.sin(2 * np.pi * np.arange(side, dtype=np.float32) / (period * random.uniform(0.8, 1.25)))
            for _ in range(2)
        )
        wave = [x + 0 * y[:, None], x * y[:, None], np.maximum(x, y[:, None]) - 0.6][
            random.integers(3)
        ]  # stripes, checks, mesh
        cover = ((0.5 + random.uniform(0.5, 4) * wave).clip(0, 1) * random.uniform(0.4, 1)).astype(np.float32)
        return cv2.blendLinear(np.full_like(texture, random.integers(256, size=3)), texture, cover, 1 - cover)
    if kind < PATTERN_SHARE + GRAIN_SHARE:
        cells = int(side / random.uniform(1.5, 6))
        gain = 1 + random.uniform(0.03, 0.3) * random.standard_normal((cells, cells), np.float32)
        gain = cv2.resize(gain, (side, side), interpolation=cv2.INTER_CUBIC)
        return cv2.multiply(texture, cv2.merge(3 * [gain]), dtype=cv2.CV_8U)
    return texture


def overlay(frames: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Square uint8 frames with the same black bar, badge or caption on each."""
    side, kind = frames.shape[1], random.random()
    ink, shade = np.zeros((2, side, side), np.uint8)
    x, y = random.integers(0, side - side // 6, 2).tolist()
    width, height = random.integers(side // 12, side // 2, 2).tolist()
    line = int(random.choice([-1, -1, 1, 3]))  # -1 fills
    if kind < 0.15:
        shade[: height * 2 // 3] = 255
        shade = np.rot90(shade, int(random.integers(4)))
    elif kind < 0.25:
        cv2.rectangle(ink, (x, y), (x + width, y + height), 255, line)
    elif kind < 0.35:
        cv2.circle(ink, (x, y), width // 2, 255, line, cv2.LINE_AA)
    else:
        words, font = "".join(map(chr, random.integers(48, 123, 12))), int(random.integers(5))
        size, weight = random.uniform(0.4, 1.5), int(random.integers(1, 4))
        cv2.putText(ink, words, (x - side // 2, y + side // 6), font, size, 255, weight, cv2.LINE_AA)
        if random.random() < 0.6:
            shade[:] = cv2.dilate(ink, np.ones(2 * [2 * int(random.integers(1, 4)) + 1], np.uint8))
    colour = random.integers(200 * (random.random() < 0.6), 256, 3)
    inked, shaded = (mask[..., None] / np.float32(255) for mask in (ink, shade))
    return np.rint(frames * ((1 - shaded) * (1 - inked)) + colour * inked).astype(np.uint8)
