"""The aligned network's small, fast things: blocks that optical flow has lost, and where they went.

They are matched once for a pair, in the frames as they are and between pixels, and then painted at any time.
Everything here is at a quarter of the frames' size.
"""

from dataclasses import dataclass

import cv2
import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view

from adaconv.model.motion.block_matching import REACH, match_costs, pixel_weights

BLOCK, STRIDE = 8, 4
PIXELS_PER_SEARCH = 256  # caps the work: one block in 16
FEWEST_SEARCHES = 8
SMALLEST_ERROR = 0.002  # a block's mean squared colour distance, below which the flow is trusted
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
        none = np.empty((0, 2), np.float32)
        return BlockMatches(places=none, motions=none, gains=none[:, 0])
    corners = np.column_stack([x, y]).astype(np.float32)
    places = corners[:, None, None] + np.indices((BLOCK, BLOCK), np.float32).T  # (n, BLOCK, BLOCK, 2)
    blocks = _windows(images[0], BLOCK)[y, x]
    before = _windows(errors[0], BLOCK)[y, x]  # each pixel's squared distance by the flow
    weights = pixel_weights(torch.from_numpy(before)).numpy()
    error = (weights * before).sum((1, 2))
    expected = flow[y + BLOCK // 2, x + BLOCK // 2]
    motions = _search(blocks, weights, error, images[1], errors[1], corners, expected)

    # Keep the matches that fit far better than the flow, and differ from it.
    targets = (places + motions[:, None, None]).reshape(len(y), -1, 2)
    matched = cv2.remap(images[1], targets, None, cv2.INTER_LINEAR).reshape(-1, BLOCK, BLOCK, 3)
    after = np.square(matched.transpose(0, 3, 1, 2) - blocks).sum(1)  # each pixel's squared distance by the match
    there = cv2.remap(errors[1], targets, None, cv2.INTER_LINEAR).reshape(after.shape)  # and by the other flow
    residue = (weights * after).sum((1, 2)) / error
    gains = ((before**0.5 + there**0.5) / 2 - after**0.5) * (1 - residue[:, None, None])
    good = (residue < LARGEST_RESIDUE) & (abs(motions - expected).max(1) > SHORTEST_DETOUR)
    return BlockMatches(places[good].reshape(-1, 2), motions[good].repeat(BLOCK**2, 0), gains[good].ravel().clip(0))


def paint(forward: BlockMatches, backward: BlockMatches, t: float, background: np.ndarray) -> np.ndarray:
    """(h, w, 3): the first-to-last motion and the gain of the best match at each pixel at time `t`.

    Where there is none, the motion is `background`'s and the gain is 0.
    """
    places = np.concatenate([forward.places + t * forward.motions, backward.places + (1 - t) * backward.motions])
    motions = np.concatenate([forward.motions, -backward.motions])
    gains = np.concatenate([forward.gains, backward.gains])
    values = np.column_stack([motions, gains])
    order = gains.argsort(kind="stable")
    x, y = np.rint(places[order]).astype(int).clip(0, np.subtract(background.shape[1::-1], 1)).T
    canvas = np.dstack([background, np.zeros_like(background[..., 0])])
    canvas[y, x] = values[order]  # of several at one pixel, the last stays
    return canvas


def _search(
    blocks: np.ndarray,
    weights: np.ndarray,
    flow_error: np.ndarray,
    other: np.ndarray,
    other_errors: np.ndarray,
    corners: np.ndarray,
    flow: np.ndarray,
) -> np.ndarray:
    """Each block's motion from its corner to its best match in the other image, around where its flow leads."""
    height, width = other.shape[:2]
    centres = np.rint(corners + flow).astype(int).clip(0, (width - BLOCK, height - BLOCK))
    planar = np.ascontiguousarray(other.transpose(2, 0, 1))
    arguments = blocks, weights[:, None], flow_error[:, None, None], planar, other_errors[None], centres
    batch_of_one = [torch.from_numpy(part).contiguous()[None] for part in arguments]
    costs = match_costs(*batch_of_one)[0].numpy()
    return (centres - REACH + _lowest(costs) - corners).astype(np.float32)


def _worst_blocks(error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = (max(0, side - BLOCK + 1) for side in error.shape)
    scores = cv2.boxFilter(error, -1, (BLOCK, BLOCK), anchor=(0, 0))[:rows:STRIDE, :columns:STRIDE]
    worst = np.argsort(-scores, None, kind="stable")[: error.size // PIXELS_PER_SEARCH + FEWEST_SEARCHES]
    y, x = np.divmod(worst[scores.flat[worst] > SMALLEST_ERROR], max(1, scores.shape[1]))
    return STRIDE * y, STRIDE * x


def _lowest(costs: np.ndarray) -> np.ndarray:
    """The x and y of each surface's minimum, between pixels by a parabola through its neighbours."""
    inner, each = costs[:, 1:-1, 1:-1], np.arange(len(costs))
    y, x = np.add(np.divmod(inner.reshape(len(costs), -1).argmin(1), inner.shape[2]), 1)
    before = np.stack([costs[each, y, x - 1], costs[each, y - 1, x]], 1) - costs[each, y, x, None]
    after = np.stack([costs[each, y, x + 1], costs[each, y + 1, x]], 1) - costs[each, y, x, None]
    return np.column_stack([x, y]) + (0.5 * (before - after) / np.maximum(before + after, 1e-9)).clip(-0.5, 0.5)


def _windows(image: np.ndarray, side: int) -> np.ndarray:
    return sliding_window_view(image, (side, side), (0, 1))
