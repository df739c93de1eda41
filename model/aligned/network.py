"""The aligned preset's network: adaptive convolution with small kernels, centred by a motion estimate.

`alignment` gives two hypotheses for each pixel's motion. The first stage refines them, by choosing among
candidate motions and adding offsets. The second looks at what the refined hypotheses point at, and weighs it.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from adaconv.model.aligned import AlignedArchitecture
from adaconv.model.aligned.alignment import GAIN, MATCH, OCCLUSION, STILL
from adaconv.model.aligned.kernels import (
    ACROSS_TAP,
    CENTRE_TAP,
    DOWN_TAP,
    OUTSIDE_PENALTY,
    PLACES,
    TAPS,
    AlignedKernels,
    Choices,
)
from adaconv.model.family import Network
from adaconv.model.ops.devices import layout
from adaconv.model.ops.tensors import LEAKY_SLOPE, box_blur, enlarge, halve, sample, squash, travel_from

MULTIPLE = 16  # the output's sides must be multiples of this
# Candidates for a pixel's motion: whose (the two hypotheses, the match, stillness), and taken how far away
# (x and y, in quarter-size pixels).
CANDIDATES = (
    (0, 0, 0), (1, 0, 0), (2, 0, 0), (3, 0, 0),
    (0, 2, 0), (0, -2, 0), (0, 0, 2), (0, 0, -2),
    (1, 2, 2), (1, -2, -2), (1, 2, -2), (1, -2, 2),
    (1, 6, 0), (1, -6, 0), (0, 0, 6), (0, 0, -6),
)  # fmt: skip
HYPOTHESES, MATCHED, MATCHED_AND_STILL = slice(0, 2), slice(2, 3), slice(2, 4)  # among the candidates
REACH = 6  # quarter-size pixels from which the furthest candidate is taken
SPREAD_KNEE = 2  # pixels between a candidate and the hypotheses' mean, at which the input "spread" is half its largest
SPEED_KNEE = 16  # pixels between a candidate and the hypotheses' mean, at which the input "speeds" is half its largest
COST_PRIOR = 2.0  # log weight that a candidate loses for each unit of its log cost, before the network has its say
MATCH_PRIOR = 5.0  # log weight that a block's match gains at most, before the network has its say
COST_FLOOR = 0.004  # mean colour difference; candidates that fit better than this are all alike
FLAT_SLOPE = 0.01  # change of grey from pixel to pixel (white is 1); on flatter places the Lucas-Kanade step is damped
LEAST_SHARE = 1e-4  # of the weight, that the further frame keeps however near the time is to the other
# What each stage reads, as groups of channels and their widths. Trained weights rely on this order.
MOTION_INPUT = {
    "costs": len(CANDIDATES),
    "spread": 2 * len(CANDIDATES),
    "speeds": 2,
    "gain": 1,
    "contrasts": 16,
    "steps": 4,
    "occlusion": 12,
    "time": 1,
    "outside": 2,
    "novelty": 2,
}
KERNEL_INPUT = {"contrasts": 16, "mismatch": 2, "outside": 2, "phase": 2, "context": 10}


class _Evidence(NamedTuple):
    """All at a quarter size."""

    candidates: Tensor  # (batch, candidate, 2, h, w) motions
    colours: Tensor  # (batch, frame, candidate, 3, h, w): what each points at
    prior: Tensor  # (batch, candidate, h, w): each one's log weight before the network has spoken
    features: Tensor  # the motion stage's input


class AlignedNetwork(Network):
    architecture: AlignedArchitecture

    def __init__(self, architecture: AlignedArchitecture) -> None:
        super().__init__()
        self.architecture = architecture
        half, quarter, eighth, sixteenth = architecture.channels
        count = len(CANDIDATES)
        self.read = nn.Conv2d(sum(MOTION_INPUT.values()), quarter, 1)
        self.down4 = _block(quarter, quarter, layers=2)
        self.down8 = _block(quarter, eighth, layers=2, stride=2)
        self.down16 = nn.Sequential(_block(eighth, sixteenth, layers=3, stride=2), nn.Conv2d(sixteenth, eighth, 1))
        self.up8 = nn.Sequential(_block(eighth, eighth, layers=1), nn.Conv2d(eighth, quarter, 1))
        self.up4 = _block(quarter, quarter, layers=2)
        self.motion_head = nn.Conv2d(quarter, 2 * count + 2 * PLACES, 3, padding=1)
        self.context_head = nn.Conv2d(quarter, KERNEL_INPUT["context"], 1)
        self.kernel_body = _block(sum(KERNEL_INPUT.values()), half, layers=2)
        self.kernel_head = nn.Conv2d(half, 4 * (PLACES + TAPS), 1)
        with torch.no_grad():  # untrained, it leans on its two hypotheses, and its blurring and sharpening cancel
            for head in (self.motion_head, self.kernel_head):
                head.weight.mul_(0.1)
                head.get_parameter("bias").zero_()
            choices = self.motion_head.get_parameter("bias")[: 2 * count].view(2, count)
            choices[:, :4] = torch.tensor([[1.0, 0, -1, -2], [0, 1, -1, -2]])
            taps = self.kernel_head.get_parameter("bias").view(-1, 4)[PLACES:]  # each for 2x2 pixels
            taps[CENTRE_TAP] = 3.0
            taps[[ACROSS_TAP, DOWN_TAP]] = 1.1

    def forward(self, frames: Tensor, hypotheses: Tensor, cues: Tensor, t: Tensor, origin: Tensor) -> AlignedKernels:
        """Kernels for an h x w window of the frame at time `t`.

        frames:  (batch, 2, channels, height, width), RGB first; further channels are only carried along
        hypotheses, cues: a batch of `alignment.Motion`, for the window
        t:       (batch,)
        origin:  (batch, 2), x and y of the window in the frames
        """
        travel = travel_from(t)
        corrections, context, choices = self._refine_motion(frames[:, :, :3], hypotheses, cues, travel, origin)
        coarse = torch.addcmul(enlarge(corrections, 2), travel, hypotheses[:, None])
        offsets = enlarge(coarse, 2)
        samples, outside = sample(frames, offsets, origin, "bicubic")

        coarse = coarse.detach()
        hidden = self.kernel_body(_kernel_features(samples.detach(), outside, coarse, context))
        # As a matrix product, the 1x1 convolution comes out in the planar order that the rest wants.
        logits = torch.baddbmm(
            self.kernel_head.get_parameter("bias")[:, None],
            self.kernel_head.weight.flatten(1).expand(len(hidden), -1, -1),
            hidden.flatten(2),
        ).unflatten(2, hidden.shape[2:])
        places, taps = F.pixel_shuffle(logits, 2).float().split([PLACES, TAPS], 1)
        # The nearer frame counts for more, and a centre that has left its frame for next to nothing.
        prior = torch.sub(
            travel.flip(1).abs().clamp_min(LEAST_SHARE).log()[..., 0, :, :], outside, alpha=OUTSIDE_PENALTY
        )
        shares = (places + prior.flatten(1, 2)).softmax(1).unflatten(1, (2, 2))
        sweep = (coarse[:, 1] - coarse[:, 0]).mean(1) - cues[:, STILL, :1, :1]
        return AlignedKernels(offsets, samples, shares, taps.softmax(1), sweep, choices)

    def motion_stage(self, read: Tensor) -> tuple[Tensor, Tensor]:
        """The U-Net, after `read`. It gives the candidates' logits followed by nudges, and the context."""
        quarter = self.down4(read)
        eighth = self.down8(quarter)
        eighth = self.up8(eighth + enlarge(self.down16(eighth), 2))
        quarter = self.up4(quarter + enlarge(eighth, 2))
        return self.motion_head(quarter), self.context_head(quarter)

    def _refine_motion(
        self, frames: Tensor, hypotheses: Tensor, cues: Tensor, travel: Tensor, origin: Tensor
    ) -> tuple[Tensor, Tensor, Choices]:
        """Corrections to the offsets, (batch, frame, hypothesis, 2, h / 4, w / 4), and features of the same size."""
        candidates, colours, prior, features = _evidence(frames, hypotheses, cues, travel, origin)
        outputs, context = self.motion_stage(self.read(features))
        choice, nudge = outputs.float().contiguous().split([2 * len(CANDIDATES), 2 * PLACES], 1)
        weights = (choice.unflatten(1, (2, -1)) + prior[:, None]).softmax(2)
        change = (weights[:, :, :, None] * candidates[:, None]).sum(2) - candidates[:, HYPOTHESES]
        corrections = travel * (change[:, None] + 2 * nudge.unflatten(1, (2, 2, 2)))
        return corrections, context, Choices(weights, colours)


