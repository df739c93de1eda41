"""Finding small, fast things by block matching, in frames that are warped to the new frame's time. All in torch."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from adaconv.model.motion.block_matching import REACH, match_costs, pixel_weights, windows
from adaconv.model.motion.planes import pad

BLOCK, STRIDE = 6, 3  # pixels
PIXELS_PER_BLOCK = 384  # one block is searched for in this many pixels; lower finds more things, more slowly
SMALLEST_ERROR = 0.001  # squared colour distance; blocks with less are not worth a detour
EXTRA_BLOCKS = 6  # searched for besides, so that small levels have some too
RESIDUE_PENALTY = 1.5  # a match gains nothing once it leaves 1 / this of its block's error


class _Blocks(NamedTuple):
    """The n blocks that are searched for."""

    corners: Tensor  # (batch, n, 2): x and y
    colours: Tensor  # (batch, n, frame, 3, BLOCK, BLOCK)
    motion: Tensor  # (batch, n, 2, BLOCK, BLOCK)
    errors: Tensor  # (batch, n, 1, BLOCK, BLOCK): the squared colour distance between the frames
    weights: Tensor  # (batch, n, 1, BLOCK, BLOCK): how much each pixel counts
    mean_error: Tensor  # (batch, n, 1, 1, 1): by those weights


def match_blocks(aligned: Tensor, motion: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """Find small, fast things: those that moved further than their own size, which the motion has lost.

    Such a thing leaves unexplained pixels at two places, so only the worst blocks are searched for.

    aligned: (batch, 2, 3, h, w), both frames warped to time `t` along the (batch, 2, h, w) `motion`
    returns: the motion with the best match's at each pixel that one passes through, and (batch, 1, h, w)
             how much nearer in colour that match is; 0 where there is none
    """
    if min(aligned.shape[3:]) < BLOCK:
        return motion, torch.zeros_like(motion[:, :1])
    error = (aligned[:, 0] - aligned[:, 1]).square_().sum(1, keepdim=True)
    blocks = _worst_blocks(aligned, error, motion)
    shifts = _search(blocks, aligned, error)
    gains = _gains(blocks, shifts, aligned, error)

    # A block of the first frame moves by its shift, and one of the last frame against it.
    extra_motions = torch.stack([shifts[:, :, 0], -shifts[:, :, 1]], 2)
    motions = blocks.motion[:, :, None] + extra_motions[..., None, None]  # (batch, n, frame, 2, BLOCK, BLOCK)
    places = _places_at(t, blocks.corners, shifts, *motion.shape[2:])
    return _paint(motion, motions, gains, places)


def _worst_blocks(aligned: Tensor, error: Tensor, motion: Tensor) -> _Blocks:
    h, w = error.shape[2:]
    scores = F.avg_pool2d(error, BLOCK, STRIDE)
    rows, columns = scores.shape[2:]
    count = min(h * w // PIXELS_PER_BLOCK + EXTRA_BLOCKS, rows * columns)
    worst = scores.flatten(1).topk(count).indices
    corners = STRIDE * torch.stack([worst % columns, worst // columns], 2)

    planes = torch.cat([aligned.flatten(1, 2), error, motion], 1)
    colours, errors, motions = windows(planes, corners, BLOCK).split([6, 1, 2], 2)
    weights = pixel_weights(errors, floor=1e-6)
    mean_error = (weights * errors).sum((3, 4), keepdim=True) + SMALLEST_ERROR
    return _Blocks(corners, colours.unflatten(2, (2, 3)), motions, errors, weights, mean_error)


def _search(blocks: _Blocks, aligned: Tensor, error: Tensor) -> Tensor:
    """(batch, n, frame, 2): the x and y shift at which each frame's block looks most like the other frame."""
    others = aligned.flip(1)
    scale = blocks.mean_error[:, :, 0]
    costs = [
        match_costs(blocks.colours[:, :, frame], blocks.weights, scale, others[:, frame], error, blocks.corners)
        for frame in (0, 1)
    ]
    best = torch.stack(costs, 2).flatten(3).argmin(3)
    side = 2 * REACH + 1
    return torch.stack([best % side, best // side], 3) - REACH


def _gains(blocks: _Blocks, shifts: Tensor, aligned: Tensor, error: Tensor) -> Tensor:
    """(batch, n, frame, BLOCK, BLOCK): how much nearer in colour each pixel is to its match than it was before."""
    planes = pad(torch.cat([aligned.flatten(1, 2), error], 1), REACH, REACH, REACH, REACH)
    targets = (blocks.corners[:, :, None] + shifts + REACH).flatten(1, 2)
    found = windows(planes, targets, BLOCK).unflatten(1, (-1, 2))  # (batch, n, the block's frame, 7, BLOCK, BLOCK)
    in_first, in_last, errors_there = found.split([3, 3, 1], 3)
    matched = torch.stack([in_last[:, :, 0], in_first[:, :, 1]], 2)

    errors_after = (matched - blocks.colours).square_().sum(3)
    residue = (blocks.weights * errors_after).sum((3, 4), keepdim=True) / blocks.mean_error
    distance_before = (blocks.errors.sqrt() + errors_there[:, :, :, 0].sqrt()) / 2  # the mean of its two ends
    gains = (distance_before - errors_after.sqrt()) * (1 - RESIDUE_PENALTY * residue).clamp_min(0)
    moved = shifts.abs().amax(3) > 1  # the solver finds a shift of one pixel by itself
    return gains.clamp_min(0) * moved[..., None, None]


def _places_at(t: Tensor, corners: Tensor, shifts: Tensor, h: int, w: int) -> Tensor:
    """(batch, n, frame, BLOCK, BLOCK): where each block's pixels are at time `t`, as indices in a flattened frame."""
    share = torch.stack([t, 1 - t], 1).view(-1, 1, 2, 1)
    moved_corners = corners[:, :, None] + (share * shifts).round().long()
    left, top = moved_corners[..., None, None].unbind(3)
    steps = torch.arange(BLOCK, device=t.device)
    y = (top + steps[:, None]).clamp(0, h - 1)
    x = (left + steps).clamp(0, w - 1)
    return y * w + x


def _paint(motion: Tensor, motions: Tensor, gains: Tensor, places: Tensor) -> tuple[Tensor, Tensor]:
    """Paint the blocks' motions over `motion`, and their gains over zeros. At each pixel, the largest gain stays."""
    batch, _, h, w = motion.shape
    gains, order = gains.flatten(1).sort(dim=1, stable=True)
    # Ranks count from 1, so that 0 marks a pixel that nothing is painted on. The padding below gives it a value.
    ranks = torch.arange(1.0, 1 + order.shape[1], device=motion.device).expand_as(gains)
    sorted_places = places.flatten(1).gather(1, order)
    winner = gains.new_zeros(batch, h * w).scatter_reduce_(1, sorted_places, ranks, "amax").long()
    gain = F.pad(gains, (1, 0)).gather(1, winner).view(batch, 1, h, w)
    chosen = F.pad(order, (1, 0)).gather(1, winner)[:, None].expand(-1, 2, -1)
    found = motions.movedim(3, 1).flatten(2).gather(2, chosen).view_as(motion)
    return torch.where(gain > 0, found, motion), gain
