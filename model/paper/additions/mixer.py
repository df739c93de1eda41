"""The mixer: an addition to the paper's network, on with --mixing.

Kernels on every eighth pixel cannot follow an outline, and matching gives both frames the same weight. So each pixel
chooses among the halves of eight kernels around its cell, and between the frames. That is still one kernel for each
pixel. A small U-Net looks at a first mixture, and says how far to trust each of some cues about a half.

The choice is made at half size. So colours are held at half size too, with each 2x2 pixels as four layers.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from adaconv.model.ops.devices import autocast, layout
from adaconv.model.ops.tensors import LEAKY_SLOPE, constant, enlarge
from adaconv.model.paper import STRIDE
from adaconv.model.paper.additions.halves import CANDIDATES, CORNERS, by_candidate

WIDTH = 32  # channels of the U-Net at half size; it has twice as many at a quarter and an eighth
CONTEXT = 72  # pixels to each side that a pixel's mixture may depend on
SHARPENING = 0.1  # share of the second difference that is taken off, for each unit of the U-Net's output

CELL = STRIDE // 2  # half-size pixels a side, of a cell
MISMATCH_FLOOR = 1 / 255  # colour difference that is added to a mismatch before its logarithm is taken
TYPICAL_LOG_MISMATCH = -4.0  # the usual logarithm of a mismatch, which centres the cues
LARGE_CONTRAST = 20 / 255  # a difference of brightness that counts as large, where white is 1
FAST = 8  # pixels; a motion that counts as large
APART = 3  # pixels; a difference between a motion and that of its surroundings that counts as large
PARTING = 8  # pixels; a change of motion across one cell that counts as large
SOFT = 0.25  # squared pixels: the variance of a kernel that shifts by half a pixel
# The untrained mixer's weight for each cue. A kernel has nine: its mismatch over three windows from fine to coarse, and
# around its own centre; its nearness; how its motion differs in x, in y and in length; and its blur. A half has two:
# how its colour differs, with and without the sign.
FIRST_TRUST = (0, -0.5, -1, 0, 1.5, 0, 0, 0, 0, 0, 0)
SHARED_CUES = 9  # how many of the cues in `FIRST_TRUST` describe a whole kernel; the rest describe one pixel
FEATURES = 31  # channels of the U-Net's input


class MixingWeights(NamedTuple):
    candidates: Tensor  # (batch, candidate, frame, h / 2, w / 2): for each frame, weights that sum to one
    share: Tensor  # (batch, 1, h, w): of the first frame
    sharpening: Tensor  # (batch, 2, h, w): how much of the second difference across, and down, is taken off

    def cropped(self, top: int, left: int, height: int, width: int) -> "MixingWeights":
        """All four are even numbers of pixels."""
        whole = (..., slice(top, top + height), slice(left, left + width))
        halved = (..., slice(top // 2, (top + height) // 2), slice(left // 2, (left + width) // 2))
        return MixingWeights(self.candidates[halved], self.share[whole], self.sharpening[whole])

    def apply(self, colours: Tensor) -> Tensor:
        """(batch, channels, h, w) pixels, from `colours_of` some pieces."""
        frames = sum(
            weights[:, :, None, None] * candidate
            for weights, candidate in zip(self.candidates.unbind(1), colours.unbind(1), strict=True)
        )
        first, last = F.pixel_shuffle(torch.as_tensor(frames).flatten(2, 3), 2).unbind(1)
        mixed = torch.lerp(last, first, self.share)
        padded = F.pad(mixed, (1, 1, 1, 1), "replicate")
        across = padded[..., 1:-1, :-2] + padded[..., 1:-1, 2:] - 2 * mixed
        down = padded[..., :-2, 1:-1] + padded[..., 2:, 1:-1] - 2 * mixed
        return mixed - self.sharpening[:, :1] * across - self.sharpening[:, 1:] * down


def colours_of(pieces: Tensor) -> Tensor:
    """(batch, candidate, frame, channels, 4, h / 2, w / 2) images, from what `pieces_of` gives.

    The 4 are the pixels of each 2x2 block, in reading order.
    """
    # A piece's 8x8 pixels become (block's row, y in block, block's column, x in block).
    blocks = pieces.unflatten(-1, (-1, 2)).unflatten(-3, (-1, 2))
    y_in_block, x_in_block = -3, -1
    layers = blocks.movedim((y_in_block, x_in_block), (-4, -3))  # (..., 2, 2, block's row, block's column)
    return by_candidate(layers).flatten(4, 5)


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

    def forward(self, colours: Tensor, moments: Tensor) -> MixingWeights:
        """From `colours_of` the pieces of a grid of kernels, and their `moments`."""
        with autocast(colours.device, torch.float32):
            cues = cues_of(colours, moments)
        half = self.at_half(cues.features.contiguous(memory_format=layout(colours.device)))
        quarter = self.at_quarter(half)
        quarter = self.back_at_quarter(quarter + enlarge(self.at_eighth(quarter), 2))
        outputs = self.head(self.back_at_half(half + enlarge(quarter, 2))).float().contiguous()
        with autocast(colours.device, torch.float32):
            trust, share, sharpening = outputs.split(self.outputs, 1)
            of_shared, of_own = trust.unflatten(1, (2, -1))[:, None].split([SHARED_CUES, cues.own.shape[3]], 3)
            logits = (of_shared * cues.shared[:, :, None]).sum(3) + (of_own * cues.own).sum(3)
            share = F.pixel_shuffle(2 * share - cues.parting, 2).sigmoid()
            return MixingWeights(logits.softmax(1), share, enlarge(SHARPENING * (sharpening + cues.softness), 2))


def _layers(inputs: int, outputs: int, count: int, stride: int = 1) -> nn.Sequential:
    layers = [nn.Conv2d(inputs, outputs, 3, stride, 1), nn.LeakyReLU(LEAKY_SLOPE, inplace=True)]
    for _ in range(count - 1):
        layers += [nn.Conv2d(outputs, outputs, 3, 1, 1), nn.LeakyReLU(LEAKY_SLOPE, inplace=True)]
    return nn.Sequential(*layers)


class Cues(NamedTuple):
    """What the mixer goes by. Nothing in it is learnt, and all is at half size."""

    shared: Tensor  # (batch, candidate, cue, h, w): of each kernel
    own: Tensor  # (batch, candidate, frame, cue, h, w): of each half
    features: Tensor  # (batch, `FEATURES`, h, w): the U-Net's input
    parting: Tensor  # (batch, 1, h, w): the motion's divergence. Where things part, only the last frame shows the gap
    softness: Tensor  # (batch, 2, h, w): how much the kernels blur across, and down


@torch.no_grad()
def cues_of(colours: Tensor, moments: Tensor) -> Cues:
    fit = _fit(colours, moments.shape[1:3])
    motions, blurs = _of_kernels(moments).chunk(2, 2)
    first_trust = constant(fit.device, *FIRST_TRUST[: fit.shape[2]])[:, None, None]
    weights = (first_trust * fit).sum(2, keepdim=True).softmax(1)

    def mixed(values: Tensor) -> Tensor:
        return (weights * values).sum(1)

    motion = mixed(motions)
    apart = motions - motion[:, None]
    distance = apart.square().sum(2, keepdim=True).sqrt().log1p()
    shared = torch.cat([fit, _bounded(apart / APART), distance, blurs.sum(2, keepdim=True).log1p()], 2)

    grey = colours[:, :, :, :3].mean(3)  # (batch, candidate, frame, 2x2, h, w)
    aligned = (weights[:, :, None] * grey).sum(1)
    picture = aligned.mean(1)
    unlike = grey.mean(3) - picture.mean(1)[:, None, None]
    own = _bounded(torch.stack([unlike, unlike.abs()], 3) / LARGE_CONTRAST)

    across, down = _slopes(_around(motion, 0), CELL // 2)
    parting = _bounded((across[:, :1] + down[:, 1:]) / PARTING)
    blur = mixed(blurs)
    softness = _bounded(blur / SOFT)
    features = [
        _bounded((picture - _around(picture.mean(1, keepdim=True), 1)) / LARGE_CONTRAST),
        _bounded((aligned[:, 0] - aligned[:, 1]) / LARGE_CONTRAST),
        mixed(fit[:, :, :4]),
        fit[:, :, 1].amin(1, keepdim=True),
        fit[:, :, 1].amax(1, keepdim=True),
        mixed(own[:, :, :, 1]),
        blur.log1p(),
        softness,
        parting,
        mixed(distance),
        distance.amax(1),
        _bounded(motion / FAST),
        _bounded((motion - _around(motion, 2)) / APART),
        *map(_bounded, _slopes(motion, 1)),
    ]
    return Cues(shared, own, torch.cat(features, 1), parting, softness)


def _fit(colours: Tensor, grid: torch.Size) -> Tensor:
    """(batch, candidate, 5, h, w): the logs of the halves' mismatch over four windows, and of the kernel's nearness."""
    first, last = colours[:, :, :, :3].unbind(2)
    fine = (first - last).abs_().mean((2, 3))
    by_cell = F.avg_pool2d(fine, CELL)
    # A kernel's own four cells are those that have it as a corner. At the grid's edge, some count twice.
    padded = F.pad(by_cell, (1, 1, 1, 1), "replicate")
    around_kernel = sum(
        padded[:, corner, 1 - y :, 1 - x :][:, : grid[0], : grid[1]]
        for corner, (y, x) in enumerate(CANDIDATES[:CORNERS])
    )
    windows = [
        fine,
        F.avg_pool2d(fine, 3, 1, 1, count_include_pad=False),
        F.interpolate(by_cell, scale_factor=CELL),
        _of_kernels(torch.as_tensor(around_kernel)[..., None] / CORNERS)[:, :, 0],
    ]
    logs = [(window + MISMATCH_FLOOR).log_() - TYPICAL_LOG_MISMATCH for window in windows]
    return torch.stack([*logs, _nearness(fine).expand_as(fine)], 2)


def _nearness(like: Tensor) -> Tensor:
    """(candidate, h, w)."""
    places = torch.arange(CELL, device=like.device) + 0.25
    y, x = (places - CELL * constant(like.device, *axis)[:, None] for axis in zip(*CANDIDATES, strict=True))
    cell = -torch.log1p((y[:, :, None] ** 2 + x[:, None] ** 2) / CELL)
    return cell.tile(like.shape[2] // CELL, like.shape[3] // CELL)


def _of_kernels(values: Tensor) -> Tensor:
    """(batch, candidate, value, h, w), from the (batch, rows, columns, value) of each kernel."""
    pieces = values[:, :, :, None, :, None, None].expand(-1, -1, -1, len(CANDIDATES), -1, 1, 1)
    by_cell = by_candidate(pieces)
    return F.interpolate(by_cell.flatten(1, 2), scale_factor=CELL).unflatten(1, by_cell.shape[1:3])


def _slopes(image: Tensor, reach: int) -> tuple[Tensor, Tensor]:
    """The differences across, and down, between the pixels that lie so far to either side."""
    padded = F.pad(image, 4 * [reach], "replicate")
    inner, before, after = slice(reach, -reach), slice(-2 * reach), slice(2 * reach, None)
    across = padded[..., inner, after] - padded[..., inner, before]
    down = padded[..., after, inner] - padded[..., before, inner]
    return across, down


def _around(image: Tensor, cells: int) -> Tensor:
    """The mean over so many cells to each side."""
    means = F.avg_pool2d(F.pad(F.avg_pool2d(image, CELL), 4 * [cells], "replicate"), 2 * cells + 1, 1)
    return F.interpolate(means, scale_factor=CELL, mode="bilinear")


def _bounded(values: Tensor) -> Tensor:
    return 2 * F.softsign(values)