@torch.no_grad()
def _evidence(frames: Tensor, hypotheses: Tensor, cues: Tensor, travel: Tensor, origin: Tensor) -> _Evidence:
    """The network sees only differences between motions, so a long pan looks like stillness."""
    half_frames = halve(frames)
    aligned, _ = sample(_grey(half_frames)[:, :, None], travel / 2 * hypotheses[:, None], origin / 2, "bilinear")
    grey = aligned[:, :, :, 0]  # (batch, frame, hypothesis, h, w), at half size

    hypotheses = halve(hypotheses)
    candidates = _candidates(hypotheses, cues)
    colours, outside = sample(halve(half_frames), travel / 4 * candidates[:, None], origin / 4, "bilinear")
    costs = _grey((colours[:, 0] - colours[:, 1]).abs_())
    gain = squash(cues[:, GAIN] / 2)
    prior = -COST_PRIOR * box_blur(costs + COST_FLOOR).log_()
    prior[:, MATCHED] += MATCH_PRIOR * box_blur(gain)

    spread = candidates - hypotheses.mean(1, keepdim=True)
    speeds = torch.hypot(*spread[:, MATCHED_AND_STILL].unbind(2))
    novelty = (colours[:, :, MATCHED_AND_STILL] - colours[:, :, :1]).abs_().mean((1, 3))  # against the first hypothesis
    features = {
        "costs": 2 * squash(costs),
        "spread": 2 * F.softsign(spread.flatten(1, 2) / SPREAD_KNEE),
        "speeds": 2 * F.softsign(speeds / SPEED_KNEE),
        "gain": 2 * gain,
        "contrasts": F.pixel_unshuffle(_contrasts(grey), 2),
        "steps": _lucas_kanade_steps(grey),
        "occlusion": 2 * squash(cues[:, OCCLUSION]),
        "time": travel.sum(1)[:, 0].expand(-1, 1, *costs.shape[2:]),  # from 1 at the first frame to -1 at the last
        "outside": outside[:, 0, HYPOTHESES] - outside[:, 1, HYPOTHESES],
        "novelty": squash(novelty),
    }
    return _Evidence(candidates, colours, prior, _join(features, MOTION_INPUT))


