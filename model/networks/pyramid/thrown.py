"""The pyramid's small, fast things. Its blocks are matched at one time, in frames warped to it, and in torch alone."""

import torch
from torch import Tensor
from torch.nn import functional as F

from adaconv.model.motion.block_matching import REACH, match_costs, pixel_weights, windows
from adaconv.model.motion.planes import pad

BLOCK, STRIDE = 6, 3  # pixels
PIXELS_PER_BLOCK = 384  # one block is searched for in this many pixels; lower finds more things, more slowly
SMALLEST_ERROR = 0.001  # squared colour distance; blocks with less are not worth a detour


def match_blocks(aligned: Tensor, motion: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """Find small, fast things: those that moved further than their own size, which the motion has lost.

    Such a thing leaves unexplained pixels at two places, so only the worst blocks are searched for.

    aligned: (batch, 2, 3, h, w), both frames warped to time `t` along the (batch, 2, h, w) `motion`
    returns: the motion with the best match's at each pixel that one passes through, and (batch, 1, h, w)
             how much nearer in colour that match is; 0 where there is none
    """
    batch, _, _, h, w = aligned.shape
    if min(h, w) < BLOCK:
        return motion, torch.zeros_like(motion[:, :1])
    error = (aligned[:, 0] - aligned[:, 1]).square_().sum(1, keepdim=True)
    scores = F.avg_pool2d(error, BLOCK, STRIDE)
    worst = scores.flatten(1).topk(min(h * w // PIXELS_PER_BLOCK + 6, scores[0].numel())).indices
    corners = STRIDE * torch.stack([worst % scores.shape[3], worst // scores.shape[3]], 2)  # (batch, n, 2)

    blocks = windows(torch.cat([aligned.flatten(1, 2), error, motion], 1), corners, BLOCK)
    colours, before, own = blocks.split([6, 1, 2], 2)
    colours = colours.unflatten(2, (2, 3))  # (batch, n, frame, 3, BLOCK, BLOCK)
    weights = pixel_weights(before, floor=1e-6)
    block_error = (weights * before).sum((3, 4), keepdim=True) + SMALLEST_ERROR
    shifts = _search(colours, weights, block_error, aligned.flip(1), error, corners)  # (batch, n, frame, 2)

    targets = (corners[:, :, None] + shifts + REACH).flatten(1, 2)
    others = windows(pad(torch.cat([aligned.flatten(1, 2), error], 1), *4 * [REACH]), targets, BLOCK)
    others = others.unflatten(1, (-1, 2))
    matched = torch.stack([others[:, :, 0, 3:6], others[:, :, 1, :3]], 2)
    after = (matched - colours).square_().sum(3)
    residue = (weights * after).sum((3, 4), keepdim=True) / block_error
    gains = ((before.sqrt() + others[:, :, :, 6].sqrt()) / 2 - after.sqrt()) * (1 - 1.5 * residue).clamp_min(0)
    gains = gains.clamp_min(0) * (shifts.abs().amax(3) > 1)[..., None, None]

    # Each block is painted where it is at time t. Of several at one pixel, the largest gain stays.
    share = torch.stack([t, 1 - t], 1).view(-1, 1, 2, 1)
    x, y = (corners[:, :, None] + (share * shifts).round().long())[..., None, None].unbind(3)
    steps = torch.arange(BLOCK, device=t.device)
    places = ((y + steps[:, None]).clamp(0, h - 1) * w + (x + steps).clamp(0, w - 1)).flatten(1)
    motions = own[:, :, None] + torch.stack([shifts[:, :, 0], -shifts[:, :, 1]], 2)[..., None, None]
    gains, order = gains.flatten(1).sort(dim=1, stable=True)
    ranks = torch.arange(1.0, 1 + order.shape[1], device=t.device).expand_as(gains)
    winner = gains.new_zeros(batch, h * w).scatter_reduce_(1, places.gather(1, order), ranks, "amax").long()
    gain = F.pad(gains, (1, 0)).gather(1, winner).view(batch, 1, h, w)
    chosen = F.pad(order, (1, 0)).gather(1, winner)[:, None].expand(-1, 2, -1)
    found = motions.movedim(3, 1).flatten(2).gather(2, chosen).view_as(motion)
    return torch.where(gain > 0, found, motion), gain


def _search(blocks: Tensor, weights: Tensor, scale: Tensor, images: Tensor, error: Tensor, corners: Tensor) -> Tensor:
    """(batch, n, frame, 2): the x and y shift at which each frame's block is nearest to that frame's image."""
    each_frame = [
        match_costs(blocks[:, :, frame], weights, scale[:, :, 0], images[:, frame], error, corners) for frame in (0, 1)
    ]
    best, side = torch.stack(each_frame, 2).flatten(3).argmin(3), 2 * REACH + 1
    return torch.stack([best % side, best // side], 3) - REACH
