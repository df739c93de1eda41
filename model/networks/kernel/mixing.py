"""The mixer: an addition to the paper's network, on with --mixing.

Kernels on every eighth pixel cannot follow an outline, and matching gives both frames the same weight. So each pixel
chooses among the halves of the four kernels at the corners of its cell, and between the frames. That is still one
kernel for each pixel. A small U-Net looks at a first mixture, and says how far to trust each of some cues about a half.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from adaconv.model.devices.memory import layout
from adaconv.model.devices.precision import autocast
from adaconv.model.networks.kernel.architecture import STRIDE

WIDTH = 32  # channels of the U-Net at half size; it has twice as many at a quarter and an eighth
CONTEXT = 64  # pixels to each side that a pixel's mixture may depend on
FEATURES = 27
NOISE = 1 / 255  # of a mismatch
TYPICAL_LOG_MISMATCH = -4.0
SLOPE = 0.1  # of the leaky ReLU
LEVELS = 20 / 255  # a difference of brightness that counts as large
SHARPENING = 0.1  # for each unit of the U-Net's output
# The first trust in each cue: three mismatches, from fine to coarse; nearness; and then the rest.
FIRST_TRUST = (0, -0.5, -1, 1, 0, 0, 0, 0, 0, 0)
SHARED_CUES = 8  # that both halves of a kernel have in common


class Mixture(NamedTuple):
    """Each is at full size."""

    corners: Tensor  # (batch, corner, frame, h, w): for each frame, weights that sum to one
    share: Tensor  # (batch, 1, h, w): of the first frame
    sharpening: Tensor  # (batch, 2, h, w): how much of the second difference across, and down, is taken off

    def apply(self, colours: Tensor) -> Tensor:
        """(batch, channels, h, w) pixels, from (batch, corner, frame, channels, h, w) colours."""
        first, last = (self.corners[:, :, :, None] * colours).sum(1).unbind(1)
        mixed = torch.lerp(last, first, self.share)
        padded = F.pad(mixed, (1, 1, 1, 1), "replicate")
        across = padded[..., 1:-1, :-2] + padded[..., 1:-1, 2:] - 2 * mixed
        down = padded[..., :-2, 1:-1] + padded[..., 2:, 1:-1] - 2 * mixed
        return mixed - self.sharpening[:, :1] * across - self.sharpening[:, 1:] * down


def by_corner(blocks: Tensor) -> Tensor:
    """(batch, rows, columns, ..., side, side) blocks as (batch, corner, ..., h, w) images of the cells between them."""
    side = blocks.shape[-1]
    # By its place among a cell's corners, which kernels those are, and which part of their blocks lies in the cell.
    parts = [(slice(None, -1), slice(side // 2, None)), (slice(1, None), slice(side // 2))]
    quarters = [blocks[:, down, across, ..., y, x] for down, y in parts for across, x in parts]
    images = torch.stack([quarter.movedim((1, 2), (-4, -2)) for quarter in quarters], 1)
    return images.flatten(-4, -3).flatten(-2)


class Mixer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.at_half = _layers(FEATURES, WIDTH, 1)
        self.at_quarter = _layers(WIDTH, 2 * WIDTH, 2, stride=2)
        self.at_eighth = _layers(2 * WIDTH, 2 * WIDTH, 3, stride=2)
        self.back_at_quarter = _layers(2 * WIDTH, WIDTH, 1)
        self.back_at_half = _layers(WIDTH, WIDTH, 1)
        self.outputs = (2 * len(FIRST_TRUST), 4, 2)  # each frame's trust; the share of 2x2 pixels; the sharpening
        self.head = nn.Conv2d(WIDTH, sum(self.outputs), 3, padding=1)
        with torch.no_grad():
            self.head.weight.mul_(0.1)
            self.head.get_parameter("bias").copy_(torch.tensor([*FIRST_TRUST, *FIRST_TRUST, *6 * [0]]))

    def forward(self, blocks: Tensor, moments: Tensor, colours: Tensor) -> Mixture:
        """From the `half_blocks` and the `moments` of a grid of kernels, and those blocks `by_corner`."""
        with autocast(blocks.device, torch.float32):
            shared, own, features = _cues(blocks, moments, colours)
        half = self.at_half(features.contiguous(memory_format=layout(features.device)))
        quarter = self.at_quarter(half)
        quarter = self.back_at_quarter(quarter + _doubled(self.at_eighth(quarter)))
        outputs = self.head(self.back_at_half(half + _doubled(quarter))).float().contiguous()
        with autocast(blocks.device, torch.float32):
            trust, share, sharpening = outputs.split(self.outputs, 1)
            of_shared, of_own = trust.unflatten(1, (2, -1))[:, None].split([SHARED_CUES, own.shape[3]], 3)
            logits = (of_shared * shared[:, :, None]).sum(3) + (of_own * own).sum(3)
            corners = F.interpolate(logits.softmax(1).flatten(1, 2), scale_factor=2).unflatten(1, (4, 2))
            return Mixture(corners, (2 * F.pixel_shuffle(share, 2)).sigmoid(), _doubled(SHARPENING * sharpening))


def _layers(inputs: int, outputs: int, count: int, stride: int = 1) -> nn.Sequential:
    layers = [nn.Conv2d(inputs, outputs, 3, stride, 1), nn.LeakyReLU(SLOPE, inplace=True)]
    for _ in range(count - 1):
        layers += [nn.Conv2d(outputs, outputs, 3, 1, 1), nn.LeakyReLU(SLOPE, inplace=True)]
    return nn.Sequential(*layers)


def _doubled(image: Tensor) -> Tensor:
    return F.interpolate(image, scale_factor=2, mode="bilinear")


@torch.no_grad()
def _cues(blocks: Tensor, moments: Tensor, colours: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Nothing here is learnt, and all is at half size.

    Returns the (batch, corner, cue, h, w) cues of each kernel, the (batch, corner, frame, cue, h, w) cues of each half,
    and the U-Net's (batch, `FEATURES`, h, w) input.
    """
    fit = by_corner(_fit(blocks))
    motions, blurs = by_corner(moments[..., None, None].expand(*moments.shape, STRIDE, STRIDE)).chunk(2, 2)
    first_trust = sum(weight * fit[:, :, cue] for cue, weight in enumerate(FIRST_TRUST[: fit.shape[2]]))
    weights = torch.as_tensor(first_trust).softmax(1)[:, :, None]

    def mixed(values: Tensor) -> Tensor:
        return (weights * values).sum(1)

    motion = mixed(motions)
    apart = motions - motion[:, None]
    distance = apart.square().sum(2, keepdim=True).sqrt().log1p()
    shared = torch.cat([fit, _bounded(apart / 3), distance, blurs.sum(2, keepdim=True).log1p()], 2)

    grey = F.pixel_unshuffle(colours[:, :, :, :3].mean(3, keepdim=True), 2)  # (batch, corner, frame, 2x2, h, w)
    aligned = (weights[:, :, None] * grey).sum(1)
    picture = aligned.mean(1)
    unlike = (grey - picture[:, None, None]).mean(3)
    own = _bounded(torch.stack([unlike, unlike.abs()], 3) / LEVELS)

    padded = F.pad(motion, (1, 1, 1, 1), "replicate")
    features = [
        _bounded((picture - _around(picture.mean(1, keepdim=True), 1)) / LEVELS),
        _bounded((aligned[:, 0] - aligned[:, 1]) / LEVELS),
        mixed(fit[:, :, :3]),
        fit[:, :, 1].amin(1, keepdim=True),
        fit[:, :, 1].amax(1, keepdim=True),
        mixed(own[:, :, :, 1]),
        mixed(blurs).log1p(),
        mixed(distance),
        distance.amax(1),
        _bounded(motion / 8),
        _bounded((motion - _around(motion, 2)) / 3),
        _bounded(padded[..., 1:-1, 2:] - padded[..., 1:-1, :-2]),
        _bounded(padded[..., 2:, 1:-1] - padded[..., :-2, 1:-1]),
    ]
    return shared, own, torch.cat(features, 1)


