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

from adaconv.model.devices.memory import layout
from adaconv.model.devices.precision import autocast
from adaconv.model.motion.sampling import enlarge
from adaconv.model.networks.kernel.cues import FEATURES, FIRST_TRUST, SHARED_CUES, cues_of
from adaconv.model.networks.kernel.halves import by_candidate

WIDTH = 32  # channels of the U-Net at half size; it has twice as many at a quarter and an eighth
CONTEXT = 72  # pixels to each side that a pixel's mixture may depend on
SLOPE = 0.1  # of the leaky ReLU
SHARPENING = 0.1  # for each unit of the U-Net's output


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
    """(batch, candidate, frame, channels, 4, h / 2, w / 2)."""
    in_twos = pieces.unflatten(7, (-1, 2)).unflatten(6, (-1, 2))
    return by_candidate(in_twos.movedim((7, 9), (6, 7))).flatten(4, 5)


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
    layers = [nn.Conv2d(inputs, outputs, 3, stride, 1), nn.LeakyReLU(SLOPE, inplace=True)]
    for _ in range(count - 1):
        layers += [nn.Conv2d(outputs, outputs, 3, 1, 1), nn.LeakyReLU(SLOPE, inplace=True)]
    return nn.Sequential(*layers)
