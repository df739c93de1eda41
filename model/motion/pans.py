"""Finding the whole picture's shift, for the two networks that start their motion from it.

The aligned network's is a phase correlation of two half-size frames. The pyramid's is an exhaustive search of its
coarsest level, in batches on any device. Each was trained on its own one's answers, so neither can take the other's.
"""

from typing import NamedTuple

import cv2
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from adaconv.model.devices.precision import autocast

SMALLEST_SIDE = 32  # pixels; a smaller picture has no pan
CORRELATED_SIDE = 128  # pixels; the pictures are shrunk until the short side is under twice this
LONG_PAN = 12  # pixels; DIS follows shorter ones unaided
FURTHEST_SHARE = 0.6  # of the picture's side
LARGEST_RESIDUE = 0.5  # of the change between the pictures, that a long pan may leave

EXACT_FIT = 2e-4  # squared colour distance; fits that are closer count as equal
ROOT_DISTANCE_COST, DISTANCE_COST = 0.2, 0.02  # shares of a shift's error: of equal fits, the shortest wins


class Pan(NamedTuple):
    """x and y, in the pictures' pixels."""

    strongest: tuple[float, float] = (0, 0)  # however short, and however little it explains
    long: tuple[int, int] = (0, 0)  # none, unless it is long and explains most of the change


def correlate_pan(first: np.ndarray, last: np.ndarray) -> Pan:
    """Between two grey uint8 pictures."""
    if min(first.shape) < SMALLEST_SIDE:
        return Pan()
    shrink = max(1, min(first.shape) // CORRELATED_SIDE)
    a, b = (cv2.resize(f, None, fx=1 / shrink, fy=1 / shrink, interpolation=cv2.INTER_AREA) for f in (first, last))
    a, b = ((f - f.mean()).astype(np.float32) for f in (a, b))
    window = cv2.createHanningWindow(a.shape[::-1], cv2.CV_32F) ** 0.25
    change = cv2.absdiff(first, last).mean()
    shifts = []
    for source in (a, a - b):  # a sharp caption can outvote the picture, and the difference has none
        (x, y), _ = cv2.phaseCorrelate(source.copy(), b.copy(), window)  # it may window its arguments in place
        within_reach = abs(x) <= FURTHEST_SHARE * a.shape[1] and abs(y) <= FURTHEST_SHARE * len(a)
        if not within_reach:  # where there is no clear peak, the answer can be any number
            continue
        shifts.append((shrink * x, shrink * y))
        if shrink * np.hypot(x, y) >= LONG_PAN:
            dx, dy = round(shrink * x), round(shrink * y)
            if cv2.absdiff(*overlap(first, last, dx, dy)).mean() < LARGEST_RESIDUE * change:
                return Pan(shifts[-1], (dx, dy))
    return Pan(shifts[0]) if shifts else Pan()


def overlap(first: np.ndarray, last: np.ndarray, dx: int, dy: int) -> tuple[np.ndarray, np.ndarray]:
    """The part of each picture that the other shows too, after this pan."""
    height, width = first.shape[0] - abs(dy), first.shape[1] - abs(dx)
    return first[max(0, -dy) :, max(0, -dx) :][:height, :width], last[max(0, dy) :, max(0, dx) :][:height, :width]


def search_pan(frames: Tensor) -> Tensor:
    """The whole-pixel shift that best maps the first of (batch, 2, 3, h, w) frames onto the last: (batch, 2, 1, 1)."""
    batch, _, _, h, w = frames.shape
    first, last = (frames - frames.mean((1, 3, 4), keepdim=True)).unbind(1)
    ones = torch.ones_like(first[:, :1])
    reach_y, reach_x = h * 2 // 5, w * 2 // 5
    # Expanded, the squared distance over the overlap is one correlation.
    image = torch.cat([last, last.square().sum(1, keepdim=True), ones], 1)
    template = torch.cat([-2 * first, ones, first.square().sum(1, keepdim=True)], 1)
    with autocast(frames.device, torch.float32):
        costs = F.conv2d(image.reshape(1, -1, h, w), template, padding=(reach_y, reach_x), groups=batch)[0]

    y = torch.arange(-reach_y, reach_y + 1.0, device=frames.device)
    x = torch.arange(-reach_x, reach_x + 1.0, device=frames.device)
    shared_pixels = (h - y.abs())[:, None] * (w - x.abs())
    length = torch.hypot(y[:, None], x)
    penalty = 1 + ROOT_DISTANCE_COST * length.sqrt() + DISTANCE_COST * length
    best = ((costs / shared_pixels + EXACT_FIT) * penalty).flatten(1).argmin(1)
    return torch.stack([x[best % len(x)], y[best // len(x)]], 1)[..., None, None]
