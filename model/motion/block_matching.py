"""Finding small, fast things that optical flow has lost, by exhaustive block matching.

Coarse-to-fine flow cannot follow a thing that moves further than its own size: at the scale where the
step is short, the thing has vanished. It leaves pixels that the flow does not explain in both frames,
so only blocks with such pixels are searched for. Everything here is at a quarter of the frames' size.
"""

from dataclasses import dataclass

import cv2
import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view

BLOCK, STRIDE, REACH = 8, 4, 18
PIXELS_PER_SEARCH = 256  # caps the work: one block in 16
SMALLEST_ERROR = 0.002  # a block's mean squared colour distance, below which the flow is trusted
CONTEXT_WEIGHT = 0.35  # of an explained pixel in a block; an unexplained one has up to 1 more
DISTANCE_COST = 0.02  # of a block's error, for each pixel that a match lies from the flow's
UNEXPLAINED_BONUS, LARGEST_BONUS = 0.5, 0.025  # for a match that the opposite flow does not explain either
LARGEST_RESIDUE = 0.5  # of the flow's error, that a match may leave
SHORTEST_DETOUR = 1.5  # matches nearer to the flow's add nothing


@dataclass(frozen=True)
class BlockMatches:
    """One row for each pixel of each matched block."""

    places: np.ndarray  # (n, 2), x and y in the block's own frame
    motions: np.ndarray  # (n, 2), to the other frame
    gains: np.ndarray  # (n,): how much nearer in colour the match is than the flow's


def match_blocks(images: np.ndarray, errors: np.ndarray, flow: np.ndarray) -> BlockMatches:
    """From `images[0]` to `images[1]`. `errors` holds the squared colour distance that each one's flow leaves."""
    y, x = _worst_blocks(errors[0])
    if not len(y):
        return BlockMatches(*(np.empty(shape, np.float32) for shape in ((0, 2), (0, 2), 0)))
    places = (np.column_stack([x, y])[:, None, None] + np.indices((BLOCK, BLOCK)).T).astype(np.float32)
    blocks, before = _windows(images[0], BLOCK)[y, x], _windows(errors[0], BLOCK)[y, x]
    weights = CONTEXT_WEIGHT + before / (before + before.mean((1, 2), keepdims=True))
    weights /= weights.sum((1, 2), keepdims=True)
    error, expected = (weights * before).sum((1, 2)), flow[y + BLOCK // 2, x + BLOCK // 2]

    corners = np.rint(places[:, 0, 0] + expected).astype(int).clip(0, np.subtract(flow.shape[1::-1], BLOCK))
    costs = _costs(blocks, weights, images[1], errors[1], corners)
    costs += DISTANCE_COST * error[:, None, None] * np.hypot(*np.indices(costs.shape[1:], np.float32) - REACH)
    motions = (corners - REACH + _lowest(costs) - places[:, 0, 0]).astype(np.float32)

    targets = (places + motions[:, None, None]).reshape(len(y), -1, 2)
    matched, there = (cv2.remap(image, targets, None, cv2.INTER_LINEAR) for image in (images[1], errors[1]))
    after = np.square(matched.reshape(-1, BLOCK, BLOCK, 3).transpose(0, 3, 1, 2) - blocks).sum(1)
    residue = (weights * after).sum((1, 2)) / error
    gains = ((before**0.5 + there.reshape(after.shape) ** 0.5) / 2 - after**0.5) * (1 - residue[:, None, None])
    kept = (residue < LARGEST_RESIDUE) & (abs(motions - expected).max(1) > SHORTEST_DETOUR)
    return BlockMatches(places[kept].reshape(-1, 2), motions[kept].repeat(BLOCK**2, 0), gains[kept].ravel().clip(0))


def paint(forward: BlockMatches, backward: BlockMatches, t: float, background: np.ndarray) -> np.ndarray:
    """(h, w, 3): the first-to-last motion and the gain of the best match at each pixel at time `t`.

    Where there is none, the motion is `background`'s and the gain is 0.
    """
    places = np.concatenate([forward.places + t * forward.motions, backward.places + (1 - t) * backward.motions])
    values = np.column_stack(
        [np.concatenate([forward.motions, -backward.motions]), np.r_[forward.gains, backward.gains]]
    )
    order = values[:, 2].argsort(kind="stable")
    x, y = np.rint(places[order]).astype(int).clip(0, np.subtract(background.shape[1::-1], 1)).T
    canvas = np.dstack([background, np.zeros_like(background[..., 0])])
    canvas[y, x] = values[order]  # of several at one pixel, the last stays
    return canvas


def _worst_blocks(error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = (max(0, side - BLOCK + 1) for side in error.shape)
    scores = cv2.boxFilter(error, -1, (BLOCK, BLOCK), anchor=(0, 0))[:rows:STRIDE, :columns:STRIDE]
    worst = np.argsort(-scores, None, kind="stable")[: error.size // PIXELS_PER_SEARCH + 8]
    y, x = np.divmod(worst[scores.flat[worst] > SMALLEST_ERROR], max(1, scores.shape[1]))
    return STRIDE * y, STRIDE * x


def _costs(
    blocks: np.ndarray, weights: np.ndarray, image: np.ndarray, error: np.ndarray, corners: np.ndarray
) -> np.ndarray:
    """Each block's weighted squared distance, less a constant, from `image` within `REACH` of its corner.

    Expanded, the square is a correlation with the image plus one with the image's square.
    """
    square = np.einsum("yxc,yxc->yx", image, image) - np.minimum(UNEXPLAINED_BONUS * error, LARGEST_BONUS)
    padded = np.pad(np.stack([*image.transpose(2, 0, 1), square], 1), [(REACH,), (0,), (REACH,)], mode="edge")
    side = BLOCK + 2 * REACH
    areas = sliding_window_view(padded, (side, side), (0, 2))[corners[:, 1], :, corners[:, 0]]
    filters = np.concatenate([-2 * blocks * weights[:, None], weights[:, None]], 1)
    inputs = (torch.from_numpy(np.ascontiguousarray(part)).flatten(0, 1) for part in (areas, filters))
    with torch.autocast("cpu", enabled=False):
        costs = torch.conv2d(next(inputs)[None], next(inputs)[:, None], groups=4 * len(blocks))
    return costs[0].unflatten(0, (-1, 4)).sum(1).numpy()


def _lowest(costs: np.ndarray) -> np.ndarray:
    """The x and y of each surface's minimum, between pixels by a parabola through its neighbours."""
    inner, each = costs[:, 1:-1, 1:-1], np.arange(len(costs))
    y, x = np.add(np.divmod(inner.reshape(len(costs), -1).argmin(1), inner.shape[2]), 1)
    before = np.stack([costs[each, y, x - 1], costs[each, y - 1, x]], 1) - costs[each, y, x, None]
    after = np.stack([costs[each, y, x + 1], costs[each, y + 1, x]], 1) - costs[each, y, x, None]
    return np.column_stack([x, y]) + (0.5 * (before - after) / np.maximum(before + after, 1e-9)).clip(-0.5, 0.5)


def _windows(image: np.ndarray, side: int) -> np.ndarray:
    return sliding_window_view(image, (side, side), (0, 1))