def _candidates(hypotheses: Tensor, cues: Tensor) -> Tensor:
    """The motions that `CANDIDATES` lists."""
    height, width = hypotheses.shape[3:]
    sources = [*hypotheses.unbind(1), cues[:, MATCH], cues[:, STILL]]
    padded = F.pad(torch.cat(sources, 1), 4 * [REACH], mode="replicate").split(2, 1)
    shifted = []
    for source, x, y in CANDIDATES:
        top, left = REACH + y, REACH + x
        shifted.append(padded[source][..., top : top + height, left : left + width])
    return torch.stack(shifted, 1)


def _lucas_kanade_steps(grey: Tensor) -> Tensor:
    """Across and down: which way to move each hypothesis for a better match."""
    difference = grey[:, 0] - grey[:, 1]
    slope_y, slope_x = torch.gradient(grey.mean(1), dim=(2, 3))
    steepness = halve(slope_x.square() + slope_y.square()) + FLAT_SLOPE**2
    return torch.cat([F.softsign(halve(difference * slope) / steepness) for slope in (slope_x, slope_y)], 1)


def _kernel_features(samples: Tensor, outside: Tensor, offsets: Tensor, context: Tensor) -> Tensor:
    """The kernel stage's input, at half size like `offsets`."""
    colours = samples[:, :, :, :3]
    mismatch = _grey((colours[:, 0] - colours[:, 1]).abs_())
    phase = torch.cos(2 * torch.pi * offsets).mean((1, 2))  # sampling between pixels softens, and on them it does not
    features = {
        "contrasts": F.pixel_unshuffle(_contrasts(_grey(colours)), 2),
        "mismatch": squash(halve(mismatch)),
        "outside": outside[..., ::2, ::2].mean(2),
        "phase": phase,
        "context": enlarge(context.float().contiguous(), 2),
    }
    return _join(features, KERNEL_INPUT)


def _contrasts(grey: Tensor) -> Tensor:
    """(batch, frame, hypothesis, h, w) aligned frames as local detail and three differences."""
    sums, differences = grey[:, 0] + grey[:, 1], grey[:, 0] - grey[:, 1]
    mean = (sums[:, :1] + sums[:, 1:]).div_(4)
    detail = mean - enlarge(halve(halve(mean)), 4)
    return squash(torch.cat([detail, differences, sums[:, :1] - sums[:, 1:]], 1))


def _grey(colours: Tensor) -> Tensor:
    red, green, blue = colours.unbind(-3)
    return (red + green).add_(blue).div_(3)


def _block(inputs: int, outputs: int, *, layers: int, stride: int = 1) -> nn.Sequential:
    block = nn.Sequential()
    for layer in range(layers):
        conv = nn.Conv2d(outputs if layer else inputs, outputs, 3, 1 if layer else stride, 1)
        nn.init.kaiming_uniform_(conv.weight, a=LEAKY_SLOPE)
        block.extend([conv, nn.LeakyReLU(LEAKY_SLOPE, inplace=True)])
    return block


def _join(groups: dict[str, Tensor], widths: dict[str, int]) -> Tensor:
    """Channels side by side, in the order of `widths`, and in the type and layout of the convolution that follows."""
    assert {name: group.shape[1] for name, group in groups.items()} == widths
    features = [groups[name] for name in widths]
    kind = features[0].device.type
    mixed = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    dtype = torch.get_autocast_dtype(kind) if mixed else torch.float32
    return torch.cat([feature.to(dtype) for feature in features], 1).contiguous(
        memory_format=layout(features[0].device)
    )
