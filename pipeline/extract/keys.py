"""Random choices as hashes of the seed, the video and the patch's position.

So no result depends on the order in which videos were mined, or on how many workers mined them.
"""

import hashlib
from enum import IntEnum
from typing import Protocol

import numpy as np

from adaconv.dataset.settings import Draw

GOLDEN_GAMMA = 0x9E3779B97F4A7C15  # SplitMix64's step between seeds
PATCH_BITS = 16  # low bits of a token's input, which number the patch; the frame's number lies above them
LEAST_WEIGHT = 1e-9  # pixels of flow; it keeps the draw key of a still patch finite


class Columns(Protocol):
    """Rows of scores, or anything else that gives their columns by name."""

    def __getitem__(self, name: str, /) -> np.ndarray: ...


class Purpose(IntEnum):
    """Keeps the random numbers of different choices independent."""

    X = 1
    Y = 2
    DRAW = 3
    THIN = 4
    ORDER = 5


def video_token(seed: int, video_id: str) -> int:
    return int.from_bytes(hashlib.sha256(f"{seed}/{video_id}".encode()).digest()[:8])


def tokens(video: int, frame: int, count: int) -> np.ndarray:
    """A 64-bit name for each of the `count` patches of the triplet that starts at `frame`."""
    positions = np.arange(count, dtype=np.uint64) + np.uint64(frame << PATCH_BITS)
    return _mix(np.uint64(video) ^ _mix(positions))


def uniform(token: np.ndarray, purpose: Purpose) -> np.ndarray:
    """One number in (0, 1) for each token."""
    offset = np.uint64(GOLDEN_GAMMA * purpose % 2**64)
    bits = _mix(token + offset) >> np.uint64(12)  # the top 52, which a float64 holds exactly
    return (bits + 0.5) / 2**52


def _mix(x: np.ndarray) -> np.ndarray:
    """The SplitMix64 finaliser."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


def draw_keys(token: np.ndarray, weight: np.ndarray | float) -> np.ndarray:
    """The k highest keys are a weighted draw of k without replacement (Efraimidis and Spirakis)."""
    return np.log(uniform(token, Purpose.DRAW)) / np.maximum(weight, LEAST_WEIGHT, dtype=np.float64)


def keys_for(draw: Draw, columns: Columns) -> np.ndarray:
    return draw_keys(columns["token"], 1.0 if draw == "uniform" else columns[draw])


def shuffled(token: np.ndarray) -> np.ndarray:
    return np.argsort(uniform(token, Purpose.ORDER), kind="stable")
