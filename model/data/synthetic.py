"""Synthetic scenes: textured layers that move and occlude one another, with exact truth at any time."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np


@dataclass(frozen=True)
class Mix:
    """What the scenes are like."""

    still_share: float = 0.3  # of the backgrounds
    small_share: float = 0.15  # of the other layers; they are small and fast
    small_pace: float | None = 20  # pixels; None lets it follow the scene's speed


def layered_scene(
    textures: Sequence[np.ndarray], side: int, t: float, random: np.random.Generator, mix: Mix | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """uint8 (3, side, side, 3) frames at times 0, `t` and 1. The first texture is the background.

    Also the true first-to-last motion of each pixel of the middle frame, (side, side, 2).
    """
    mix = mix or Mix()
    speed = np.exp(random.uniform(np.log(1.5), np.log(24)))  # pixels; typical of this scene's layers
    frames = np.zeros((3, side, side, 3), np.uint8)
    motion, pixels = np.zeros((side, side, 2), np.float32), np.indices((side, side), np.float32).T.copy()
    for depth, texture in enumerate(textures):
        size = int(len(texture) * random.uniform(0.4, 1))  # shrinking sharpens soft, compressed video
        texture = cv2.resize(texture, (size, size), interpolation=cv2.INTER_AREA)
        pace = 0.7 * speed if depth else 0.4 * speed * (random.random() > mix.still_share)
        if depth and random.random() < mix.small_share:
            size, pace = min(size, int(random.integers(30, 80))), mix.small_pace or 2 * speed**0.75
            texture = texture[:size, :size]
        mask = _shape(size, random) if depth else None
        angle = random.uniform(0, 2 * np.pi)
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        start, velocity = random.uniform(0.1, 0.9, 2) * side, random.normal(0, pace, 2)
        deformation = random.normal(0, 0.005 * pace * random.random(), (2, 2))
        for frame, time in zip(frames, (0, t, 1), strict=True):
            linear = turn + (time - 0.5) * deformation  # every point moves in a straight line
            place = np.column_stack([linear, start + (time - 0.5) * velocity - linear @ [size / 2, size / 2]])
            layer = cv2.warpAffine(texture, place, (side, side), flags=cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT)
            cover: np.ndarray
            if mask is None:
                frame[:], cover = layer, np.ones((side, side), np.float32)
            else:
                cover = cv2.warpAffine(mask, place, (side, side))
                frame[:] = cv2.blendLinear(layer, frame, cover, 1 - cover)
            if time == t:
                drift = deformation @ cv2.invertAffineTransform(place)
                drift[:, 2] += velocity - deformation @ [size / 2, size / 2]
                cv2.copyTo(cv2.transform(pixels, drift), cv2.compare(cover, 0.5, cv2.CMP_GT), motion)  # type: ignore[call-overload]
    if random.random() < 0.5:  # sensor noise, and a drift in exposure
        gain = 1 + random.normal(0, 0.015) * np.array([0, t, 1], np.float32)[:, None, None, None]
        noise = random.uniform(0, 2.5) * random.standard_normal((3, side, side, 1), np.float32)
        frames = np.clip(frames * gain + noise + 0.5, 0, 255).astype(np.uint8)
    return frames, motion


def _shape(size: int, random: np.random.Generator) -> np.ndarray:
    """A float mask: a polygon, an ellipse, some sticks or a ragged blob."""
    mask, kind = np.zeros((size, size), np.uint8), random.integers(4)
    radius = size * random.uniform(0.1, 0.48)
    angles = np.sort(random.uniform(0, 2 * np.pi, random.integers(3, 9)))
    corners = np.column_stack([np.cos(angles), np.sin(angles)]) * radius * random.uniform(0.6, 1, (len(angles), 1))
    points = (size / 2 + corners).astype(np.int32)
    if kind == 0:
        cv2.fillPoly(mask, [points], 255, cv2.LINE_AA)
    elif kind == 1:
        axes = (int(radius), int(radius * random.uniform(0.3, 1)))
        cv2.ellipse(mask, (size // 2, size // 2), axes, 0, 0, 360, 255, -1, cv2.LINE_AA)
    elif kind == 2:
        cv2.polylines(mask, [random.permutation(points)], False, 255, int(random.integers(2, 14)), cv2.LINE_AA)
    else:
        cells = int(random.integers(4, 16))
        field = np.pad(random.standard_normal((cells, cells), np.float32), 1, constant_values=-1)
        mask[cv2.resize(field, (size, size), interpolation=cv2.INTER_CUBIC) > 0.2] = 255
    return cv2.GaussianBlur(mask.astype(np.float32) / 255, (0, 0), random.choice([0.4, 0.5, 0.7, 1.5]))