def _fit(blocks: Tensor) -> Tensor:
    """For each block, at half size: the logs of its halves' mismatch over three windows, and of its nearness."""
    first, last = blocks[:, :, :, :, :3].unbind(3)
    mismatch = (first - last).abs_().mean(3)
    pixels = torch.arange(2.0 * STRIDE, device=blocks.device)
    places = pixels[::2] + 0.5
    logs = []
    for radius in (1, 3, 5):  # pixels
        window = ((pixels - places[:, None]).abs() < radius).to(blocks.dtype)
        window /= window.sum(1, keepdim=True)
        logs.append((window @ mismatch @ window.T + NOISE).log_() - TYPICAL_LOG_MISMATCH)
    tent = (1 - (places - STRIDE).abs() / STRIDE).log()
    return torch.stack([*logs, (tent[:, None] + tent).expand_as(logs[0])], 3)


def _around(image: Tensor, cells: int) -> Tensor:
    """The mean of a half-size image over so many cells to each side."""
    by_cell = F.avg_pool2d(image, STRIDE // 2)
    means = F.avg_pool2d(F.pad(by_cell, 4 * [cells], "replicate"), 2 * cells + 1, 1)
    return F.interpolate(means, scale_factor=STRIDE // 2, mode="bilinear")


def _bounded(values: Tensor) -> Tensor:
    return 2 * F.softsign(values)
