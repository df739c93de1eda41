"""Exhaustive searches, for the motion that coarse-to-fine refinement cannot reach. In torch alone."""

import torch
from torch import Tensor
from torch.nn import functional as F

from adaconv.model.devices import autocast
from adaconv.model.motion.planes import pad

PAN_DISTANCE_COST = 0.02  # share of a shift's error, for each pixel of its length: of equal fits, the shortest wins
BLOCK, STRIDE, REACH = 6, 3, 18  # pixels; a larger reach finds faster things, and costs its square
PIXELS_PER_BLOCK = 384  # one block is searched for in this many pixels; lower finds more things, more slowly
CONTEXT_WEIGHT = 0.35  # of a pixel of a block that the motion explains; an unexplained one has up to 1 more
DISTANCE_COST = 0.02  # share of a block's error, for each pixel that a match lies from it
UNEXPLAINED_BONUS, LARGEST_BONUS = 0.5, 0.025  # off the cost of a match that the motion does not explain either
SMALLEST_ERROR = 0.001  # squared colour distance; blocks with less are not worth a detour


def find_pan(frames: Tensor) -> Tensor:
    """The whole-pixel shift that best maps the first of (batch, 2, 3, h, w) frames onto the last: (batch, 2, 1, 1)."""
    batch, _, _, h, w = frames.shape
    first, last = (frames - frames.mean((1, 3, 4), keepdim=True)).unbind(1)
    ones, reach = torch.ones_like(first[:, :1]), (h * 2 // 5, w * 2 // 5)
    # Expanded, the squared distance over the overlap is one correlation.
    image = torch.cat([last, last.square().sum(1, keepdim=True), ones], 1)
    template = torch.cat([-2 * first, ones, first.square().sum(1, keepdim=True)], 1)
    with autocast(frames.device, torch.float32):
        costs = F.conv2d(image.reshape(1, -1, h, w), template, padding=reach, groups=batch)[0]
    y, x = (torch.arange(-side, side + 1.0, device=frames.device) for side in reach)
    overlap, length = (h - y.abs())[:, None] * (w - x.abs()), torch.hypot(y[:, None], x)
    best = ((costs / overlap + 2e-4) * (1 + 0.2 * length.sqrt() + PAN_DISTANCE_COST * length)).flatten(1).argmin(1)
    return torch.stack([x[best % len(x)], y[best // len(x)]], 1)[..., None, None]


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

    blocks = _windows(torch.cat([aligned.flatten(1, 2), error, motion], 1), corners, BLOCK)
    colours, before, own = blocks.split([6, 1, 2], 2)
    colours = colours.unflatten(2, (2, 3))  # (batch, n, frame, 3, BLOCK, BLOCK)
    weights = CONTEXT_WEIGHT + before / (before + before.mean((3, 4), keepdim=True) + 1e-6)
    weights = weights / weights.sum((3, 4), keepdim=True)
    block_error = (weights * before).sum((3, 4), keepdim=True) + SMALLEST_ERROR
    shifts = _search(colours, weights, block_error, aligned.flip(1), error, corners)  # (batch, n, frame, 2)

    targets = (corners[:, :, None] + shifts + REACH).flatten(1, 2)
    others = _windows(pad(torch.cat([aligned.flatten(1, 2), error], 1), *4 * [REACH]), targets, BLOCK)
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
    """The x and y shift within `REACH` at which each block is nearest to `images`, by weighted squared distance."""
    squares = images.square().sum(2, keepdim=True) - (UNEXPLAINED_BONUS * error).clamp_max(LARGEST_BONUS)[:, None]
    areas = _windows(pad(torch.cat([images, squares], 2).flatten(1, 2), *4 * [REACH]), corners, BLOCK + 2 * REACH)
    weights = weights[:, :, None].expand(-1, -1, 2, -1, -1, -1)
    filters = torch.cat([-2 * weights * blocks, weights], 3).view(-1, 1, BLOCK, BLOCK)
    with autocast(images.device, torch.float32):
        costs = F.conv2d(areas.flatten(0, 2)[None], filters, groups=len(filters))
    costs = costs.view(*blocks.shape[:3], 4, *costs.shape[2:]).sum(3)
    steps = torch.arange(-REACH, REACH + 1.0, device=costs.device)
    best = (costs + DISTANCE_COST * scale * torch.hypot(steps[:, None], steps)).flatten(3).argmin(3)
    return torch.stack([best % len(steps), best // len(steps)], 3) - REACH


def _windows(planes: Tensor, corners: Tensor, side: int) -> Tensor:
    """(batch, n, channels, side, side) squares of (batch, channels, h, w) planes, at (batch, n, 2) x and y."""
    each = torch.arange(len(planes), device=planes.device)[:, None]
    return planes.unfold(2, side, 1).unfold(3, side, 1)[each, :, corners[..., 1], corners[..., 0]].contiguous()
